// Package loading sees that a missing key is loaded once for the whole cluster.
// The key's owner has a [Table] of load leases, and each process has the
// [Flights] of its own loaders. They have no lock, clock, goroutine or I/O.
package loading

import (
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/stampede"
)

// Table is an owner's record of the loads in one range. The zero value is empty.
type Table struct {
	leases   stampede.Leases[proto.Key]
	watchers map[proto.Key]lease.Mask // the links on which callers wait for each load
	deleted  map[proto.Key]deletedTags
}

// Ending is a load lease that is over, and who must be told. Its Token is zero if
// there was none.
type Ending struct {
	proto.LoadEnded
	Watchers lease.Mask
}

// Empty reports whether no key has a lease or a recent failure.
func (t *Table) Empty() bool { return t.leases.Len() == 0 }

// Apply carries out an AcquireLoad, a RenewLoad or an AbandonLoad. current is
// what the key holds, and from the link that brought m, if any.
func (t *Table) Apply(key proto.Key, m *proto.Mutation, current *proto.Item, from lease.Mask, now clock.Time) (proto.Result, Ending) {
	key, at := key.Clone(), now.Sub(0)
	switch {
	case m.Kind == proto.RenewLoad:
		t.leases.Renew(key, m.Expect, at)
		return proto.Result{Status: proto.OK}, Ending{}
	case m.Kind == proto.AbandonLoad && !t.Holds(key, m.Expect):
		return proto.Result{Status: proto.Refused}, Ending{}
	case m.Kind == proto.AbandonLoad && m.Number != 0:
		t.leases.Fail(key, at)
		return proto.Result{Status: proto.OK}, t.ending(key, m.Expect, false)
	case m.Kind == proto.AbandonLoad:
		ending := t.End(key, m.Absent)
		ending.Private = m.Ticket == privateTicket
		return proto.Result{Status: proto.OK}, ending
	case current.Version != 0 && current.Left >= 0 && current.Version != m.Ticket:
		return proto.Result{Status: proto.Present}, Ending{}
	}
	holder, wait := t.leases.Acquire(key, m.Expect, at)
	if holder == m.Expect {
		return proto.Result{Status: proto.OK, Number: int64(wait)}, Ending{}
	}
	if from != 0 {
		if t.watchers == nil {
			t.watchers = map[proto.Key]lease.Mask{}
		}
		t.watchers[key] |= from
	}
	return proto.Result{Status: proto.Refused, Number: int64(holder)}, Ending{}
}

// Holds reports whether token may store what it has loaded: nobody has taken
// the lease over, and the key has not been written since it was granted.
func (t *Table) Holds(key proto.Key, token uint64) bool { return t.leases.Holds(key, token) }

// End voids a key's lease, so that its result will not be stored. absent says
// that the load found no such record.
func (t *Table) End(key proto.Key, absent bool) Ending {
	if holder := t.leases.End(key); holder != 0 {
		return t.ending(key, holder, absent)
	}
	return Ending{}
}

func (t *Table) ending(key proto.Key, token uint64, absent bool) Ending {
	e := Ending{proto.LoadEnded{Key: key, Token: token, Absent: absent}, t.watchers[key]}
	delete(t.watchers, key)
	delete(t.deleted, key)
	return e
}

// EndAll voids the leases of the keys that match, or of all if match is nil.
func (t *Table) EndAll(match func(proto.Key) bool) (endings []Ending) {
	for _, l := range t.Leases() {
		if key := (proto.Key{Cache: l.Cache, Name: l.Key}); match == nil || match(key) {
			endings = append(endings, t.End(key, false))
		}
	}
	return endings
}

// DeleteTag outdates those of a cache's loads that turn out to have the tag.
func (t *Table) DeleteTag(cache proto.CacheID, tag string) {
	for key, token := range t.leases.All() {
		if key.Cache == cache {
			t.setDeleted(key, t.deletedSince(key, token).with(cache.TagFingerprint(tag)))
		}
	}
}

// Outdated reports whether one of tags has been deleted since token got key's lease.
func (t *Table) Outdated(key proto.Key, token uint64, tags store.Tags) bool {
	return t.deletedSince(key, token).includeAny(key.Cache, tags)
}

func (t *Table) deletedSince(key proto.Key, token uint64) deletedTags {
	if d := t.deleted[key]; d.token == token {
		return d
	}
	return deletedTags{token: token}
}

func (t *Table) setDeleted(key proto.Key, d deletedTags) {
	if t.deleted == nil {
		t.deleted = map[proto.Key]deletedTags{}
	}
	t.deleted[key] = d
}

// Leases lists the loads that are under way, by key.
func (t *Table) Leases() (leases []proto.LoadLease) {
	if t.Empty() {
		return nil
	}
	held := maps.Collect(t.leases.All())
	for _, key := range slices.SortedFunc(maps.Keys(held), proto.Key.Compare) {
		leases = append(leases, proto.LoadLease{Cache: key.Cache, Key: key.Name, Token: held[key],
			Deleted: slices.Clone(t.deletedSince(key, held[key]).tags)})
	}
	return leases
}

// Inherit takes over the leases that the range's last owner granted.
func (t *Table) Inherit(leases []proto.LoadLease, now clock.Time) {
	for _, l := range leases {
		key := proto.Key{Cache: l.Cache, Name: l.Key}
		if t.leases.Acquire(key, l.Token, now.Sub(0)); len(l.Deleted) > 0 {
			t.setDeleted(key, deletedTags{l.Token, l.Deleted})
		}
	}
}

// Tick forgets what lapsed a while ago, and reports whether anything is left.
func (t *Table) Tick(now clock.Time) bool {
	if t.Empty() && t.watchers == nil && t.deleted == nil {
		return false
	}
	if t.leases.Sweep(now.Sub(0)); t.Empty() {
		t.watchers, t.deleted = nil, nil
	}
	maps.DeleteFunc(t.deleted, func(key proto.Key, d deletedTags) bool { return !t.Holds(key, d.token) })
	return !t.Empty()
}
