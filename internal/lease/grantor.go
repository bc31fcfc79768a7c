package lease

import (
	"maps"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// Grantor is an owner's record of the leases in one range, apart from the
// [Marks] of each entry. The zero value has granted none.
type Grantor struct {
	holders    Mask // every link that may hold a copy of any key
	suspended  int
	tombstones map[proto.Key]tombstone
}

// tombstone stands for an evicted entry whose near copies may live on. Its
// holders have been told, but not waited for.
type tombstone struct {
	holders Mask
	until   clock.Time
}

// Any returns every link that may hold a copy of a key in the range.
func (g *Grantor) Any() Mask { return g.holders }

// MayGrant reports whether an entry with the given marks may be leased.
func (g *Grantor) MayGrant(m Marks) bool { return g.suspended == 0 && m&Revoking == 0 }

// Grant returns an entry's marks with one more holder.
func (g *Grantor) Grant(m Marks, to Mask, now clock.Time) Marks {
	g.holders |= to
	return m.ReadAt(now) | Marks(to)
}

// Holders returns who may be serving a copy of key, whose entry has the given marks.
func (g *Grantor) Holders(key proto.Key, m Marks) Mask {
	holders := m.Holders()
	if len(g.tombstones) > 0 {
		holders |= g.tombstones[key].holders
	}
	return holders & g.holders
}

// HasTombstones reports whether a key may have holders that its entry does not name.
func (g *Grantor) HasTombstones() bool { return len(g.tombstones) > 0 }

// Evicted notes that a leased entry is gone. Eviction cannot wait for the
// holders, so a write that comes before their leases lapse does.
func (g *Grantor) Evicted(key proto.Key, holders Mask, lapsesAt clock.Time) {
	if g.tombstones == nil {
		g.tombstones = map[proto.Key]tombstone{}
	}
	g.tombstones[key.Clone()] = tombstone{holders, lapsesAt}
}

// Released notes that the holders of the entry that Evicted was told of have given it up.
func (g *Grantor) Released(key proto.Key, lapsesAt clock.Time) {
	if g.tombstones[key].until == lapsesAt {
		delete(g.tombstones, key)
	}
}

// Revoked notes that nobody holds key any more, and returns its entry's new marks.
func (g *Grantor) Revoked(key proto.Key, m Marks) Marks {
	delete(g.tombstones, key)
	return m & Revoking
}

// RevokedAll notes that the links in a mask hold no key of the range.
func (g *Grantor) RevokedAll(of Mask) {
	if g.holders &^= of; g.holders == 0 {
		g.tombstones = nil
	}
}

// Suspend grants no more leases until a matching Resume.
func (g *Grantor) Suspend() { g.suspended++ }

// Resume undoes one Suspend.
func (g *Grantor) Resume() { g.suspended-- }

// Tick forgets the tombstones that have lapsed, and reports whether any are left.
func (g *Grantor) Tick(now clock.Time) bool {
	if g.tombstones == nil {
		return false
	}
	if maps.DeleteFunc(g.tombstones, func(_ proto.Key, t tombstone) bool { return now > t.until }); len(g.tombstones) == 0 {
		g.tombstones = nil
	}
	return g.tombstones != nil
}
