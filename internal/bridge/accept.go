package bridge

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/wire"
)

// accept takes links from other regions until the listener is closed.
func (b *Bridge) accept(l net.Listener) {
	n := b.node
	// A newcomer ends the oldest handshake, so strangers who say nothing cannot keep a region out.
	var handshakes [maxHandshakes]context.CancelFunc
	for i := 0; n.Context().Err() == nil; i = (i + 1) % maxHandshakes {
		conn, err := l.Accept()
		if err != nil {
			n.Sleep(beat) // it may be out of descriptors
			continue
		}
		if handshakes[i] != nil {
			handshakes[i]()
		}
		ctx, cancel := context.WithTimeout(n.Context(), handshakeTimeout)
		if handshakes[i] = cancel; !n.Go(func() { b.answer(ctx, cancel, conn) }) {
			cancel()
			_ = conn.Close() // nothing was said on it
		}
	}
}

// answer serves one connection. ctx bounds its handshake.
func (b *Bridge) answer(ctx context.Context, cancel func(), conn net.Conn) {
	n, addr := b.node, network.AddrPort(conn.RemoteAddr()).Addr().String()
	var from *peer
	link, _, err := wire.Accept(ctx, conn, b.security, n.Clock, func(encoded []byte) (answer []byte, ok bool) {
		var theirs hello
		ours, malformed := hello{From: b.cfg.Name}, codec.Unmarshal(encoded, &theirs) != nil
		i := slices.IndexFunc(b.peers, func(p *peer) bool { return p.name == theirs.From })
		if wrong := misnamed(theirs.From, theirs.To, b.cfg.Name, i >= 0); wrong != "" || malformed {
			b.warn("", "a link with another region was refused: "+wrong, "addr", addr)
		} else if ours.Unready = b.engine.Ready() != nil; !ours.Unready {
			from = b.peers[i]
		}
		answer, _ = codec.Marshal(ours) // it always encodes
		return answer, from != nil
	})
	if cancel(); errors.Is(err, wire.ErrWrongSecret) {
		b.warn("", wrongSecret, "addr", addr)
	}
	if err != nil {
		return
	}
	from.redial.Send()
	if !n.Go(func() {
		defer link.Close()
		for n.Context().Err() == nil && n.Clock.Now().Sub(link.Heard()) < b.silence() {
			if n.Await(n.Context(), n.Within(b.silence()/4), link.Done()) {
				return
			}
		}
	}) {
		link.Close()
	}
	_ = link.Run(inbound{from}) // its dialer sees to another
}

// inbound takes a region's requests, on the link's reader.
type inbound struct{ *peer }

func (inbound) Notice(proto.Op, []byte) {}

func (in inbound) Request(op proto.Op, body []byte, reply wire.Reply) {
	const perBatch = 16 << 10 // its goroutine
	var g greeting
	switch size := int64(len(body) + perBatch); {
	case op == proto.OpRegionGreeting && codec.Unmarshal(body, &g) == nil:
		if in.hear(in.name, &g); in.engine.Ready() == nil {
			reply.Send([]byte{byte(proto.OK)}, "")
			return
		}
	case op == proto.OpRegionBatch && in.receiving.TryAcquire(size):
		batch := wire.Keep(body)
		if in.node.Go(func() {
			defer in.receiving.Release(size)
			reply.Send(in.deliver(in.index, batch), "")
		}) {
			return
		}
		in.receiving.Release(size)
	}
	reply.Send(nil, "")
}
