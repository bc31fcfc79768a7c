package engine

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// Write carries m out on its key's owner.
func (c *Cache) Write(ctx context.Context, m *proto.Mutation) (proto.Result, error) {
	if err := proto.CheckKey(m.Key); err != nil {
		return proto.Result{}, err
	}
	n, id := c.node, slot.RangeOf(m.Key)
	n.Prefetch(c.Local, id, m)
	var w shard.Write
	w.Mutation, w.Cache = *m, c.Local
	if n.Owns(id) && c.run.running() == nil && ctx.Err() == nil && n.Prompt(m) && n.TryApply(id, &w) {
		if st := w.Result.Status; st != proto.Retry && st != proto.NoReplicas {
			c.Local.Count(m.Kind, st)
			return w.Result, st.Err()
		}
	}
	call, op := c.begin(ctx), meter.OpSet
	err := c.write(&call, id, &w)
	if c.Local.Count(m.Kind, w.Result.Status); m.Kind == proto.Remove {
		op = meter.OpDelete
	}
	call.end(op, c.Local.Name, m.Key)
	return w.Result, err
}

// write takes w to its owner, again and again if need be, and leaves the result in it.
func (c *Cache) write(call *call, id slot.Range, w *shard.Write) error {
	for {
		w.Result.Status = proto.Retry
		l, err := call.locate(id)
		switch {
		case err != nil:
		case l == nil:
			c.node.Apply(call.ctx, call.deadline, id, w)
		default:
			w.Result = c.writeTo(call, l, id, &w.Mutation)
		}
		switch {
		case w.Resent && !w.Kind.Repeatable():
			return call.unknown()
		case err != nil:
		case !call.again(w.Result.Status):
			if err = call.outcome(w.Result.Status); err == nil {
				return nil
			}
		default:
			if err = call.pause(); err == nil {
				continue
			}
		}
		// An error that says "nothing was applied" is untrue if an earlier attempt was lost.
		if w.Resent && w.Result.Status != proto.Miss && !errors.Is(err, proto.ErrUnknownOutcome) {
			return call.unknown()
		}
		return err
	}
}

func (c *Cache) writeTo(call *call, l *shard.Link, id slot.Range, m *proto.Mutation) (res proto.Result) {
	asking := c.node.BeginWrite(c.Local, id, m)
	var buf [160]byte
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpWrite, appendMutation(c.writeHeader(buf[:0], call), m), m.Value)
	if err == nil {
		in := proto.NewReader(resp.Bytes())
		res = in.Result()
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

// appendMutation encodes m up to its value, with an id if it needs one.
func appendMutation(b []byte, m *proto.Mutation) []byte {
	if m.ID == 0 && m.Kind.NeedsID() {
		m.ID = rand.Uint64()
	}
	return m.AppendHead(b)
}
