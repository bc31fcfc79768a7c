package membership

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
)

const (
	// A message is buffered before it is authenticated, so these two
	// bound what strangers can make a node hold. The state of 500 members is 50 KiB.
	maxStreams     = 32
	maxStreamBytes = 1 << 20

	packetSize = 2048 // memberlist sends up to 1,400 bytes
	readPause  = 10 * time.Millisecond
)

// label stands for the cluster in every packet and stream. A hash has a fixed
// length, and keeps the name from being read off the wire.
func label(cluster string) string {
	sum := sha256.Sum256([]byte("shoal gossip label\x00" + cluster))
	return hex.EncodeToString(sum[:8])
}

// openKey is the key of a cluster with no secret. It hides nothing, but stray
// bytes fail its check and so never reach memberlist's trusting decoders.
func openKey(cluster string) []byte {
	sum := sha256.Sum256([]byte("shoal gossip without a secret\x00" + cluster))
	return sum[:16]
}

// transport runs memberlist over the node's port and network.
type transport struct {
	ctx     context.Context // its end closes every stream
	net     network.Network
	port    *port.Port
	label   string
	header  []byte // opens each of this cluster's packets and streams
	timeout time.Duration
	sealer  *sealer
	sent    outbox

	// memberlist dereferences whatever it receives, so these are never closed.
	packets chan *memberlist.Packet
	streams chan net.Conn
}

var _ memberlist.NodeAwareTransport = (*transport)(nil)

func newTransport(ctx context.Context, cfg Config) (*transport, error) {
	t := &transport{
		ctx: ctx, net: cfg.Network, port: cfg.Port,
		label:   label(cfg.Cluster),
		timeout: streamTimeout(cfg.FailAfter),
		packets: make(chan *memberlist.Packet),
		streams: make(chan net.Conn),
	}
	t.header = append([]byte{port.GossipByte, byte(len(t.label))}, t.label...)
	keys := cfg.Keys
	if len(keys) == 0 {
		keys = [][]byte{openKey(cfg.Cluster)}
	}
	var err error
	t.sealer, err = newSealer(keys, t.label)
	return t, err
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	addr := t.port.Addr()
	return addr.Addr().AsSlice(), int(addr.Port()), nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

// Shutdown has nothing to do: ctx has ended before memberlist is shut down.
func (t *transport) Shutdown() error { return nil }

func (t *transport) WriteToAddress(b []byte, addr memberlist.Address) (time.Time, error) {
	t.sent.add(addr.Name, b) // first, so that Close finds every packet that was not refused
	return t.WriteTo(b, addr.Addr)
}

// WriteTo fails only once closed. A packet that a firewall refuses counts as
// lost, so that every probe runs its course and can fall back on TCP.
func (t *transport) WriteTo(b []byte, addr string) (time.Time, error) {
	if t.ctx.Err() != nil {
		return time.Time{}, net.ErrClosed
	}
	if to, err := netip.ParseAddrPort(addr); err == nil {
		b = t.sealer.seal(t.header, b[len(t.header):], t.sealer.label)
		_, _ = t.port.Packets().WriteTo(b, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), nil
}

func (t *transport) readPackets() {
	buf := make([]byte, packetSize)
	for failed := false; t.ctx.Err() == nil; {
		n, from, err := t.port.Packets().ReadFrom(buf)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil && failed: // one error alone may be an oversized packet, on Windows
			select {
			case <-time.After(readPause):
			case <-t.ctx.Done():
			}
		case err == nil && bytes.HasPrefix(buf[:n], t.header):
			plain, err := t.sealer.open(buf[len(t.header):n], t.sealer.label)
			if err != nil {
				break
			}
			select {
			case t.packets <- &memberlist.Packet{Buf: slices.Concat(t.header, plain), From: from, Timestamp: time.Now()}:
			case <-t.ctx.Done():
			}
		}
		failed = err != nil
	}
}

func (t *transport) DialAddressTimeout(addr memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return t.DialTimeout(addr.Addr, timeout)
}

func (t *transport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	conn, err := t.net.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	// memberlist drops the connection unclosed if it cannot write the label.
	ctx, release := context.WithTimeout(t.ctx, 2*t.timeout)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return &stream{Conn: conn, sealer: t.sealer, unsealed: len(t.header), release: release}, nil
}

func (t *transport) acceptStreams(wg *sync.WaitGroup) {
	lobby := port.NewLobby(maxStreams)
	for {
		select {
		case conn := <-t.port.Gossip():
			stay, leave := lobby.Admit(t.ctx, conn)
			wg.Go(func() {
				defer leave()
				t.serve(stay, conn)
				_ = conn.Close()
			})
		case <-t.ctx.Done():
			return
		}
	}
}

// serve lends conn to memberlist, if it comes from this cluster and has its key.
func (t *transport) serve(ctx context.Context, conn net.Conn) {
	ctx, release := context.WithTimeout(ctx, t.timeout)
	defer release()
	header := make([]byte, len(t.header))
	_ = conn.SetDeadline(time.Now().Add(t.timeout)) // the read fails if this does
	if _, err := io.ReadFull(conn, header); err != nil {
		return
	}
	if !bytes.Equal(header, t.header) {
		refuse(conn, []byte{otherCluster})
		return
	}
	plain, err := t.sealer.readMessage(conn)
	if errors.Is(err, errOtherSecret) {
		refuse(conn, refusal())
	}
	if err != nil {
		return
	}
	select {
	case t.streams <- &stream{Conn: conn, sealer: t.sealer, r: bytes.NewReader(append(header, plain...)), release: release}:
		<-ctx.Done()
	case <-ctx.Done():
	}
}

func refuse(conn net.Conn, answer []byte) {
	_, _ = conn.Write(answer)
	_, _ = io.CopyN(io.Discard, conn, maxStreamBytes) // closing on unread bytes would reset, and lose the answer
}
