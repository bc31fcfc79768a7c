// Package lineage tells how copies of a range are related, and decides which
// of them goes on after a crash, a restart or a partition. It is pure.
package lineage

import (
	"slices"

	"github.com/shoalcache/shoal/replicate"
)

// Cause says why a timeline began. The values are part of the disk format.
type Cause uint8

// The ways in which a timeline begins.
const (
	Founded  Cause = iota // empty, because no copy was to be found
	Failover              // a replica took over
	Recovery              // a copy read from disk took over
	Merge                 // an owner absorbed another history
)

// Timeline is a stretch of log with one writer at a time. A transfer stays within
// a timeline; taking a range without its owner's consent starts a new one, since
// that owner may still be writing.
type Timeline struct {
	ID     uint64           `msgpack:"ID"`
	Cause  Cause            `msgpack:"Cause"`
	Fork   replicate.Offset `msgpack:"Fork"`   // how far the timeline before had come
	Writes uint64           `msgpack:"Writes"` // how many writes the range had seen by then
	Start  replicate.Offset `msgpack:"Start"`  // this timeline's first offset
}

// Origin places a range's first timeline among others that began empty.
type Origin struct {
	// Family is shared by all the ranges of one cluster.
	Family uint64 `msgpack:"Family"`
	// Depth counts how often the family has had to start this range afresh.
	Depth uint32 `msgpack:"Depth"`
}

// UnknownDepth is the depth of a range started by a node that never knew the
// range's former owner. It ranks behind every copy that has a past.
const UnknownDepth = 1 << 20

// History is the descent of a copy.
type History struct {
	Origin Origin `msgpack:"Origin"`
	// Root is the id of the first timeline, which Timelines may have forgotten.
	Root uint64 `msgpack:"Root"`
	// Replaces is the last known epoch of the lost range that this one stands
	// in for, or zero.
	Replaces uint32 `msgpack:"Replaces"`
	// Timelines holds the newest timelines, oldest first. It is never changed in place.
	Timelines []Timeline `msgpack:"Lines"`
}

const maxTimelines = 16

// Found returns the history of a range that starts empty.
func Found(id uint64, origin Origin, replaces uint32) History {
	first := Timeline{ID: id, Cause: Founded, Start: replicate.FirstOf(replaces + 1)}
	return History{Origin: origin, Root: id, Replaces: replaces, Timelines: []Timeline{first}}
}

// Extend returns h with one more timeline.
func (h History) Extend(l Timeline) History {
	h.Timelines = append(slices.Clone(h.Timelines[max(0, len(h.Timelines)-maxTimelines+1):]), l)
	return h
}

// Current returns the newest timeline.
func (h History) Current() Timeline {
	if len(h.Timelines) == 0 {
		return Timeline{}
	}
	return h.Timelines[len(h.Timelines)-1]
}

// Position is how far a copy has come.
type Position struct {
	Offset replicate.Offset `msgpack:"Offset"`
	// Writes counts the records that changed a key on a caller's behalf.
	// Evictions move Offset but not Writes.
	Writes  uint64  `msgpack:"Writes"`
	History History `msgpack:"History"`
}

// PrefixOf reports whether replaying the rest of q's log turns p into q.
func (p Position) PrefixOf(q Position) bool {
	f, ok := forkOf(p, q)
	return ok && len(f.after[0]) == 0 && p.Offset == f.offset
}

// Within reports whether q has seen every write that p has.
func (p Position) Within(q Position) bool {
	f, _ := forkOf(p, q)
	return p.Writes == f.writes
}

// fork is the last point that two copies have in common.
type fork struct {
	timeline Timeline
	offset   replicate.Offset
	writes   uint64
	after    [2][]Timeline // the timelines that each began later
}

// forkOf returns false, and a fork before all history, if p and q share no timeline.
func forkOf(p, q Position) (fork, bool) {
	for i, timeline := range slices.Backward(p.History.Timelines) {
		j := slices.IndexFunc(q.History.Timelines, func(l Timeline) bool { return l.ID == timeline.ID })
		if j < 0 {
			continue
		}
		pOffset, pWrites := p.endOf(i)
		qOffset, qWrites := q.endOf(j)
		return fork{
			timeline: timeline,
			offset:   min(pOffset, qOffset),
			writes:   min(pWrites, qWrites),
			after:    [2][]Timeline{p.History.Timelines[i+1:], q.History.Timelines[j+1:]},
		}, true
	}
	return fork{after: [2][]Timeline{p.History.Timelines, q.History.Timelines}}, false
}

// endOf returns how far p followed its i-th timeline.
func (p Position) endOf(i int) (replicate.Offset, uint64) {
	if i+1 < len(p.History.Timelines) {
		next := p.History.Timelines[i+1]
		return next.Fork, next.Writes
	}
	return p.Offset, p.Writes
}
