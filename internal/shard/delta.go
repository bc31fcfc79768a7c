package shard

import (
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
	"github.com/shoalcache/shoal/replicate"
)

// A collection is stored whole and logged as what changed. This file turns the one
// into the other.

// delta is how an edit's tree came from the stored one.
type delta struct {
	base    *store.Entry // nil if it started from nothing
	patches []tree.Patch
	bytes   int
	first   [1]tree.Patch
}

func newDelta(base *store.Entry) *delta {
	d := &delta{base: base}
	d.patches = d.first[:0]
	return d
}

func (d *delta) add(p tree.Patch) {
	if p.Resets() {
		d.base, d.patches, d.bytes = nil, d.patches[:0], 0
	}
	d.patches, d.bytes = append(d.patches, p), d.bytes+len(p)
}

// entry returns what is logged for en, the entry that d leads to.
func (d *delta) entry(en *store.Entry) *store.Entry {
	head := store.Delta{Kind: en.Kind()}
	if d.base != nil {
		head.Base, head.Len = d.base.Version(), d.base.Root().Len()
	}
	var buf [256]byte
	b := head.AppendHead(buf[:0])
	for _, p := range d.patches {
		b = append(b, p...)
	}
	return store.NewDelta(en.Key(), proto.View(b), en.Attrs())
}

const chunkSize = 64 << 10

// chunkOf returns a snapshot's part of a collection, from an index on, and the next index.
func chunkOf(en *store.Entry, from int) (_ *store.Entry, next int) {
	head := store.Delta{Kind: en.Kind(), Len: from}
	if from > 0 {
		head.Base = en.Version()
	}
	b, next := en.Root().AppendChunk(head.AppendHead(make([]byte, 0, min(en.Size(), chunkSize+chunkSize/8))), from, chunkSize)
	return store.NewDelta(en.Key(), proto.View(b), en.Attrs()), next
}

// patched applies a logged delta to what its key holds, which may be nil. It returns
// old itself if that has the change already, as a snapshot may, and nil if the delta
// was made from something else.
func patched(old, logged *store.Entry, offset replicate.Offset) *store.Entry {
	var base tree.Root
	d, _ := store.ParseDelta(logged.Value()) // the record's decoder has checked it
	switch {
	case d.Base == 0:
	case old == nil:
		return nil
	case old.IsTree() && old.Version() == d.Base && old.Root().Len() == d.Len:
		base = old.Root()
	case old.Version() >= uint64(offset):
		return old
	default:
		return nil
	}
	root, err := base.Apply(d.Patch)
	if err != nil {
		return nil
	}
	if a := logged.Attrs(); d.Base == 0 || old.Kind() != d.Kind || a.Deadline != 0 || a != old.Attrs() {
		return store.NewTree(logged.Key(), d.Kind, root, a)
	}
	return old.WithRoot(root)
}
