package engine

import (
	"github.com/shoalcache/shoal/internal/broker"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/wire"
)

// serveMessages answers the requests of package broker, on from's reader.
func serveMessages(n *shard.Node, b *broker.Broker, from proto.MemberID, op proto.Op, body []byte, reply wire.Reply) {
	var buf [16]byte
	switch op {
	case proto.OpPublish:
		reply.Send(b.ServePublish(body).Append(buf[:0]), "")
	case proto.OpPublishBundle:
		reply.Send(b.ServeBundle(body), "")
	case proto.OpInterest:
		reply.Send(append(buf[:0], byte(b.ServeInterest(from, body))), "")
	case proto.OpFeed:
		if out, ok := b.ServeFeed(from, body, buf[:0], true); ok {
			reply.Send(out, "")
			return
		}
		body := wire.Keep(body) // a peer has one batch in flight
		if !n.Go(func() {
			out, _ := b.ServeFeed(from, body, nil, false)
			reply.Send(out, "")
		}) {
			reply.Send(nil, "")
		}
	}
}
