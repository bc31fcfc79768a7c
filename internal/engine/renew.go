package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/store"
)

// This file sends the renewals of a sliding cache. [shard.Renewals] says when.

// Slide makes this node's hits renew entries to ttl. Call it before the first read.
func (c *Cache) Slide(ttl time.Duration) {
	c.renewals = shard.NewRenewals(ttl, func() {
		c.run.Go(func() {
			c.node.Sleep(min(ttl/128, 50*time.Millisecond)) // for more to gather
			c.renewals.Drain(c.renewQueued)
		})
	})
}

func (c *Cache) renewal(key, value string, version uint64) proto.Mutation {
	return proto.Mutation{Kind: proto.Renew, Key: key, Value: value, Expect: version, TTL: c.renewals.TTL}
}

// renewQueued may fail: the hits have their 7/8 already, and a later one will wait.
func (c *Cache) renewQueued(entries []*store.Entry) {
	ms := make([]proto.Mutation, len(entries))
	for i, en := range entries {
		ms[i] = c.renewal(en.Key(), en.Value(), en.Version())
	}
	_, _ = c.renew(c.run.ctx, c.renewals.TTL/16, ms)
}

// renew sends renewals, and passes the new deadlines on to this node's near copies.
func (c *Cache) renew(ctx context.Context, patience time.Duration, ms []proto.Mutation) ([]proto.Result, error) {
	copies := make([]*store.Entry, len(ms))
	for i := range ms {
		copies[i] = c.Local.NearCopy(ms[i].Key, ms[i].Expect)
	}
	call := c.begin(ctx)
	call.deadline = min(call.deadline, call.start.Add(patience))
	call.admitted = true // a hit is never refused
	results, err := c.writeMany(&call, ms)
	for i, res := range results {
		if copies[i] != nil && res.Status == proto.OK && res.Number > 0 {
			c.node.Prolong(copies[i], call.start.Add(time.Duration(res.Number)))
		}
	}
	return results, err
}

// slides reports whether a read counts as a hit that renews.
func (c *Cache) slides(mode proto.ReadMode) bool {
	return c.renewals != nil && mode&proto.ReadNoValue == 0
}

// slide renews what a read of a sliding cache has found, and waits for those renewals
// that are overdue. An item that has gone meanwhile becomes a miss.
func (c *Cache) slide(call *call, keys []string, items []shard.Item) error {
	var overdue []int
	for i := range items {
		if it := &items[i]; it.Hit() && !c.node.Slide(c.renewals, it.Entry, it.Left) {
			overdue = append(overdue, i)
		}
	}
	for len(overdue) > 0 {
		call.release() // the renewal passes a gate of its own
		ms := make([]proto.Mutation, len(overdue))
		for at, i := range overdue {
			ms[at] = c.renewal(keys[i], items[i].Value, items[i].Version)
			// A key that is written all the time must be renewed too, and the renewal
			// must outlast its owner. A replica that is slow delays a hit, but only so long.
			ms[at].Number, ms[at].Replicas = 1, proto.InSync
		}
		results, err := c.renew(call.ctx, min(call.deadline.Sub(c.node.Clock.Now()), c.node.Config.LeaseTerm()), ms)
		for at, i := range overdue {
			switch results[at].Status {
			case proto.Retry:
				continue
			case proto.Miss:
				items[i] = shard.Item{}
			default:
				items[i].Left = c.renewals.TTL
			}
			overdue[at] = -1
		}
		if overdue = slices.DeleteFunc(overdue, func(i int) bool { return i < 0 }); len(overdue) > 0 {
			if errors.Is(err, proto.ErrNoQuorum) {
				return err
			}
			if paused := call.pause(); paused != nil {
				return cmp.Or(err, paused)
			}
		}
	}
	return nil
}
