package wire

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// The handshake is the same in every protocol version:
//
//	dialer    Magic "shl" | has secrets u8 | digest of the cluster name [16]
//	acceptor  Magic "shl" | verdict u8
//	          with secrets, mutual TLS 1.3 around all that follows
//	dialer    greeting
//	acceptor  greeting
//
// The acceptor is the TLS client. A TLS server shows its certificate first, so
// this way round a stranger who connects to the port gets nothing derived from
// the secret to test guesses against. Gossip gives such a stranger nothing either
// (membership/seal.go). Whoever records traffic, or listens at an address that a
// node dials, can test guesses, so the secret must be long all the same.
const (
	signature  = "\xB5shl"
	digestSize = 16
	// MaxHello is the size of the largest hello.
	MaxHello = 2 << 10
	// maxHandshake is how much a peer may send before the link is up.
	maxHandshake = 32 << 10
)

type verdict uint8

const (
	verdictOK verdict = iota
	verdictWrongCluster
	verdictWrongSecret
	verdictVersion
	verdictRefused
)

func (v verdict) err() error {
	switch v {
	case verdictOK:
		return nil
	case verdictWrongCluster:
		return ErrWrongCluster
	case verdictWrongSecret:
		return ErrWrongSecret
	case verdictVersion:
		return ErrVersion
	case verdictRefused:
		return ErrRefused
	}
	return violation("unknown verdict %d", v)
}

type versionRange struct{ oldest, newest uint8 }

// agree returns the newest version in both ranges.
func (r versionRange) agree(peer versionRange) (int, error) {
	v := min(r.newest, peer.newest)
	if v < max(r.oldest, peer.oldest) {
		return 0, fmt.Errorf("%w (this node speaks %d to %d, the peer %d to %d)",
			ErrVersion, r.oldest, r.newest, peer.oldest, peer.newest)
	}
	return int(v), nil
}

// A greeting is sent only to an authenticated peer:
//
//	verdict u8 | oldest version u8 | newest version u8 | hello length u16 | hello
type greeting struct {
	verdict  verdict
	versions versionRange
	hello    []byte
}

func (g greeting) write(w io.Writer) error {
	if len(g.hello) > MaxHello {
		return fmt.Errorf("hello of %d bytes: %w", len(g.hello), ErrTooLarge)
	}
	b := []byte{byte(g.verdict), g.versions.oldest, g.versions.newest}
	b = binary.LittleEndian.AppendUint16(b, uint16(len(g.hello)))
	_, err := w.Write(append(b, g.hello...))
	return err
}

func readGreeting(r io.Reader) (greeting, error) {
	var b [5]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return greeting{}, err
	}
	size := binary.LittleEndian.Uint16(b[3:])
	if size > MaxHello {
		return greeting{}, violation("hello of %d bytes", size)
	}
	g := greeting{verdict(b[0]), versionRange{b[1], b[2]}, make([]byte, size)}
	if _, err := io.ReadFull(r, g.hello); err != nil {
		return greeting{}, err
	}
	return g, nil
}

// Dial makes a link of a connection that this node opened, and returns the
// peer's hello, which also comes with ErrRefused. ctx bounds only the handshake.
// Dial closes conn if it fails; otherwise the caller must close the link.
func Dial(ctx context.Context, conn net.Conn, s *Security, c clock.Clock, hello []byte) (l *Link, theirs []byte, err error) {
	h := &handshake{security: s, transport: newTransport(conn, c)}
	return h.run(ctx, func() error { return h.dial(hello) })
}

// Accept makes a link of a connection that a peer opened, and from which nothing
// has been consumed. It calls answer at most once, with the hello of an
// authenticated peer; if answer says no, both sides get ErrRefused. ctx bounds
// only the handshake. Accept closes conn if it fails; otherwise the caller must
// close the link.
func Accept(ctx context.Context, conn net.Conn, s *Security, c clock.Clock, answer func(theirs []byte) (hello []byte, ok bool)) (l *Link, theirs []byte, err error) {
	h := &handshake{security: s, transport: newTransport(conn, c)}
	return h.run(ctx, func() error { return h.accept(answer) })
}

type handshake struct {
	security  *Security
	transport *transport
	version   int
	theirs    []byte
}

func (h *handshake) run(ctx context.Context, side func() error) (*Link, []byte, error) {
	t := h.transport
	stop := context.AfterFunc(ctx, t.close)
	err := t.conn.SetDeadline(time.Time{})
	if err == nil {
		err = side()
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		t.close()
		// Between two nodes, the only cause for a TLS alert is an untrusted key.
		if alert := (*net.OpError)(nil); errors.As(err, &alert) && alert.Op == "remote error" {
			err = fmt.Errorf("%w (%w)", ErrWrongSecret, err)
		}
		return nil, h.theirs, fmt.Errorf("handshake: %w", err)
	}
	t.establish()
	return newLink(t, h.version), h.theirs, nil
}

func (h *handshake) dial(hello []byte) error {
	s, t := h.security, h.transport
	opening := append([]byte(signature), s.mode())
	if _, err := t.stream.Write(append(opening, s.cluster[:]...)); err != nil {
		return err
	}
	b, err := h.readSigned(1)
	if err != nil {
		return err
	}
	if err := verdict(b[0]).err(); err != nil {
		return err
	}
	if err := h.secure(tls.Server); err != nil {
		return err
	}
	if err := (greeting{versions: s.versions, hello: hello}).write(t.stream); err != nil {
		return err
	}
	g, err := readGreeting(t.stream)
	if err != nil {
		return err
	}
	if h.version, err = s.versions.agree(g.versions); err != nil {
		return err
	}
	h.theirs = g.hello
	return g.verdict.err()
}

func (h *handshake) accept(answer func([]byte) ([]byte, bool)) error {
	s, t := h.security, h.transport
	b, err := h.readSigned(1 + digestSize)
	if err != nil {
		return err
	}
	v := verdictOK
	if !bytes.Equal(b[1:], s.cluster[:]) {
		v = verdictWrongCluster
	} else if b[0] != s.mode() {
		v = verdictWrongSecret
	}
	if _, err := t.stream.Write(append([]byte(signature), byte(v))); err != nil || v != verdictOK {
		return errors.Join(v.err(), err)
	}
	if err := h.secure(tls.Client); err != nil {
		return err
	}
	g, err := readGreeting(t.stream)
	if err != nil {
		return err
	}
	reply := greeting{versions: s.versions}
	if h.version, err = s.versions.agree(g.versions); err != nil {
		reply.verdict = verdictVersion
		return errors.Join(err, reply.write(t.stream))
	}
	h.theirs = g.hello
	var ok bool
	if reply.hello, ok = answer(g.hello); !ok {
		reply.verdict = verdictRefused
	}
	return errors.Join(reply.verdict.err(), reply.write(t.stream))
}

// readSigned checks the signature and returns the n bytes after it.
func (h *handshake) readSigned(n int) ([]byte, error) {
	var sig [len(signature)]byte
	if _, err := io.ReadFull(h.transport.stream, sig[:]); err != nil {
		return nil, err
	}
	if string(sig[:]) != signature {
		return nil, violation("it began with %q", sig[:])
	}
	b := make([]byte, n)
	_, err := io.ReadFull(h.transport.stream, b)
	return b, err
}

// secure starts TLS in the given role, if the node has secrets.
func (h *handshake) secure(role func(net.Conn, *tls.Config) *tls.Conn) error {
	if h.security.tls == nil {
		return nil
	}
	conn := role(h.transport.stream, h.security.tls)
	h.transport.stream = conn
	return conn.Handshake()
}

// mode is 1 if the node has secrets, and 0 if not.
func (s *Security) mode() byte {
	if s.tls != nil {
		return 1
	}
	return 0
}
