package engine

import (
	"context"
	"errors"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// Write carries m out on its key's owner.
func (c *Cache) Write(ctx context.Context, m *proto.Mutation) (proto.Result, error) {
	w := shard.Write{Mutation: *m}
	err := c.Apply(ctx, &w)
	return w.Result, err
}

// Apply is Write for a mutation that is already in w, where it leaves the result.
func (c *Cache) Apply(ctx context.Context, w *shard.Write) error {
	n, m := c.node, &w.Mutation
	if err := proto.CheckKey(m.Key); err != nil {
		return err
	}
	if err := n.RequireTags(m.Tags); err != nil {
		return err
	}
	id := slot.RangeOf(m.Key)
	n.Prefetch(c.Local, id, m)
	w.Cache = c.Local
	if n.Owns(id) && c.run.running() == nil && ctx.Err() == nil && len(m.Value) <= admission.Huge && n.Prompt(m) && n.TryApply(id, w) {
		if st := w.Result.Status; st != proto.Retry && st != proto.NoReplicas {
			c.count(m, st)
			return st.Err()
		}
	}
	call, op := c.begin(ctx), meter.OpSet
	err := c.write(&call, id, w)
	if c.count(m, w.Result.Status); m.Kind == proto.Remove {
		op = meter.OpDelete
	}
	call.end(op, c.Local.Name, m.Key)
	return err
}

// write takes w to its owner, and leaves the result in it.
func (c *Cache) write(call *call, id slot.Range, w *shard.Write) (err error) {
	how := delivering{identified: w.Kind.NeedsID(), repeatable: w.Kind.Repeatable(), replicas: w.Replicas, bytes: w.Size()}
	w.Result.Status, err = call.deliver(id, &w.Delivery, how, func(l *shard.Link) proto.Status {
		if l == nil {
			w.Parking = c.parking(call, w.Size())
			c.node.Apply(call.ctx, call.deadline, id, w)
		} else {
			w.Result = c.writeTo(call, l, id, &w.Mutation)
		}
		return w.Result.Status
	})
	return err
}

// parking returns where a write of this node's own is counted while it waits for a peer.
func (c *Cache) parking(call *call, bytes int) shard.Parking {
	if call.exempt {
		return nil
	}
	return c.shedder.parking.of(admission.Writes, bytes)
}

func (c *Cache) writeTo(call *call, l *shard.Link, id slot.Range, m *proto.Mutation) (res proto.Result) {
	if lacksTags(l, m.Tags) {
		return proto.Result{Status: proto.Upgrading}
	}
	asking := c.node.BeginWrite(c.Local, id, m)
	sent := c.outgoing(l, *m)
	var buf [160]byte
	resp, err := connOf(l).Call(call.ctx, call.deadline, call.writeOp(l), sent.AppendHead(c.writeHeader(buf[:0], call)), sent.Value)
	if err == nil {
		in := proto.NewReader(resp.Bytes())
		res = in.Result()
		call.traceWait(&in)
		resp.Release()
	} else if errors.Is(err, proto.ErrLost) {
		m.Resent = true
	}
	if m.Released {
		c.node.EndWrite(c.Local, l, &asking, call.start, m, res)
	}
	return res
}

func (c *Cache) writeHeader(b []byte, call *call) []byte {
	return proto.WriteHeader{Cache: c.Local.ID, Allowed: call.allowance()}.Append(b)
}
