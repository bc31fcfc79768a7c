package proto

import (
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// Any node can work on the keys of one slot, whatever code their owner has: it fetches
// them, and sends its changes back on condition that they are still the same.

// DraftFunction is the reserved function, which every node has, that takes a [DraftRequest].
const DraftFunction = Reserved + "draft"

// MaxFetched is the most bytes of values and collections that one request fetches.
const MaxFetched = kind.MaxReply

// Stamp tells whether a key has changed.
type Stamp struct {
	// Version is the entry's. For a missing key it is the offset of its range's log, if
	// the key is being watched, and otherwise zero.
	Version uint64
	Missing bool
}

// Look says how much of a key is wanted.
type Look uint8

// The flags of a Look.
const (
	LookContent Look = 1 << iota // its value or its tree
	LookCounted                  // as a caller's read
	LookWatch                    // a stamp that shows whether a missing key has come and gone
)

// KeyState is what a key holds.
type KeyState struct {
	Stamp
	Kind      kind.Kind
	Value     string
	Root      tree.Root
	Deadline  int64 // in Unix milliseconds on the owner, or zero
	Size      int64 // as its cache's budget counts it
	Frequency uint8
}

// KeyWrite is a change to a key. If it neither replaces nor patches, it only sets the deadline.
type KeyWrite struct {
	Key
	Kind     kind.Kind // Missing removes the key
	Replaces bool
	Value    string
	Patch    tree.Patch // from the stored tree, or from nothing if it replaces
	Root     tree.Root  // where Patch leads, if that is known; it does not travel
	Retimes  bool
	Deadline int64
	Event    string // names the change to watchers
	// Counts says that Value is the stored integer plus Added, and Decimal that both are text.
	Counts, Decimal bool
	Added           int64
}

// Unchanged is the condition that a key still has a stamp.
type Unchanged struct {
	Key
	Stamp
}

// DraftRequest is applied if its conditions hold, and then its fetches are answered.
type DraftRequest struct {
	Conditions []Unchanged
	Writes     []KeyWrite
	Look       Look
	Fetches    []Key
}

// DraftReply answers a DraftRequest.
type DraftReply struct {
	Failed int   // one more than the index of a condition that did not hold
	Now    int64 // in Unix milliseconds
	States []KeyState
}

func (s Stamp) append(b []byte) []byte { return append(appendUvarint(b, s.Version), bit(s.Missing, 1)) }
func (r *Reader) stamp() Stamp         { return Stamp{r.uvarint(), r.u8() != 0} }

// AppendConditions encodes a list of conditions.
func AppendConditions(b []byte, list []Unchanged) []byte {
	b = appendUvarint(b, len(list))
	for _, c := range list {
		b = c.append(c.Append(b))
	}
	return b
}

// Conditions reads a list of conditions.
func (r *Reader) Conditions() (list []Unchanged) {
	for n := r.upTo(2 * MaxCallKeys); len(list) < n && !r.bad; {
		list = append(list, Unchanged{r.Key(), r.stamp()})
	}
	return list
}

// Encode gives the function's argument.
func (q *DraftRequest) Encode() string {
	b := appendUvarint(AppendConditions(nil, q.Conditions), len(q.Writes))
	for i := range q.Writes {
		w := &q.Writes[i]
		b = appendVarint(append(w.Append(b), byte(w.Kind), bit(w.Replaces, 1)|bit(w.Retimes, 2)|bit(w.Counts, 4)|bit(w.Decimal, 8)), w.Deadline)
		if w.Counts {
			b = appendVarint(b, w.Added)
		}
		b = appendText(appendText(appendText(b, w.Event), w.Value), string(w.Patch))
	}
	b = append(b, byte(q.Look))
	for _, k := range q.Fetches {
		b = k.Append(b)
	}
	return View(b)
}

// DecodeDraftRequest undoes [DraftRequest.Encode].
func DecodeDraftRequest(arg string) (q DraftRequest, ok bool) {
	in := readerOf(arg)
	q.Conditions = in.Conditions()
	for n := in.upTo(MaxCallKeys); len(q.Writes) < n && !in.bad; {
		w := KeyWrite{Key: in.Key(), Kind: kind.Kind(in.upTo(int(kind.HyperLogLog)))}
		flags := in.u8()
		w.Replaces, w.Retimes, w.Deadline = flags&1 != 0, flags&2 != 0, in.varint()
		if w.Counts, w.Decimal = flags&4 != 0, flags&8 != 0; w.Counts {
			w.Added = in.varint()
		}
		w.Event, w.Value, w.Patch = in.key(), in.value(), tree.Patch(in.text(kind.MaxWrite))
		q.Writes = append(q.Writes, w)
	}
	for q.Look = Look(in.u8()); in.More() && len(q.Fetches) < MaxCallKeys; {
		q.Fetches = append(q.Fetches, in.Key())
	}
	return q, !in.bad && !in.More()
}

// Encode gives the function's result. It reports false if that would be over MaxFetched.
func (a *DraftReply) Encode() (string, bool) {
	b := appendVarint(appendUvarint(nil, a.Failed), a.Now)
	for i := range a.States {
		s := &a.States[i]
		if int64(len(b)+len(s.Value))+s.Root.Size() > MaxFetched {
			return "", false
		}
		var items []byte
		if s.Root.Len() > 0 {
			items, _ = s.Root.AppendChunk(nil, 0, 2*MaxFetched)
		}
		b = appendVarint(appendVarint(append(s.append(b), byte(s.Kind), s.Frequency), s.Deadline), s.Size)
		b = appendText(appendText(b, s.Value), View(items))
	}
	return View(b), true
}

// DecodeDraftReply undoes [DraftReply.Encode].
func DecodeDraftReply(result string) (a DraftReply, ok bool) {
	in := readerOf(result)
	for a.Failed, a.Now = in.upTo(2*MaxCallKeys), in.varint(); in.More(); {
		s := KeyState{Stamp: in.stamp(), Kind: kind.Kind(in.u8()), Frequency: in.u8(), Deadline: in.varint(), Size: in.varint(), Value: in.value()}
		var err error
		if s.Root, err = s.Root.Apply(tree.Patch(in.text(2 * MaxFetched))); err != nil {
			in.fail()
		}
		a.States = append(a.States, s)
	}
	return a, !in.bad
}
