package lineage

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/replicate"
)

// Copy describes one member's complete copy of a range.
type Copy struct {
	Position  Position      `msgpack:"Position"`
	Owner     bool          `msgpack:"Owner"`
	Recovered bool          `msgpack:"Recovered"` // read from disk, and not used since
	Entries   int           `msgpack:"Entries"`
	Idle      time.Duration `msgpack:"Idle"` // since its last write
	Age       time.Duration `msgpack:"Age"`  // since its current timeline began
}

// Judge compares copies.
type Judge struct {
	// Warmth holds the number of entries in each family, so that two clusters
	// which meet settle every range the same way.
	Warmth map[uint64]int
	// Slack is how far apart in time the copies were described.
	Slack time.Duration
	// Exclusive says that a quorum kept two sides from serving at once.
	Exclusive bool
}

// Base returns the index of the copy that the range goes on from.
func (j Judge) Base(copies []Copy) int {
	base := 0
	for i := 1; i < len(copies); i++ {
		if j.compare(copies[i], copies[base]) > 0 {
			base = i
		}
	}
	return base
}

// compare is positive if a makes the better base.
func (j Judge) compare(a, b Copy) int {
	p, q := a.Position, b.Position
	f, related := forkOf(p, q)
	tie := cmp.Or(prefer(a.Owner, b.Owner), cmp.Compare(p.Offset, q.Offset))
	wrote := prefer(p.Writes > f.writes, q.Writes > f.writes)
	switch {
	case !related && p.History.Root == q.History.Root:
		return cmp.Or(cmp.Compare(p.Offset, q.Offset), tie)
	case !related:
		return cmp.Or(j.compareStrangers(a, b, wrote), tie)
	case p.Writes == f.writes && q.Writes == f.writes:
		return tie
	}
	// A side that stayed up beats one that came back from disk, and of two
	// disks the newer wins, whatever has been written to the older since.
	aCrashes, bCrashes := a.crashes(f.after[0]), b.crashes(f.after[1])
	if len(aCrashes) > 0 && len(bCrashes) > 0 {
		if newer := cmp.Or(
			f.compareDisks(parting(aCrashes, f.after[0]), parting(bCrashes, f.after[1])),
			f.compareDisks(aCrashes[len(aCrashes)-1], bCrashes[len(bCrashes)-1]),
		); newer != 0 {
			return newer
		}
	}
	return cmp.Or(
		wrote,
		prefer(len(aCrashes) == 0, len(bCrashes) == 0),
		prefer(j.succeeds(a, b, f.after[0], f.writes), j.succeeds(b, a, f.after[1], f.writes)),
		cmp.Compare(p.Writes, q.Writes),
		tie,
	)
}

// parting returns the crash that tells how new a side's disk is. A side that
// left the others by crashing grows no newer by crashing again: if it won on
// writes made alone, theirs would be lost and its old values would return.
func parting(crashes, timelines []Timeline) Timeline {
	if len(timelines) > 0 && timelines[0].Cause != Recovery {
		return crashes[len(crashes)-1]
	}
	return crashes[0]
}

// compareDisks ranks two crashes. It is zero if neither saved a write past f.
func (f fork) compareDisks(a, b Timeline) int {
	if a.Writes <= f.writes && b.Writes <= f.writes {
		return 0
	}
	return cmp.Or(prefer(a.Writes > f.writes, b.Writes > f.writes), cmp.Compare(a.Fork, b.Fork))
}

// compareStrangers ranks copies that began empty apart from each other.
func (j Judge) compareStrangers(a, b Copy, wrote int) int {
	p, q := a.Position.History, b.Position.History
	if p.Origin.Family != q.Origin.Family {
		return cmp.Or(
			wrote,
			cmp.Compare(j.Warmth[p.Origin.Family], j.Warmth[q.Origin.Family]),
			cmp.Compare(p.Origin.Family, q.Origin.Family),
		)
	}
	return cmp.Or(
		prefer(b.predates(p), a.predates(q)),
		wrote,
		cmp.Compare(q.Origin.Depth, p.Origin.Depth),
		cmp.Compare(a.Entries, b.Entries),
	)
}

// predates reports whether c is a disk that was already out of date when the
// range that h stands in for was lost.
func (c Copy) predates(h History) bool {
	return c.Recovered && c.Position.History.Origin.Depth < h.Origin.Depth && c.Position.Offset.Epoch() < h.Replaces
}

// succeeds reports whether every write of old's came before every write that
// c made since their fork, as when old was paused. c's age vouches only for
// writes on its own timelines, so the first must begin at the fork.
func (j Judge) succeeds(c, old Copy, timelines []Timeline, forkWrites uint64) bool {
	alone := len(timelines) == 1 || len(timelines) > 1 && j.Exclusive
	return alone && timelines[0].Writes == forkWrites && old.Idle > c.Age+j.Slack
}

// crashes returns the points among timelines at which c came back from disk.
func (c Copy) crashes(timelines []Timeline) []Timeline {
	found := slices.DeleteFunc(slices.Clone(timelines), func(l Timeline) bool { return l.Cause != Recovery })
	if c.Recovered {
		found = append(found, Timeline{Cause: Recovery, Fork: c.Position.Offset, Writes: c.Position.Writes})
	}
	return found
}

func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// Divergence says which of a losing copy's changes must become misses in the base.
type Divergence struct {
	// Since is the offset after which the loser's changes count.
	Since replicate.Offset `msgpack:"Since"`
	// Tail, if not zero, says that the loser is a replica which may merely have
	// been ahead when its owner died. Its changes count only if the owner had
	// begun to note dirty keys at or after this offset; else they go as in a crash.
	Tail replicate.Offset `msgpack:"Tail"`
	// Older says that they all came before the base's own changes, which stand.
	Older bool `msgpack:"Older"`
}

// Diverged returns where the loser left the base, or false if the base need not change.
func (j Judge) Diverged(base, loser Copy) (Divergence, bool) {
	f, related := forkOf(base.Position, loser.Position)
	if crashes := loser.crashes(f.after[1]); len(crashes) > 0 {
		// What it wrote before it died is lost as in any crash.
		return Divergence{Since: crashes[0].Fork}, loser.Position.Writes > crashes[0].Writes
	}
	d := Divergence{Since: f.offset, Older: related && j.succeeds(base, loser, f.after[0], f.writes)}
	if related && !loser.Owner && len(f.after[1]) == 0 {
		d.Tail = f.timeline.Start
	}
	// Its dirty keys have a mark where it took over, which may be a transfer past the fork.
	if own := f.after[1]; related && !d.Older && len(own) > 0 && own[0].Writes == f.writes {
		d.Since = own[0].Fork
	}
	return d, loser.Position.Writes > f.writes
}
