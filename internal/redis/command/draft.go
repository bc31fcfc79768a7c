package command

import (
	"math/rand/v2"
	"time"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

const (
	maxDraft  = 40 << 20 // bytes that one transaction may write and publish
	perChange = 64

	errDraftTooLarge Error = "ERR one transaction or script may write 40 MiB in all; split it"
)

// Draft is a [DB] that loads each key once, and keeps the changes for its owner to commit.
// With no Load, and ever later times, it is a whole database in memory.
type Draft struct {
	Time int64                    // in Unix milliseconds
	Load func(Key) (Entry, error) // an [Error] fails only the command

	Changes  []*Change // one for each key that was touched, in order
	Messages []Message
	Err      error // the first failure, after which nothing may be committed

	ScriptRead bool // a script has called a command that only reads

	byKey map[Key]*Change // once there are many
	bytes int
}

// Change is a key as a [Draft] leaves it.
type Change struct {
	Key
	Entry
	Written  bool   // the content has changed
	Replaced bool   // and does not come from the old by Patch
	Patch    []byte // of its tree
	Retimed  bool   // the deadline is not that of a key which was there
	Events   string // with a space between them
	Counted  bool   // all its writes were increments
	Added    int64  // and this is their sum
}

// Now is part of [DB].
func (d *Draft) Now() int64 { return d.Time }

func (d *Draft) check(err error) {
	if d.Err == nil {
		d.Err = err
	}
	if d.Err != nil {
		panic(Abort{d.Err})
	}
}

func (d *Draft) spend(bytes int) {
	if d.bytes += bytes; d.bytes > maxDraft && d.Load != nil {
		d.check(errDraftTooLarge)
	}
}

func (d *Draft) find(k Key) *Change {
	if d.byKey != nil {
		return d.byKey[k]
	}
	for _, ch := range d.Changes {
		if ch.Key == k {
			return ch
		}
	}
	return nil
}

func (d *Draft) open(k Key) *Change {
	d.check(nil)
	ch := d.find(k)
	if ch == nil {
		ch = &Change{Key: k}
		if d.spend(perChange + len(k.Name)); d.Load != nil {
			var err error
			if ch.Entry, err = d.Load(k); err != nil {
				if reply, ok := err.(Error); ok { //nolint:errorlint // it is never wrapped
					panic(reply)
				}
				d.check(err)
			}
		}
		const few = 8
		if d.Changes = append(d.Changes, ch); len(d.Changes) == few {
			d.byKey = map[Key]*Change{}
		}
		for i := len(d.byKey); d.byKey != nil && i < len(d.Changes); i++ {
			d.byKey[d.Changes[i].Key] = d.Changes[i]
		}
	}
	if d.Load == nil && ch.Deadline != 0 && ch.Deadline < d.Time {
		ch.Entry = Entry{}
	}
	return ch
}

func (d *Draft) note(ch *Change, event string) {
	const most = 1 << 10
	if ch.Events == "" {
		ch.Events = event
	} else if event != "" && len(ch.Events) < most {
		ch.Events += " " + event
	}
}

// Get is part of [DB].
func (d *Draft) Get(k Key) Entry { return d.open(k).Entry }

// Put is part of [DB].
func (d *Draft) Put(k Key, e Entry, event string) {
	ch := d.open(k)
	if !e.Exists() || e.Deadline != 0 && e.Deadline <= d.Time {
		if e.Exists() {
			event = "del"
		}
		if e = (Entry{}); !ch.Exists() {
			event = "" // but it ends a stale value, and voids a load
		}
	}
	ch.Retimed = ch.Retimed || !ch.Exists() || ch.Deadline != e.Deadline
	if ch.Replaced {
		d.spend(-len(ch.Value))
	}
	d.spend(len(e.Value) - len(ch.Patch))
	ch.Counted, ch.Added = e.counts && (ch.Counted || !ch.Written), ch.Added+e.added
	e.counts, e.added = false, 0
	ch.Entry, ch.Written, ch.Replaced, ch.Patch = e, true, true, nil
	d.note(ch, event)
}

// Expire is part of [DB].
func (d *Draft) Expire(k Key, deadline int64, event string) {
	if deadline != 0 && deadline <= d.Time {
		d.Put(k, Entry{}, "del")
		return
	}
	ch := d.open(k)
	ch.Deadline, ch.Retimed = deadline, true
	d.note(ch, event)
}

// Collect is part of [DB].
func (d *Draft) Collect(cache string, names []string, r kind.Request, _ time.Duration, event string) string {
	keys := make([]kind.Key, len(names))
	env := kind.Env{Now: d.Time, Seed: rand.Uint64()}
	for i, name := range names {
		ch := d.open(Key{cache, name})
		env.Readds = env.Readds || ch.Mirrored
		keys[i] = kind.Key{Name: name, Kind: ch.Kind, Root: ch.Root, Value: ch.Value}
	}
	out := datatype.Apply(r, keys, env)
	if out.Wait {
		return ""
	}
	for i := range keys {
		if k := &keys[i]; k.Patch != "" {
			d.patch(d.open(Key{cache, k.Name}), k, k.Events(event, i))
		}
	}
	return out.Reply
}

func (d *Draft) patch(ch *Change, k *kind.Key, event string) {
	if d.note(ch, event); k.Kind == kind.Missing {
		d.Put(ch.Key, Entry{}, "")
		return
	}
	if k.Replaced || !ch.Exists() {
		ch.Deadline, ch.Retimed = 0, true
	}
	if ch.Replaced = ch.Replaced || k.Replaced || ch.Kind != k.Kind; !ch.Replaced && d.Load != nil {
		ch.Patch = append(ch.Patch, k.Patch...)
	}
	d.spend(len(k.Patch))
	ch.Kind, ch.Root, ch.Value, ch.Written, ch.Counted = k.Kind, k.Root, "", true, false
}

// Publish is part of [DB].
func (d *Draft) Publish(m Message) {
	d.check(nil)
	d.spend(perChange + len(m.Channel) + len(m.Text))
	d.Messages = append(d.Messages, m)
}
