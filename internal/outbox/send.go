package outbox

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

// This file turns items and debts into changes.

// Parcel is a change that has been picked under the range's lock, to be encoded outside it.
type Parcel struct {
	mirror.Change
	set  tree.Root // all of whose members are to go too
	self mirror.Region
}

// Changes yields the parcel, with a set's members in pieces.
func (p *Parcel) Changes(yield func(*mirror.Change) bool) {
	const piece = 8 << 10
	ch, named, size := &p.Change, p.Members, 0
	ch.Members = nil
	add := func(m mirror.Member) bool {
		if size >= piece {
			if !yield(ch) {
				return false
			}
			ch.Members, ch.Whole, size = ch.Members[:0], false, 0
		}
		ch.Members, size = append(ch.Members, m), size+len(m.Name)+len(m.Added)+len(m.Removed)+3
		return true
	}
	for it := range p.set.Ascend(0, p.set.Len()) {
		if !add(mirror.Member{Name: it.Key, Added: dotsIn(it.Value, p.self)}) {
			return
		}
	}
	for _, m := range named {
		if !add(m) {
			return
		}
	}
	yield(ch)
}

// Source is a range's entries.
type Source interface {
	// Lookup returns the mode of a key's cache, and if that is Mirror the key's entry or nil.
	Lookup(key proto.Key) (proto.Mode, *store.Entry)
}

// Take appends the next changes for a region on the live lane.
func (o *Outbox) Take(peer int, src Source, parcels []Parcel, now clock.Time) ([]Parcel, Ticket) {
	items, ticket := o.take(&o.peers[peer], now)
	places := map[name]int{}
	for len(items) > 0 {
		var it item
		if it, items, _ = cutItem(items); it.from != o.cfg.Peers[peer] {
			parcels = o.pack(it.name, src, parcels, places, now)
		}
	}
	return parcels, ticket
}

// pack adds the state of something to parcels, in which places finds those so far.
func (o *Outbox) pack(n name, src Source, parcels []Parcel, places map[name]int, now clock.Time) []Parcel {
	whole := name{key: n.key}
	if n.subject == aPrefix || n.subject == aTag {
		whole = n
	}
	at, found := places[whole]
	if found && n.subject == aKey {
		return parcels
	}
	mode, en := src.Lookup(n.key)
	if !found {
		p := Parcel{Change: mirror.Change{Op: mirror.Remove, Key: n.key}, self: o.cfg.Self}
		switch {
		case whole.subject != aKey:
			if p.Op, p.Base = mirror.DeletePrefix, o.tombstones.stamp(n.subject, n.key); n.subject == aTag {
				p.Op = mirror.DeleteTag
			}
			if mode == proto.Mirror && p.Base == (mirror.Stamp{}) { // a Drop stands for its tombstone
				return parcels
			}
		case mode == proto.Mirror:
			p = o.parcelOf(n.key, en, now)
		}
		if mode == 0 {
			return parcels
		}
		at, parcels = len(parcels), append(parcels, p)
		if n.subject != aKey || p.Kind == kind.Set { // few others are repeated, and that does no harm
			places[whole] = at
		}
	}
	var set tree.Root
	p := &parcels[at]
	if p.Kind == kind.Set {
		set = en.Root()
	}
	switch n.subject {
	case aRenewal:
		p.Renewed = true
	case aWholeSet:
		p.set, p.Whole = set, true
	case aMember:
		p.Members = append(p.Members, mirror.Member{Name: n.member, Added: o.dotsOf(set, n.member), Removed: o.tombstones.removed(n.key, n.member)})
	}
	return parcels
}

func (o *Outbox) parcelOf(key proto.Key, en *store.Entry, now clock.Time) Parcel {
	p := Parcel{Change: mirror.Change{Op: mirror.Merge, Key: key, State: o.current(key, en, now)}, self: o.cfg.Self}
	if p.Kind == kind.Set {
		p.Len, p.Size = int64(en.Root().Len()), en.Size()
	}
	return p
}

// Pay appends the changes that pay a region's debts, on the repair lane. If it says so, all
// the range's mirrored entries must follow, by way of Resend.
func (o *Outbox) Pay(peer int, modes map[proto.CacheID]proto.Mode, src Source, parcels []Parcel, now clock.Time) (_ []Parcel, t Ticket, resend bool) {
	p := &o.peers[peer]
	if t = (Ticket{lane: Repair, epoch: p.epochs[Repair], debts: p.debts}); t.debts&OweDrop != 0 {
		t.debts &^= OweResend // it must not be overtaken
	}
	p.paying, p.incurred = true, 0
	mirrors := false
	for id, mode := range modes {
		switch mirrors = mirrors || mode == proto.Mirror; {
		case mode == proto.Invalidate && t.debts&OweFlush != 0:
			parcels = append(parcels, Parcel{Change: mirror.Change{Op: mirror.Flush, Key: proto.Key{Cache: id}, Age: now.Sub(o.lostAt)}})
		case mode == proto.Mirror && t.debts&OweDrop != 0:
			parcels = append(parcels, Parcel{Change: mirror.Change{Op: mirror.Drop, Key: proto.Key{Cache: id}, State: mirror.Tombstone(o.dropBelow())}})
		}
	}
	if mirrors && t.debts&OwePull != 0 {
		parcels = append(parcels, Parcel{Change: mirror.Change{Op: mirror.Pull}})
	}
	if resend = mirrors && t.debts&OweResend != 0; resend {
		places := map[name]int{}
		for n := range o.tombstones.byName {
			parcels = o.pack(n, src, parcels, places, now)
		}
	}
	return parcels, t, resend
}

// dropBelow returns the floor. A copy that has only heard of the debt has kept the
// tombstones that its owner lost, so for it any stamp will do.
func (o *Outbox) dropBelow() mirror.Stamp { return mirror.Later(o.floor, mirror.Stamp{Time: 1}) }

// Resend appends all of a mirrored entry.
func (o *Outbox) Resend(cache proto.CacheID, en *store.Entry, parcels []Parcel, now clock.Time) []Parcel {
	if !mirrored(en) {
		return parcels
	}
	p := o.parcelOf(proto.Key{Cache: cache, Name: en.Key()}, en, now)
	if p.Kind == kind.Set {
		p.set, p.Whole = en.Root(), true
	}
	return append(parcels, p)
}
