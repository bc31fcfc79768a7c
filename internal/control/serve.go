package control

import (
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Serve answers a msgpack request about the cluster. It may block. The reply to an
// op that it does not know is empty.
func (c *Controller) Serve(from *shard.Link, op proto.Op, body []byte) []byte {
	switch op {
	case proto.OpFollow:
		return shard.Answer(body, func(q proto.FollowRequest) proto.FollowReply { return c.node.ServeFollow(from, q) })
	case proto.OpTransfer:
		return shard.Answer(body, func(q proto.TransferRequest) proto.TransferReply { return c.serveTransfer(from, q) })
	case proto.OpPrepare:
		return shard.Answer(body, c.servePrepare)
	case proto.OpDivergence:
		return shard.Answer(body, c.serveDivergence)
	case proto.OpCommit:
		return shard.Answer(body, c.serveCommit)
	case proto.OpSettle:
		return shard.Answer(body, c.serveSettle)
	}
	return nil
}
