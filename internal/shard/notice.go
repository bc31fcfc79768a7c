package shard

import (
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/proto"
)

// Hear handles a peer's binary notice, and ignores any other. It runs on the
// link's reader, so each takes effect before the answer to a later ping is seen.
func (n *Node) Hear(from *Link, op proto.Op, body []byte) {
	in := proto.NewReader(body)
	switch op {
	case proto.OpRevoke:
		if key := in.Key(); !in.Bad() {
			n.Revoke(from, proto.Revoke{Key: key}, nil)
		}
	case proto.OpRevokeRanges:
		n.revokeRanges(&in)
	case proto.OpPush:
		n.hearPush(from, &in)
	case proto.OpEvicted:
		n.hearEvicted(&in)
	case proto.OpRangeHeat:
		n.hearRangeHeat(&in)
	case proto.OpHeat:
		n.hearHeat(&in)
	case proto.OpLoadEnded:
		if ended := in.LoadEnded(); !in.Bad() {
			n.loadsEnded(loading.Ending{LoadEnded: ended})
		}
	}
}
