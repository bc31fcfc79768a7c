package shard

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// This file pages through a range's entries for a backup. They come in order of key,
// as the order of a store's scan means nothing to the range's next owner.

// listLimit returns how many of a range's keys a walk keeps. A large range is scanned several times.
func listLimit(keys int) int { return min(max(keys/8, 1<<15), 1<<20) }

// dump is one step, which fills one block.
type dump struct {
	cache *Cache
	from  string
	block archive.Block
	full  bool
	found []*store.Entry
	chunk []byte
}

// AnswerDump answers OpDump.
func (n *Node) AnswerDump(body []byte) []byte {
	in := proto.NewReader(body)
	if q := in.DumpRequest(); !in.Bad() {
		return n.ServeDump(q).Append(nil)
	}
	return nil
}

// ServeDump takes one step. It gets nowhere if this node does not serve the first range.
func (n *Node) ServeDump(q proto.DumpRequest) (a proto.DumpReply) {
	d, w := dump{cache: n.Cache(q.Cache), from: q.From}, n.walks.take(q.Walk)
	if d.cache == nil {
		return proto.DumpReply{Place: q.Place}
	}
	if w == nil && q.Only {
		w = &walk{keys: []string{q.From}, last: true}
	}
	for r := range n.Select(q.Ranges) {
		if w == nil {
			w = new(walk)
		}
		if !d.rest(r, w) {
			break
		}
		a.Done, d.from, w = a.Done+1, "", nil
	}
	if a.From, a.Block = d.from, d.block.Bytes; d.full {
		a.Walk = n.Config.Random() | 1
		if !n.walks.keep(a.Walk, w, n.Scheduler) && w.tree != nil { // the collection could never be finished
			return proto.DumpReply{Place: proto.Place{From: q.From}}
		}
	}
	return a
}

// rest adds what is left of a range to the block, and reports whether that was all.
func (d *dump) rest(r *Range, w *walk) bool {
	for len(w.keys) > 0 || !w.last {
		if len(w.keys) == 0 && !d.list(r, w) {
			return false
		}
		keys := w.keys[:min(len(w.keys), scanStep)]
		now, ok := r.asOwner(func() {
			d.found = d.found[:0]
			for _, key := range keys {
				d.found = append(d.found, d.cache.Store.Get(r.data(), key))
			}
		})
		if !ok {
			return false
		}
		for i, en := range d.found {
			if en = fresh(en, now); w.tree != nil {
				en = w.tree
			}
			if en != nil && !d.add(en, w, now, r.env.wallShift.Load()) {
				d.from, d.full, w.keys = keys[i], true, w.keys[i:]
				return false
			}
		}
		if len(keys) > 0 {
			d.from, w.keys = keys[len(keys)-1]+"\x00", w.keys[len(keys):]
		}
	}
	return true
}

// asOwner calls fn under the lock, if this node may answer for the range.
func (r *Range) asOwner(fn func()) (now clock.Time, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now = r.env.Clock.Now()
	if ok = r.serves() && r.env.Valid(now); ok {
		fn()
	}
	return now, ok
}

// list finds the lowest keys that are still to come. It reports false if the range
// has not stayed this node's.
func (d *dump) list(r *Range, w *walk) bool {
	var keys []string
	var ceiling string // once keys have been left out, the lowest of those
	var cursor, generation uint64
	var limit int
	for first := true; first || cursor != 0; first = false {
		was := generation
		if _, ok := r.asOwner(func() {
			if generation = r.own.Generation(); first {
				held := d.cache.Store.Len(r.data())
				limit = listLimit(held)
				keys = make([]string, 0, min(held, 2*limit+scanStep))
			}
			cursor = d.cache.Store.Scan(r.data(), cursor, scanStep, func(en *store.Entry) {
				if key := en.Key(); key >= d.from && (ceiling == "" || key < ceiling) {
					keys = append(keys, key)
				}
			})
		}); !ok || !first && generation != was {
			return false
		}
		if len(keys) >= 2*limit {
			slices.Sort(keys)
			keys, ceiling = keys[:limit], keys[limit]
		}
	}
	slices.Sort(keys)
	w.keys, w.last = keys, ceiling == ""
	return true
}

// add appends an entry, or as much of it as there is room for, and reports whether that was all.
func (d *dump) add(en *store.Entry, w *walk, now clock.Time, wallShift int64) bool {
	a := en.Attrs()
	rec := archive.Record{Cache: d.cache.Name, Key: en.Key(), Kind: en.Kind(), Tags: a.Tags}
	if a.Deadline != 0 {
		const ms = int64(time.Millisecond)
		wall, left := int64(now)+wallShift, int64(a.Deadline.Sub(now))
		rec.Deadline = wall/ms + left/ms + (wall%ms+left%ms)/ms
	}
	root := en.Root()
	if !en.IsTree() {
		rec.Value, rec.Grace, rec.LoadTime = en.Value(), a.Grace, a.LoadTime
	} else {
		if len(d.block.Bytes) > 0 && int64(len(d.block.Bytes))+root.Size() > archive.BlockSize {
			return false
		}
		next := w.item
		d.chunk = d.chunk[:0]
		for it := range root.Ascend(w.item, root.Len()) {
			if rec.Kind == kind.Set {
				it.Value = "" // a mirrored member's stamps mean nothing to another cluster
			}
			if len(d.chunk) > 0 && len(d.chunk)+len(it.Key)+len(it.Value) > archive.BlockSize {
				break
			}
			d.chunk, next = archive.AppendItem(d.chunk, it), next+1
		}
		rec.Value, rec.Part, rec.More = proto.View(d.chunk), w.part, next < root.Len()
		if rec.More {
			w.tree, w.item, w.part = en, next, w.part+1
		} else {
			w.tree, w.item, w.part = nil, 0, 0
		}
	}
	if !en.IsTree() && !d.block.Fits(&rec) {
		return false
	}
	if d.block.Bytes == nil {
		d.block.Bytes = make([]byte, 0, max(archive.BlockSize, len(rec.Value))+1<<10)
	}
	d.block.Append(&rec)
	return !rec.More
}
