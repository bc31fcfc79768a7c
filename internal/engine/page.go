package engine

import (
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// Cursor is a place in a walk over a cache's keys, which nobody need remember: a range,
// the low bits of its generation, and the high bits of a place in it. Zero is the start
// and the end. If the range moves, the walk starts it again.
type Cursor uint64

const placeBits = 32

func cursorAt(id slot.Range, generation, place uint64) Cursor {
	if place == 0 {
		generation = 0
	}
	return Cursor((uint64(id)<<proto.GenerationBits|generation%(1<<proto.GenerationBits))<<placeBits | place>>(64-placeBits))
}

// CursorOf returns the start of a range.
func CursorOf(id slot.Range) Cursor { return cursorAt(id, 0, 0) }

// Page returns the keys that q picks among about q.Limit, and where to go on. A key that
// is there throughout a walk comes at least once. If own is set, it passes over the
// ranges of other nodes.
func (c *Cache) Page(ctx context.Context, from Cursor, q proto.KeysRequest, own bool) (keys []string, next Cursor, err error) {
	type answer struct {
		proto.KeysReply
		ranges []slot.Range
	}
	call, answers := c.begin(ctx), map[*shard.Link]*answer{}
	q.Cache, q.Cursor, q.Generation = c.Local.ID, uint64(from)<<(64-placeBits), uint64(from)>>placeBits%(1<<proto.GenerationBits)
	for at := int(from >> (placeBits + proto.GenerationBits)); at < slot.Ranges; {
		id := slot.Range(at)
		l, err := call.locate(id)
		a := answers[l]
		switch {
		case err != nil:
			return nil, 0, err
		case own && l != nil:
			at, q.Cursor = at+1, 0
			continue
		case a == nil && q.Limit > 0:
			a = &answer{ranges: c.rangesOf(l, id)}
			q.Ranges = a.ranges
			if a.KeysReply, err = shard.Ask(ctx, call.deadline, l, proto.OpKeys, q, c.node.ServeKeys); err != nil || len(a.Keys) == 0 || len(a.Keys) > len(a.ranges) {
				if err := call.pause(); err != nil {
					return nil, 0, err
				}
				continue
			}
			answers[l] = a
		case a == nil || len(a.Keys) == 0 || a.ranges[0] != id:
			return keys, cursorAt(id, 0, 0), nil
		}
		if keys, q.Limit = append(keys, a.Keys[0]...), q.Limit-len(a.Keys[0]); len(a.Keys) == 1 && a.Cursor != 0 {
			return keys, cursorAt(id, a.Generation, max(a.Cursor, 1<<(64-placeBits))), nil
		}
		a.Keys, a.ranges, at, q.Cursor = a.Keys[1:], a.ranges[1:], at+1, 0
	}
	return keys, 0, nil
}

// rangesOf returns first, and the later ranges that l leads to, or this node's if it is nil.
func (c *client) rangesOf(l *shard.Link, first slot.Range) []slot.Range {
	ranges := []slot.Range{first}
	for id := first + 1; id < slot.Ranges; id++ {
		if c.node.Route(id) == l && (l != nil || c.node.Owns(id)) {
			ranges = append(ranges, id)
		}
	}
	return ranges
}

// Len counts the entries in some ranges, with any that have expired and are still held.
func (c *Cache) Len(ctx context.Context, ranges []slot.Range) (n int, err error) {
	w := walk{client: c.client, todo: slices.Clone(ranges), request: proto.KeysRequest{Cache: c.Local.ID, Count: true}}
	for err == nil && len(w.todo) > 0 {
		var keys []string
		keys, err = w.step(ctx)
		n += len(keys) // from an owner of version 1
	}
	return n + w.counted, err
}

// Copies waits until so many replicas hold all that has been written to the ranges, for
// patience at most, and returns how many do. lost says that a range has failed over since
// the first of the writes in question, so that no wait can vouch for them.
func (e *Engine) Copies(ctx context.Context, ranges []slot.Range, replicas int, since clock.Time, patience time.Duration) (n int, lost bool, _ error) {
	until, least := e.node.Within(patience), proto.MaxReplicas
	for call := e.begin(ctx); len(ranges) > 0; {
		l, err := call.locate(ranges[0])
		if err != nil {
			return 0, false, err
		} else if l != nil && !l.Speaks(proto.Wire2) {
			return 0, false, e.node.Require(proto.Wire2, "waiting for earlier writes")
		}
		now := e.node.Clock.Now()
		q := proto.CopiesRequest{Ranges: ranges, Replicas: replicas, Age: now.Sub(since), Allowed: min(until.Sub(now), call.allowance()/2)}
		a, err := shard.Ask(ctx, call.deadline, l, proto.OpCopies, q, func(q proto.CopiesRequest) proto.CopiesReply { return e.node.ServeCopies(ctx, q) })
		if err == nil && a.Lost {
			return 0, true, nil
		}
		if err == nil && len(a.Done) > 0 {
			least = min(least, a.Replicas)
			ranges = slices.DeleteFunc(slices.Clone(ranges), func(id slot.Range) bool { return slices.Contains(a.Done, id) })
			call = e.begin(ctx)
		} else if err := call.pause(); err != nil {
			return 0, false, err
		}
	}
	return least, false, nil
}
