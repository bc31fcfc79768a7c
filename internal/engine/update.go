package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// firstLatch is how long an Update that has met a conflict may keep others off its
// key. It starts short, in case the caller dies, and grows for a slow function.
const firstLatch = 100 * time.Millisecond

// Update replaces a key's value by what fn makes of it, with m's key and options.
func (c *Cache) Update(ctx context.Context, m proto.Mutation, fn func(old *shard.Item) (string, error)) error {
	return c.Swap(ctx, m, func(old *shard.Item, m *proto.Mutation) (err error) {
		m.Value, err = fn(old)
		return err
	})
}

// Swap is Update for an fn that fills in the mutation, and so may choose its options too.
// Within a process, calls on one key take turns. Between processes the first
// attempt is optimistic, and later ones queue for the key's latch, so that a caller
// far from the owner is not starved by those on it.
func (c *Cache) Swap(ctx context.Context, m proto.Mutation, fn func(old *shard.Item, m *proto.Mutation) error) error {
	if err := proto.CheckKey(m.Key); err != nil {
		return err
	}
	if err := c.node.RequireTags(m.Tags); err != nil {
		return err
	}
	call, key := c.begin(ctx), c.Local.Key(m.Key)
	defer call.end(meter.OpUpdate, c.Local.Name, m.Key)
	if !c.node.BeginUpdate(ctx, call.deadline, key) {
		return call.failure()
	}
	defer c.node.EndUpdate(key)

	m.Kind = proto.Swap
	for hold := time.Duration(0); ; hold = min(max(2*hold, firstLatch), shard.MaxLatch) {
		call.backoff = 1
		w := shard.Write{Mutation: m, Cache: c.Local}
		if err := c.updateOnce(&call, &w, hold, fn); err != nil || w.Result.Status == proto.OK {
			c.count(&w.Mutation, w.Result.Status)
			return err
		}
		if c.node.Clock.Now() >= call.deadline {
			return call.failure()
		}
	}
}

func (c *Cache) updateOnce(call *call, w *shard.Write, hold time.Duration, fn func(*shard.Item, *proto.Mutation) error) error {
	id := slot.RangeOf(w.Key)
	latch := func(kind proto.Kind, d time.Duration) error {
		return c.write(call, id, &shard.Write{Cache: c.Local, Mutation: proto.Mutation{Kind: kind, Key: w.Key, Ticket: w.Ticket, Number: int64(d)}})
	}
	if hold > 0 {
		w.Ticket = rand.Uint64() | 1
		if err := latch(proto.Latch, hold); errors.Is(err, proto.ErrUnknownOutcome) { // the update itself has not been sent
			return call.failure()
		} else if err != nil {
			return err
		}
	}
	old, err := c.read(call, id, w.Key, proto.ReadOwner)
	if err == nil {
		if old.Hit() {
			w.Expect = old.Version
		}
		err = fn(&old, &w.Mutation)
	}
	if err == nil {
		return c.write(call, id, w)
	}
	if w.Ticket != 0 {
		_ = latch(proto.Unlatch, 0) // else it lapses
	}
	return err
}
