package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// This file has the calls that visit every range.

// AllRanges returns every range, in order.
func AllRanges() []slot.Range {
	ranges := make([]slot.Range, slot.Ranges)
	for i := range ranges {
		ranges[i] = slot.Range(i)
	}
	return ranges
}

// maxSeen bounds the bytes of keys remembered from a range that takes several
// steps. With them, the walk can start the range again if it moves.
const maxSeen = 16 << 20

// walk is a caller's progress through Keys.
type walk struct {
	*client
	todo      []slot.Range
	request   proto.KeysRequest
	seen      map[string]bool // in the first range, if it is partly done
	seenBytes int
	counted   int
}

// Keys yields the cluster's keys that start with prefix. It holds nothing
// between steps, so the loop's body may use the cache.
func (c *Cache) Keys(ctx context.Context, prefix string, yield func(string, error) bool) {
	err := proto.CheckKey(prefix)
	w := walk{client: c.client, todo: AllRanges(), request: proto.KeysRequest{Cache: c.Local.ID, Prefix: prefix}}
	for err == nil && len(w.todo) > 0 {
		var keys []string
		keys, err = w.step(ctx)
		for _, key := range keys {
			if !yield(key, nil) {
				return
			}
		}
	}
	if err != nil {
		yield("", err)
	}
}

func (w *walk) step(ctx context.Context) ([]string, error) {
	for call := w.begin(ctx); ; {
		l, err := call.locate(w.todo[0])
		if err != nil {
			return nil, err
		}
		w.request.Ranges = append(w.request.Ranges[:0], w.todo[0])
		for _, id := range w.todo[1:] {
			if w.node.Route(id) == l && (l != nil || w.node.Owns(id)) {
				w.request.Ranges = append(w.request.Ranges, id)
			}
		}
		a, err := shard.Ask(ctx, call.deadline, l, proto.OpKeys, w.request, w.node.ServeKeys)
		if err == nil && len(a.Keys) > 0 && len(a.Keys) <= len(w.request.Ranges) {
			return w.advance(a)
		}
		if err := call.pause(); err != nil {
			return nil, err
		}
	}
}

func (w *walk) advance(a proto.KeysReply) ([]string, error) {
	if a.Restarted && w.seenBytes > maxSeen {
		return nil, fmt.Errorf("%w (a very large slot moved during Keys; start the walk again)", proto.ErrUnavailable)
	}
	a.Keys[0] = slices.DeleteFunc(a.Keys[0], func(key string) bool { return w.seen[key] })
	done := w.request.Ranges[:len(a.Keys)]
	w.counted += a.Count
	if a.Cursor == 0 || len(a.Keys) > 1 {
		w.seen, w.seenBytes = nil, 0
	}
	w.todo = slices.DeleteFunc(w.todo, func(id slot.Range) bool { return slices.Contains(done, id) })
	if w.request.Cursor, w.request.Generation = a.Cursor, a.Generation; a.Cursor != 0 {
		w.todo = slices.Insert(w.todo, 0, done[len(done)-1])
		if w.seen == nil {
			w.seen = map[string]bool{}
		}
		for _, key := range a.Keys[len(a.Keys)-1] {
			if w.seenBytes <= maxSeen {
				w.seen[key], w.seenBytes = true, w.seenBytes+len(key)+48
			}
		}
	}
	return slices.Concat(a.Keys...), nil
}

// DeletePrefix removes every key with the prefix from every copy.
func (c *Cache) DeletePrefix(ctx context.Context, prefix string) error {
	return c.DeletePrefixIn(ctx, prefix, AllRanges())
}

// DeletePrefixIn is DeletePrefix for some ranges, whose slice it changes.
func (c *Cache) DeletePrefixIn(ctx context.Context, prefix string, ranges []slot.Range) error {
	if err := proto.CheckKey(prefix); err != nil {
		return err
	}
	return c.deleteEverywhere(ctx, proto.OpDeletePrefix, proto.DeletePrefixRequest{Cache: c.Local.ID, Prefix: prefix, Ranges: ranges})
}

// DeleteTag removes every entry with the tag from every copy.
func (c *Cache) DeleteTag(ctx context.Context, tag string, replicas int) error {
	if err := proto.CheckTags(1, len(tag)); err != nil {
		return err
	}
	return c.deleteEverywhere(ctx, proto.OpDeleteTag, proto.DeletePrefixRequest{Cache: c.Local.ID, Prefix: tag, Replicas: replicas, Ranges: AllRanges()})
}

func (c *Cache) deleteEverywhere(ctx context.Context, op proto.Op, q proto.DeletePrefixRequest) error {
	call := c.begin(ctx)
	defer call.end(meter.OpBatch, c.Local.Name, q.Prefix)
	for todo, touched := q.Ranges, false; ; {
		err := call.admit()
		if err == nil && op == proto.OpDeleteTag {
			err = c.node.Require(proto.Wire2, "tags")
		}
		if err == nil {
			a := c.deleteRound(&call, op, q, todo)
			slices.Sort(a.Done)
			done := func(id slot.Range) bool { _, found := slices.BinarySearch(a.Done, id); return found }
			if todo = slices.DeleteFunc(todo, done); len(todo) == 0 {
				return nil
			}
			switch touched, err = touched || a.Touched, a.Status.Err(); {
			case !call.again(a.Status):
			case len(a.Done) > 0 || a.Removed:
				err = call.nextStep()
			default:
				err = call.pause()
			}
		}
		if err != nil && touched && !errors.Is(err, proto.ErrUnknownOutcome) {
			return call.unknown()
		}
		if err != nil {
			return err
		}
	}
}

// nextStep gives a call that has made progress Timeout again, unless ctx has a deadline.
func (c *call) nextStep() error {
	if _, ok := c.ctx.Deadline(); !ok {
		c.deadline = c.node.Within(c.node.Config.Timeout)
	}
	c.backoff = 0
	return c.pause()
}

// deleteRound asks the owners of the ranges, all at once, and sums their replies.
func (c *Cache) deleteRound(call *call, op proto.Op, q proto.DeletePrefixRequest, ranges []slot.Range) (sum proto.DeletePrefixReply) {
	var owners []*shard.Link
	shares := map[*shard.Link][]slot.Range{}
	for _, id := range ranges {
		if l := c.node.Route(id); l != nil || c.node.Owns(id) {
			if shares[l] = append(shares[l], id); len(shares[l]) == 1 {
				owners = append(owners, l)
			}
		}
	}
	ctx, deadline, allowed := call.ctx, call.deadline, call.allowance()
	replies, serve := make([]proto.DeletePrefixReply, len(owners)), c.node.ServeDeletePrefix
	if op == proto.OpDeleteTag {
		serve = c.node.ServeDeleteTag
	}
	c.run.Each(len(owners), len(owners), func(i int) {
		q := q
		q.Ranges, q.Allowed = shares[owners[i]], allowed
		a, err := shard.Ask(ctx, deadline, owners[i], op, q, func(q proto.DeletePrefixRequest) proto.DeletePrefixReply { return serve(ctx, q) })
		a.Touched = a.Touched || errors.Is(err, proto.ErrLost)
		replies[i] = a
	})
	for _, a := range replies {
		sum = proto.DeletePrefixReply{Done: append(sum.Done, a.Done...), Touched: sum.Touched || a.Touched, Status: max(sum.Status, a.Status), Removed: sum.Removed || a.Removed}
	}
	return sum
}
