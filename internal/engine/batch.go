package engine

import (
	"context"
	"errors"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

func (c *Cache) readMany(call *call, keys []string, mode proto.ReadMode) ([]shard.Item, error) {
	n := c.node
	for _, key := range keys[:min(len(keys), shard.PrefetchWindow)] {
		prefetch.String(key)
	}
	items := make([]shard.Item, len(keys))
	state := make([]struct {
		shard.Asking
		done bool
	}, len(keys))
	if mode&proto.ReadOwner == 0 && c.Local.HasCopies() {
		for i, key := range keys {
			state[i].done = n.ReadCopy(c.Local, key, &items[i])
		}
	}
	replySize := c.replySize(mode)
	err := call.scatter(len(keys), &batch{
		op:     proto.OpRead,
		need:   need{lane: admission.Reads},
		size:   func(i int) int { return len(keys[i]) + replySize },
		key:    func(i int) string { return keys[i] },
		done:   func(i int) bool { return state[i].done },
		header: c.Local.ID.Append,
		encode: func(request []byte, _ *shard.Link, i int) []byte {
			state[i].Asking = n.Ask(c.Local, slot.RangeOf(keys[i]), keys[i], mode)
			return state[i].Append(request)
		},
		local: func(indexes []int) {
			var first [shard.PrefetchWindow]string
			for at, i := range indexes[:min(len(indexes), len(first))] {
				first[at] = keys[i]
			}
			c.Local.PrefetchEntries(first[:min(len(indexes), len(first))])
			for _, i := range indexes {
				items[i], state[i].done = n.Read(c.Local, slot.RangeOf(keys[i]), keys[i], mode|proto.ReadOwner)
			}
		},
		remote: func(l *shard.Link, indexes []int, in proto.Reader, _ error) {
			for _, i := range indexes {
				items[i], state[i].done = n.Receive(c.Local, l, &state[i].Asking, call.start, &in)
				c.noteRead(&items[i])
			}
		},
	})
	for i := 0; err != nil && i < len(items); i++ {
		items[i].Unreached = !state[i].done
	}
	return items, err
}

// WriteMany carries out mutations that may be repeated. If any is over a limit,
// none is applied. Otherwise it applies all that it can, and returns the error
// of one that failed.
func (c *Cache) WriteMany(ctx context.Context, ms []proto.Mutation) error {
	for i := range ms {
		if err := proto.CheckKey(ms[i].Key); err != nil {
			return err
		}
		if err := c.node.RequireTags(ms[i].Tags); err != nil {
			return err
		}
		if c.node.Oversized(c.Local, &ms[i]) {
			c.count(&ms[i], proto.TooLarge)
			return proto.TooLarge.Err()
		}
	}
	call := c.begin(ctx)
	defer call.end(meter.OpBatch, c.Local.Name, "")
	results, err := c.writeMany(&call, ms)
	var applied bool
	for i, res := range results {
		c.Local.Count(ms[i].Kind, res.Status)
		applied = applied || res.Status == proto.OK || ms[i].Resent
		if failed := call.outcome(res.Status); err == nil || errors.Is(failed, proto.ErrUnknownOutcome) {
			err = failed
		}
	}
	if applied && (errors.Is(err, proto.ErrUnavailable) || errors.Is(err, proto.ErrNoQuorum) || errors.Is(err, proto.ErrNoReplicas) || errors.Is(err, proto.ErrClosed) || errors.Is(err, proto.ErrUpgrading)) {
		return call.unknown() // those errors say that nothing was applied
	}
	return err
}

// writeMany returns a result for each mutation, even with an error.
func (c *Cache) writeMany(call *call, ms []proto.Mutation) ([]proto.Result, error) {
	results := make([]proto.Result, len(ms))
	stamp := func(m *proto.Mutation, to *shard.Link) {
		if m.Kind.NeedsID() && (to != nil || m.Resent) {
			c.node.Stamp(slot.RangeOf(m.Key), &m.Delivery, to, call.now())
		}
	}
	delivered := func(m *proto.Mutation) {
		if m.ID != 0 {
			c.node.Delivered(slot.RangeOf(m.Key), &m.Delivery)
		}
	}
	defer func() {
		for i := range ms {
			delivered(&ms[i])
		}
	}()
	var n need
	if len(ms) > 0 {
		if n = c.needToWrite(admission.Writes, 0, ms[0].Replicas); ms[0].Kind == proto.AcquireLoad {
			n.lane = n.lane.For(c.stored.next()) // so no loader runs while there is no room for what it loads
		}
	}
	return results, call.scatter(len(ms), &batch{
		op:   proto.OpWrite,
		need: n,
		size: func(i int) int { return ms[i].Size() },
		key:  func(i int) string { return ms[i].Key },
		done: func(i int) bool {
			return !call.again(results[i].Status) || ms[i].Kind == proto.Fill && results[i].Status != proto.Retry
		},
		header: func(request []byte) []byte { return c.writeHeader(request, call) },
		encode: func(request []byte, to *shard.Link, i int) []byte {
			stamp(&ms[i], to)
			sent := c.outgoing(to, ms[i])
			return append(sent.AppendHead(request), sent.Value...)
		},
		local: func(indexes []int) {
			writes, bytes := make([]shard.Write, len(indexes)), 0
			for at, i := range indexes {
				stamp(&ms[i], nil)
				writes[at].Mutation, writes[at].Cache = ms[i], c.Local
				bytes += ms[i].Size()
			}
			c.node.ApplyAll(call.ctx, call.deadline, writes, c.parking(call, bytes))
			for at, i := range indexes {
				results[i] = writes[at].Result
			}
		},
		remote: func(from *shard.Link, indexes []int, in proto.Reader, err error) {
			for _, i := range indexes {
				if results[i], ms[i].Resent = in.Result(), ms[i].Resent || errors.Is(err, proto.ErrLost); !ms[i].Resent {
					delivered(&ms[i])
				}
				if lacksTags(from, ms[i].Tags) {
					results[i] = proto.Result{Status: proto.Upgrading}
				}
			}
			call.traceWait(&in)
		},
	})
}
