package outbox

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

// This file says what a change from another region does to a key. Like local.go it leaves
// the outbox to the memo.

// Import is a change from another region, and what is known of its cache here.
type Import struct {
	mirror.Change
	From  mirror.Region
	Mode  proto.Mode // here, which may not be the sender's
	Boxed bool
	Unfit bool // what it leads to has no room
}

// Sweeps reports whether the change is for any number of keys.
func (in *Import) Sweeps() bool { return in.Op != mirror.Remove && in.Op != mirror.Merge }

// Begin returns the note with which a sweep begins, if any, and whether it has entries to look for.
func (o *Outbox) Begin(in *Import, now clock.Time) (note string, needed bool) {
	switch s := aPrefix; {
	case in.Op == mirror.Flush:
		return "", in.Mode == proto.Mirror || o.filledAt <= now-clock.Time(in.Age)
	case in.Op == mirror.Drop || in.Mode != proto.Mirror:
	case in.Op == mirror.DeleteTag:
		s = aTag
		fallthrough
	default:
		if in.Base.After(o.tombstones.stamp(s, in.Key)) {
			note = proto.NoteMemo(in.Key, memo(nil).bury(s, "", mirror.DotOf(in.Base), 0).queue(s, "", in.From).text())
		}
	}
	return note, true
}

// Decide returns what an import does to a key whose entry is old or nil.
func (o *Outbox) Decide(in *Import, old *store.Entry, now clock.Time) proto.Outcome {
	keep := proto.Outcome{Keep: true}
	switch {
	case in.Sweeps() && (old == nil || !in.selects(old)):
		return keep
	case in.Mode != proto.Mirror:
		return proto.Outcome{Memo: Quiet}
	case in.Op == mirror.Merge && !in.Unfit:
		return o.merge(in, in.Key, in.State, old, now)
	case in.Op == mirror.Merge:
		return proto.Outcome{Memo: o.removed(old, now).buryKey(in.Base, 0).text()}
	case in.Base != (mirror.Stamp{}) && mirrored(old):
		switch s := o.stateOf(old); {
		case !in.Base.After(s.Base):
			return keep
		case in.Op != mirror.Drop && s.Latest.After(in.Base):
			return o.merge(in, proto.Key{Cache: in.Key.Cache, Name: old.Key()}, mirror.Tombstone(in.Base), old, now)
		}
	}
	return proto.Outcome{Memo: o.removed(old, now).text()}
}

func (in *Import) selects(en *store.Entry) bool {
	if in.Op == mirror.DeleteTag {
		return en.Tags().Has(in.Key.Name)
	}
	return strings.HasPrefix(en.Key(), in.Key.Name)
}

// merge joins theirs to a key's state. Whatever is news here is queued for the regions
// other than its sender, and the sender hears back if it is behind. So all come to agree
// even if one has evicted the key, or can reach only some of the others.
func (o *Outbox) merge(in *Import, key proto.Key, theirs mirror.State, old *store.Entry, now clock.Time) proto.Outcome {
	rules, ours := o.cfg.Rules, o.current(key, old, now)
	if cover := o.tombstones.cover(key, theirs.Attrs.Tags); theirs.Kind != kind.Missing && cover.After(theirs.Base) {
		if cover.After(theirs.Latest) { // a later value here may lack the tag
			cover = theirs.Latest.Next()
		}
		theirs = rules.Since(theirs, cover)
	}
	merged := rules.Merge(ours, theirs)
	changed := !merged.Same(&ours)
	behind := !merged.Same(&theirs) && (theirs.Kind != kind.Missing || theirs.Base != merged.Base) && !in.Sweeps()

	var m memo
	var root tree.Root
	var patch tree.Patch
	if merged.Kind != kind.Plain {
		if ours.Kind == kind.Set && merged.Kind == kind.Set {
			root = old.Root()
		}
		began := root.Len() == 0
		root, patch, m = o.mergeMembers(in, key, root, ours.Base, &merged)
		switch {
		case root.Len() == 0:
			merged, patch = mirror.Tombstone(merged.Base), ""
			changed = !merged.Same(&ours)
		case began && !in.Whole && int64(root.Len()) < in.Len:
			merged.Born, behind = o.stamp(now), true
		case theirs.Kind != kind.Set:
		case theirs.Born.After(merged.Born):
			m = m.queue(aWholeSet, "", 0)
		case in.Whole && theirs.Born != merged.Born:
			merged.Born, changed = theirs.Born, true
		}
	}
	if behind {
		m = m.queue(aKey, "", 0)
	} else if changed {
		m = m.queue(aKey, "", in.From)
	}
	renewed := in.Renewed && merged.Timed == theirs.Timed && merged.Attrs.Deadline != 0 && theirs.Attrs.Deadline > merged.Attrs.Deadline
	switch {
	case !changed && !renewed && patch == "":
		return proto.Outcome{Keep: true, Memo: proto.View(m)}
	case merged.Kind == kind.Missing:
		return proto.Outcome{Memo: m.buryKey(merged.Base, 0).text()}
	case renewed:
		merged.Attrs.Deadline = theirs.Attrs.Deadline
	}
	return proto.Outcome{
		Entry: entryOf(key.Name, &merged, root, &merged.Origin, in.Boxed), Patch: patch, Memo: m.text(),
		Retimed: patch == "" && merged.Kind == ours.Kind && merged.Base == ours.Base && merged.Value == ours.Value,
	}
}

// mergeMembers applies an import's members to a set whose base was the given one.
func (o *Outbox) mergeMembers(in *Import, key proto.Key, set tree.Root, was mirror.Stamp, merged *mirror.State) (_ tree.Root, _ tree.Patch, m memo) {
	editor := set.Edit()
	if set.Len() == 0 {
		editor.Reset()
	}
	put := func(member string, dots mirror.Dots) {
		if dots == "" {
			editor.Delete(member)
		} else {
			editor.Put(member, string(dots))
		}
	}
	if merged.Base != was {
		for it := range set.Ascend(0, set.Len()) {
			if had := dotsIn(it.Value, o.cfg.Self); had.Without("", merged.Base) != had {
				put(it.Key, had.Without("", merged.Base))
			}
		}
	}
	for _, theirs := range in.Members {
		had, buried := o.dotsOf(editor.View(), theirs.Name), o.tombstones.removed(key, theirs.Name)
		removed := buried.Union(theirs.Removed)
		has := had.Union(theirs.Added).Without(removed, merged.Base)
		if merged.Kind != kind.Set {
			has = ""
		}
		if has != had {
			put(theirs.Name, has)
		}
		if removed != buried {
			m = m.bury(aMember, theirs.Name, removed, 0)
		}
		if has != had || removed != buried {
			m = m.queue(aMember, theirs.Name, in.From)
		}
	}
	root, patch := editor.Commit()
	return root, patch, m
}
