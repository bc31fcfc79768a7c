package proto

import (
	"time"

	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/replicate"
)

// Note is the msgpack content of the rare records.
type Note struct {
	Timeline *lineage.Timeline  `msgpack:"Line"`    // a new timeline begins
	Mark     *replicate.Mark    `msgpack:"Mark"`    // a copy fell out of reach
	Purged   *replicate.Changes `msgpack:"Changed"` // a merge made these keys misses
	UpTo     replicate.Offset   `msgpack:"UpTo"`    // but for entries newer than this, if it is set
	Prefix   *PrefixDelete      `msgpack:"Cut"`
	Head     *Head              `msgpack:"Head"`
	Cache    *Settings          `msgpack:"Cache"`
	Token    uint64             `msgpack:"Token,omitempty"` // this fencing token has been issued
	Memo     string             `msgpack:"Memo,omitempty"`  // for the range's outbox: see NoteMemo
}

// PrefixDelete removes the entries with a prefix that are older than Below.
type PrefixDelete struct {
	Prefix replicate.Prefix `msgpack:"Prefix"`
	Below  replicate.Offset `msgpack:"Below"`
	// Tagged, if set, is a cache, and it is its entries with the tag Prefix.Text that
	// go. Prefix.Cache is then its TagSpace, so a node of version 1, which holds no
	// tags, counts the write as the others do and removes nothing.
	Tagged CacheID `msgpack:"Tagged,omitempty"`
	// Left, if set, is one more than the number of the cache's entries that the owner then had.
	Left int `msgpack:"Left,omitempty"`
}

// Head is all of a copy but its entries.
type Head struct {
	At    lineage.Position `msgpack:"At"`
	Marks []replicate.Mark `msgpack:"Marks"`
	Idle  time.Duration    `msgpack:"Idle"`            // since the last write
	Age   time.Duration    `msgpack:"Age"`             // since the timeline began
	Token uint64           `msgpack:"Token,omitempty"` // that of the last note to have one
	// Outbox is what waits for other regions, if the copy is on a node with a bridge.
	Outbox string `msgpack:"Outbox,omitempty"`
}

// Written returns the keys that the note counts as written, if any.
func (n *Note) Written() (replicate.Changes, bool) {
	switch {
	case n.Purged != nil:
		return *n.Purged, true
	case n.Prefix != nil && n.Prefix.Tagged != 0:
		return replicate.Changes{Keys: []replicate.Fingerprint{n.Prefix.Tagged.TagFingerprint(n.Prefix.Prefix.Text)}}, true
	case n.Prefix != nil:
		return replicate.Changes{Prefixes: []replicate.Prefix{n.Prefix.Prefix}}, true
	}
	return replicate.Changes{}, false
}

// abridged returns n with "everything" in place of each list of changes.
func (n Note) abridged() Note {
	all := replicate.Changes{All: true}
	if n.Purged != nil {
		n.Purged = &all
	}
	if n.Mark != nil {
		n.Mark = &replicate.Mark{From: n.Mark.From, Changes: all}
	}
	if n.Head != nil {
		h := *n.Head
		h.Marks = make([]replicate.Mark, len(h.Marks))
		for i, m := range n.Head.Marks {
			h.Marks[i] = replicate.Mark{From: m.From, Changes: all}
		}
		n.Head = &h
	}
	return n
}
