package engine

import (
	"context"
	"strings"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Find is [shard.Node.Find].
func (c *Cache) Find(key string) (*store.Entry, clock.Time, meter.Event) {
	return c.node.Find(c.Local, c.renewals, key)
}

// ReportHeat is [shard.Node.ReportHeat].
func (c *Cache) ReportHeat(source meter.Event, key string) { c.node.ReportHeat(c.Local, source, key) }

// CountRead counts an item that was read with ReadUncounted. One of no use is a miss.
func (c *Cache) CountRead(key string, it *shard.Item, usable bool) {
	if usable {
		c.node.CountRead(c.Local, key, it, proto.ReadToLoad)
	} else {
		c.Local.Meter.Count(meter.Miss)
	}
}

// Lookup is Read for a caller who has tried Find, unless the node is observed.
func (c *Cache) Lookup(ctx context.Context, key string, mode proto.ReadMode) (it shard.Item, err error) {
	if !c.Observed() {
		return c.Read(ctx, key, mode)
	}
	var found bool
	if mode&proto.ReadNoValue == 0 && ctx.Err() == nil {
		it, found = c.node.FindItem(c.Local, c.renewals, key)
	}
	if !found {
		it, err = c.Read(ctx, key, mode)
	}
	if err == nil {
		it.Trace(c.TraceOf(ctx))
	}
	return it, err
}

// Read returns what key holds, wherever that is.
func (c *Cache) Read(ctx context.Context, key string, mode proto.ReadMode) (shard.Item, error) {
	if err := proto.CheckKey(key); err != nil {
		return shard.Item{}, err
	}
	id := slot.RangeOf(key)
	if c.run.running() == nil && ctx.Err() == nil {
		if it, ok := c.node.Read(c.Local, id, key, mode); ok && !it.Tree && (!c.slides(mode) || !it.Hit() || c.node.Slide(c.renewals, it.Entry, it.Left)) {
			c.node.CountRead(c.Local, key, &it, mode)
			return it, nil
		}
	}
	call := c.beginRead(ctx, mode)
	it, err := c.read(&call, id, key, mode)
	if err == nil && c.slides(mode) {
		items := []shard.Item{it}
		err = c.slide(&call, []string{key}, items)
		it = items[0]
	}
	if call.end(meter.OpGet, c.Local.Name, key); err == nil {
		c.node.CountRead(c.Local, key, &it, mode)
	}
	return it, err
}

// ReadMany returns what each key holds, in the order of keys. If owners were out
// of reach, the items hold what it could read.
func (c *Cache) ReadMany(ctx context.Context, keys []string, mode proto.ReadMode) ([]shard.Item, error) {
	for _, key := range keys {
		if err := proto.CheckKey(key); err != nil {
			return nil, err
		}
	}
	call := c.beginRead(ctx, mode)
	defer call.end(meter.OpBatch, c.Local.Name, "")
	items, err := c.readMany(&call, keys, mode)
	for i := 0; err == nil && i < len(items); i++ {
		err = checkKind(&items[i], mode)
	}
	if err == nil && c.slides(mode) {
		err = c.slide(&call, keys, items)
	}
	for i := range items {
		c.node.CountRead(c.Local, keys[i], &items[i], mode)
	}
	if t := c.TraceOf(ctx); t != nil {
		for i := range items {
			items[i].Trace(t)
		}
	}
	return items, err
}

func (c *Cache) read(call *call, id slot.Range, key string, mode proto.ReadMode) (it shard.Item, err error) {
	defer call.release()
	for ok := false; ; {
		l, err := call.reach(id, need{lane: admission.Reads, bytes: len(key) + c.replySize(mode)})
		if err != nil {
			return shard.Item{}, err
		}
		if l == nil {
			it, ok = c.node.Read(c.Local, id, key, mode|proto.ReadOwner)
		} else if a := c.node.Ask(c.Local, id, key, mode); a.Popular {
			it, ok = c.readShared(call, l, &a)
		} else {
			it, ok = c.readAlone(call, l, &a)
		}
		if ok {
			c.noteRead(&it)
			return it, checkKind(&it, mode)
		}
		if err := call.pause(); err != nil {
			return shard.Item{}, err
		}
	}
}

// checkKind refuses a collection to a read that wants a value.
func checkKind(it *shard.Item, mode proto.ReadMode) error {
	if it.Tree && mode&proto.ReadNoValue == 0 {
		return proto.ErrWrongType
	}
	return nil
}

func (c *Cache) readAlone(call *call, l *shard.Link, a *shard.Asking) (shard.Item, bool) {
	var buf [128]byte
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpRead, a.Append(c.Local.ID.Append(buf[:0])), "")
	if err != nil {
		return shard.Item{}, false
	}
	defer resp.Release()
	in := proto.NewReader(resp.Bytes())
	return c.node.Receive(c.Local, l, a, call.start, &in)
}

func (c *Cache) readShared(call *call, l *shard.Link, a *shard.Asking) (shard.Item, bool) {
	conn := connOf(l)
	place, batches := &conn.reads[int(a.Range)%len(conn.reads)], conn.Batches()
	if s := place.Load(); s != nil && s.batches == batches && s.cache == c.Local && s.read == a.Read && s.deadline <= call.deadline {
		select {
		case <-s.done:
			if s.ok {
				return s.item, true
			}
		case <-call.ctx.Done():
			return shard.Item{}, false
		}
		return c.readAlone(call, l, a)
	}
	s := &sharedRead{cache: c.Local, read: a.Read, batches: batches, deadline: call.deadline, done: make(chan struct{})}
	s.read.Key = strings.Clone(a.Key) // others may look at it after this call has returned
	place.Store(s)
	s.item, s.ok = c.readAlone(call, l, a)
	place.CompareAndSwap(s, nil)
	close(s.done)
	return s.item, s.ok
}
