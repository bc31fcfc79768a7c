package outbox

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// tombstone keeps what has gone from coming back with an older change.
type tombstone struct {
	dots   mirror.Dots      // a member's that were removed, and else one stamp
	offset replicate.Offset // it is needed until every region has the changes up to here
	at     clock.Time
}

// tombstones is those of one range: of keys, members, prefixes and tags.
type tombstones struct {
	budget  *Budget
	byName  map[name]tombstone
	lengths []int // of the prefixes
	tags    bool
	bytes   int64
}

func sizeOf(n name, t tombstone) int64 {
	const overhead = 160
	return int64(overhead + len(n.key.Name) + len(n.member) + len(t.dots))
}

func (ts *tombstones) account(bytes int64) {
	ts.bytes += bytes
	ts.budget.Used.Add(bytes)
}

func (ts *tombstones) add(n name, t tombstone) {
	old, found := ts.byName[n]
	if found {
		ts.account(-sizeOf(n, old))
	}
	if t.offset = max(t.offset, old.offset); n.subject == aMember {
		t.dots = t.dots.Union(old.dots)
	} else if old.dots.Latest().After(t.dots.Latest()) {
		t.dots = old.dots
	}
	n.key, n.member, t.dots = n.key.Clone(), strings.Clone(n.member), mirror.Dots(strings.Clone(string(t.dots)))
	ts.put(n, t)
}

func (ts *tombstones) put(n name, t tombstone) {
	if ts.byName == nil {
		ts.byName = map[name]tombstone{}
	}
	if n.subject == aPrefix && !slices.Contains(ts.lengths, len(n.key.Name)) {
		ts.lengths = append(ts.lengths, len(n.key.Name))
	}
	ts.byName[n], ts.tags = t, ts.tags || n.subject == aTag
	ts.account(sizeOf(n, t))
}

// drop removes those that match. It makes a new map, as the old would keep its size.
func (ts *tombstones) drop(match func(tombstone) bool) {
	old, found := ts.byName, false
	for _, t := range old {
		if found = match(t); found {
			break
		}
	}
	if !found {
		return
	}
	ts.account(-ts.bytes)
	*ts = tombstones{budget: ts.budget}
	for n, t := range old {
		if !match(t) {
			ts.put(n, t)
		}
	}
}

// median returns an offset that half of the tombstones do not pass.
func (ts *tombstones) median() replicate.Offset {
	offsets := make([]replicate.Offset, 0, len(ts.byName))
	for _, t := range ts.byName {
		offsets = append(offsets, t.offset)
	}
	slices.Sort(offsets)
	return offsets[(len(offsets)-1)/2]
}

func (ts *tombstones) stamp(s subject, key proto.Key) mirror.Stamp {
	return ts.byName[name{subject: s, key: key}].dots.Latest()
}

func (ts *tombstones) removed(key proto.Key, member string) mirror.Dots {
	return ts.byName[name{aMember, key, member}].dots
}

// cover returns the last deletion of a prefix of key, or of one of its tags.
func (ts *tombstones) cover(key proto.Key, tags store.Tags) (last mirror.Stamp) {
	for _, n := range ts.lengths {
		if n <= len(key.Name) {
			last = mirror.Later(last, ts.stamp(aPrefix, proto.Key{Cache: key.Cache, Name: key.Name[:n]}))
		}
	}
	if ts.tags {
		for tag := range tags.All {
			last = mirror.Later(last, ts.stamp(aTag, proto.Key{Cache: key.Cache, Name: tag}))
		}
	}
	return last
}
