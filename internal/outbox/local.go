package outbox

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
	"github.com/shoalcache/shoal/replicate"
)

// This file stamps what the region's own callers do. Nothing here changes what the outbox
// holds: that is for the memo to do, if the change is committed.

// stamp returns one that is later than any in the range, and than the Next of any.
func (o *Outbox) stamp(now clock.Time) mirror.Stamp {
	return mirror.Stamp{Time: max(o.cfg.Clock.At(now), o.time+2, 3), Region: o.cfg.Self}
}

// mirrored reports whether an entry is of a sort that travels.
func mirrored(en *store.Entry) bool {
	return en != nil && (en.Kind() == kind.Set || !en.IsTree()) && !en.Attrs().Absent
}

// stateOf returns the state of an entry that is mirrored.
func (o *Outbox) stateOf(en *store.Entry) mirror.State {
	s := mirror.State{Kind: en.Kind(), Attrs: en.Attrs()}
	origin, stamped := mirror.OriginOf(s.Attrs.Origin)
	if unstamped := mirror.Unstamped(o.cfg.Self); !stamped && s.Kind == kind.Set {
		origin = mirror.Origin{Latest: unstamped, Timed: unstamped, Born: unstamped}
	} else if !stamped {
		origin = mirror.Written(unstamped)
	}
	if s.Origin, s.Attrs.Origin = origin, ""; s.Kind == kind.Plain {
		s.Value = en.Value()
	}
	return s
}

// current returns the state of a key whose entry is en or nil.
func (o *Outbox) current(key proto.Key, en *store.Entry, now clock.Time) mirror.State {
	if mirrored(en) && !en.Gone(now) {
		return o.stateOf(en)
	}
	base, _ := o.remains(en, now)
	return mirror.Tombstone(mirror.Later(base, o.tombstones.stamp(aKey, key)))
}

// remains returns the tombstone that stands in for an entry that no caller deleted, and
// whether it is needed.
//
// Its base ends only what the entry itself had ended, so the entry lives on in other
// regions. But they must not keep a version that lacks changes which now can never reach
// them, nor add the shares or members of an expired entry to those of the next.
func (o *Outbox) remains(en *store.Entry, now clock.Time) (base mirror.Stamp, needed bool) {
	if !mirrored(en) {
		return base, false
	}
	s, version := o.stateOf(en), replicate.Offset(en.Version())
	if version > o.everywhere() || en.Gone(now) && (s.Kind == kind.Set || len(s.Shares) > 0) {
		return s.Latest, true
	}
	return s.Base, version > o.settled
}

// Removed returns the memo of a mirrored entry's eviction or expiry, or "" if it needs none.
func (o *Outbox) Removed(en *store.Entry, now clock.Time) string {
	return proto.View(o.removed(en, now))
}

func (o *Outbox) removed(en *store.Entry, now clock.Time) memo {
	if base, needed := o.remains(en, now); needed {
		return memo(nil).buryKey(base, replicate.Offset(en.Version()))
	}
	return nil
}

// Deleting returns the note that begins a mirrored cache's DeletePrefix or DeleteTag.
func (o *Outbox) Deleting(del *proto.PrefixDelete, now clock.Time) string {
	n := deleted(del)
	return proto.NoteMemo(n.key, memo(nil).bury(n.subject, "", mirror.DotOf(o.stamp(now)), 0).queue(n.subject, "", 0).text())
}

// Amend returns what is to be committed for a proposal.
func (o *Outbox) Amend(d *proto.Proposal, now clock.Time) (proto.Outcome, proto.Status) {
	out := proto.Outcome{Entry: d.New}
	switch {
	case d.Mode == proto.Invalidate:
		if d.Intent == proto.Loaded || d.Intent == proto.Retimed && !shortens(d.Old, d.New) {
			out.Memo = Quiet
		}
	case d.New != nil && d.New.IsTree() && d.New.Kind() != kind.Set:
		return out, proto.NotMirrored
	case d.Intent == proto.Collected && d.New != nil && d.New.Attrs().Absent:
		return o.amendChunk(d, now), proto.OK
	case !mirrored(d.New) && (d.New != nil || d.Intent == proto.Loaded):
		out.Memo = o.removed(d.Old, now).text()
	case d.Plain && d.New != nil:
		out.Entry = remake(d.New, d.New.Root(), nil, d.Boxed)
	case d.Intent == proto.Collected && (d.New != nil || mirrored(d.Old) && d.Old.Kind() == kind.Set):
		return o.amendSet(d, now)
	case d.New == nil:
		out.Memo = memo(nil).buryKey(o.stamp(now), 0).queue(aKey, "", 0).text()
	case d.Intent == proto.Written:
		out.Entry = withStamp(d, o.stamp(now))
	case d.Intent == proto.Loaded:
		// What was read from the source may be older than any write that has yet to
		// arrive, so it beats only what this region knows of.
		known := mirror.Later(o.current(d.Key, d.Old, now).Latest, o.tombstones.cover(d.Key, d.New.Tags()))
		out.Entry = withStamp(d, mirror.Stamp{Time: max(known.Time, 1) + 1, Region: o.cfg.Self})
	default:
		s := o.stamp(now)
		origin := o.continued(d, s, d.Intent == proto.Retimed || d.Old != nil && d.Old.Fresh(now), now)
		if counts(d) {
			origin.Add(s, d.Number)
			origin.Decimal = d.Intent == proto.Spelled
		}
		out.Entry = remake(d.New, d.New.Root(), &origin, d.Boxed)
	}
	return out, proto.OK
}

func counts(d *proto.Proposal) bool { return d.Intent == proto.Counted || d.Intent == proto.Spelled }

// shortens reports whether a change of deadline ends an entry sooner.
func shortens(from, to *store.Entry) bool {
	return from == nil || to == nil || to.Deadline() != 0 && (from.Deadline() == 0 || to.Deadline() < from.Deadline())
}

// continued returns the origin after a write at s that builds on the key's entry, or else
// begins a counter or a set.
func (o *Outbox) continued(d *proto.Proposal, s mirror.Stamp, builds bool, now clock.Time) mirror.Origin {
	if builds && mirrored(d.Old) {
		origin := o.stateOf(d.Old).Origin
		if origin.Latest = s; d.New != nil && (d.New.Deadline() != d.Old.Deadline() || d.New.Tags() != d.Old.Tags()) {
			origin.Timed = s
		}
		return origin
	}
	// With no base of its own it adds to what other regions begin at the same time.
	origin := mirror.Origin{Latest: s, Timed: s, Counted: counts(d)}
	if before := o.current(d.Key, d.Old, now).Latest; before != (mirror.Stamp{}) {
		origin.Base = before.Next()
	}
	if !origin.Counted {
		origin.Born = s
	}
	return origin
}

func withStamp(d *proto.Proposal, s mirror.Stamp) *store.Entry {
	if len(d.New.Origin()) != mirror.StampSize {
		return remake(d.New, d.New.Root(), new(mirror.Written(s)), d.Boxed)
	}
	var buf [mirror.StampSize]byte
	d.New.SetOrigin(proto.View(s.Append(buf[:0])))
	return d.New
}

// remake returns an entry like en, with another tree, and another origin or none.
func remake(en *store.Entry, root tree.Root, origin *mirror.Origin, boxed bool) *store.Entry {
	return entryOf(en.Key(), &mirror.State{Kind: en.Kind(), Value: en.Value(), Attrs: en.Attrs()}, root, origin, boxed)
}

func entryOf(key string, s *mirror.State, root tree.Root, origin *mirror.Origin, boxed bool) *store.Entry {
	var buf [128]byte
	a := s.Attrs
	if a.Origin = ""; origin != nil {
		a.Origin = proto.View(origin.Append(buf[:0]))
	}
	if s.Kind == kind.Plain {
		return a.NewEntry(key, s.Value, boxed)
	}
	return store.NewTree(key, s.Kind, root, a)
}

// dotsOf returns the dots of a member, whose value in a set's tree they are.
func (o *Outbox) dotsOf(set tree.Root, member string) mirror.Dots {
	value, found := set.Get(member)
	if !found {
		return ""
	}
	return dotsIn(value, o.cfg.Self)
}

func dotsIn(value string, self mirror.Region) mirror.Dots {
	if value == "" {
		return mirror.DotOf(mirror.Unstamped(self))
	}
	return mirror.Dots(value)
}

// amendSet gives each member that a request has added a dot, and each that it has removed a tombstone.
func (o *Outbox) amendSet(d *proto.Proposal, now clock.Time) (proto.Outcome, proto.Status) {
	var before, after tree.Root
	var m memo
	builds := mirrored(d.Old) && d.Old.Kind() == kind.Set && (d.Patches != nil || d.Old.Fresh(now))
	if builds || d.Patches != nil && d.Old.Attrs().Absent { // a restore's earlier chunks have their dots
		before = d.Old.Root()
	} else {
		d.Patches = nil
	}
	if !builds {
		m = m.queue(aWholeSet, "", 0)
	}
	if d.New != nil {
		after = d.New.Root()
	}
	s := o.stamp(now)
	origin, dot, editor := o.continued(d, s, builds, now), mirror.DotOf(s), after.Edit()
	for _, member := range touched(before, after, d.Patches) {
		had := o.dotsOf(before, member)
		switch value, kept := after.Get(member); {
		case kept && (value == "" || value != string(had)): // the dots of a copied set mean nothing here
			editor.Put(member, string(had.Union(dot)))
		case !kept && had != "":
			m = m.bury(aMember, member, had, 0)
		default:
			continue
		}
		if builds {
			m = m.queue(aMember, member, 0)
		}
		if len(m) > proto.MaxMemo || editor.Logged() > 2*proto.MaxMemo {
			return proto.Outcome{}, proto.TooManyMembers
		}
	}
	if d.New == nil {
		return proto.Outcome{Memo: m.buryKey(origin.Base, 0).text()}, proto.OK
	}
	root, patch := editor.Commit()
	return proto.Outcome{Entry: remake(d.New, root, &origin, d.Boxed), Patch: patch, Memo: m.queue(aKey, "", 0).text()}, proto.OK
}

// amendChunk gives dots to the members that a restore adds to a set which is not yet whole,
// so that its last chunk has no more to log than the others. The first deletes the key everywhere.
func (o *Outbox) amendChunk(d *proto.Proposal, now clock.Time) proto.Outcome {
	var before tree.Root
	var m memo
	s, editor := o.stamp(now), d.New.Root().Edit()
	if d.Patches == nil {
		m, s = m.buryKey(s, 0).queue(aKey, "", 0), s.Next().Next() // past the base that the set will get
	} else {
		before = d.Old.Root()
	}
	dot := string(mirror.DotOf(s))
	for _, member := range touched(before, d.New.Root(), d.Patches) {
		editor.Put(member, dot)
	}
	root, patch := editor.Commit()
	return proto.Outcome{Entry: remake(d.New, root, new(mirror.Written(s)), d.Boxed), Patch: patch, Memo: m.text()}
}

// touched returns at least the members in which two trees differ.
func touched(before, after tree.Root, patches []tree.Patch) (members []string) {
	named := patches != nil
	for i := 0; named && i < len(patches); i++ {
		members, named = patches[i].Keys(members)
	}
	if named {
		return members
	}
	members = members[:0]
	for it := range after.Ascend(0, after.Len()) {
		members = append(members, it.Key)
	}
	for it := range before.Ascend(0, before.Len()) {
		if _, kept := after.Get(it.Key); !kept {
			members = append(members, it.Key)
		}
	}
	return members
}
