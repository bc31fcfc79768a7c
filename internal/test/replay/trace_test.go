package replay_test

import (
	"encoding/binary"
	"fmt"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
)

// trace notes a message as it is handled.
func (w *world) trace(to *conn, op proto.Op, body []byte) {
	_, _ = w.digest.Write(append(binary.AppendVarint([]byte{byte(op), byte(to.p.machine)}, int64(w.now)), body...))
	if *tracing {
		w.debug("%s → %s %s", to.far.p, to.p, describe(to.p, op, body))
	}
}

func describe(p *process, op proto.Op, body []byte) string {
	switch op {
	case proto.OpClaims:
		return decoded[proto.ClaimUpdate](body)
	case proto.OpPlan:
		return decoded[proto.Plan](body)
	case proto.OpFollow:
		return decoded[proto.FollowRequest](body)
	case proto.OpTransfer:
		return decoded[proto.TransferRequest](body)
	case proto.OpPrepare:
		return decoded[proto.PrepareRequest](body)
	case proto.OpDivergence:
		return decoded[proto.DivergenceRequest](body)
	case proto.OpCommit:
		return decoded[proto.CommitRequest](body)
	case proto.OpRecords:
		records, _ := proto.NewRecordCodec(func(proto.CacheID) (_, _ bool) { return false, true })
		in, text := proto.NewReader(body), "records"
		var rec proto.Record
		for in.BatchHeader(); in.More() && records.Read(&in, &rec, -int64(p.time())) == nil; {
			text += fmt.Sprintf(" [range %d kind %d at %x %s]", rec.Range, rec.Kind, rec.Offset, rec.First.Key.Name)
		}
		return text
	}
	return fmt.Sprintf("op %d %q", op, body)
}

func decoded[M any](body []byte) string {
	var m M
	_ = codec.Unmarshal(body, &m)
	return fmt.Sprintf("%T%+v", m, m)
}
