package datatype

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// ErrRepeated reports that an [Assembly] was given the same name or ID twice.
var ErrRepeated = errors.New("a field, member, ID or name comes twice")

// Assembly builds a whole collection from its elements, which is far quicker than
// adding them one by one. Only a list's need come in order. It keeps the strings
// that it is given until Finish, after which it may be used again.
type Assembly struct {
	kind  kind.Kind
	items []tree.Item
	size  int64
	err   error
}

// Begin starts a collection of kind k, and drops any that was under way.
func (a *Assembly) Begin(k kind.Kind) {
	if clear(a.items); cap(a.items) > 1<<12 {
		a.items = nil
	}
	*a = Assembly{kind: k, items: a.items[:0]}
}

// Size returns about how many bytes the assembly holds.
func (a *Assembly) Size() int64 { return a.size }

func (a *Assembly) check(ok bool, err error) {
	if !ok && a.err == nil {
		a.err = err
	}
}

func (a *Assembly) put(key, value string) {
	a.check(len(a.items) < tree.MaxLen, ErrWriteTooLarge)
	if a.err == nil {
		a.items, a.size = append(a.items, tree.Item{Key: key, Value: value}), a.size+int64(len(key)+len(value))+8
	}
}

func (a *Assembly) element(s string) string {
	a.check(len(s) <= kind.MaxElement, ErrElementTooLarge)
	return s
}

func (a *Assembly) name(s string) string {
	a.check(len(s) <= MaxName, ErrNameTooLong)
	return s
}

// Add adds an element to a list, or a member to a set.
func (a *Assembly) Add(element string) {
	if a.element(element); a.kind == kind.List {
		a.put(view(binary.AppendVarint(nil, int64(len(a.items)))), element)
	} else {
		a.put(element, "")
	}
}

// AddField adds a field to a hash.
func (a *Assembly) AddField(field, value string) { a.put(a.element(field), a.element(value)) }

// AddScored adds a member to a sorted set.
func (a *Assembly) AddScored(member string, score float64) {
	a.check(!math.IsNaN(score), ErrNaN)
	var buf keyBuffer
	key := strings.Clone(buf.scored(ordered(score), a.element(member)))
	a.put(key, "")
	a.put(byMember+member, key[1:9])
}

// AddEntry adds an entry to a stream. Fields and their values alternate.
func (a *Assembly) AddEntry(id ID, fields []string) {
	size := 0
	for _, s := range fields {
		size += len(a.element(s)) + 2
		a.check(size <= kind.MaxElement+1<<20, ErrElementTooLarge)
	}
	if a.check(len(fields) > 0 && len(fields)%2 == 0, ErrMalformed); a.err == nil {
		a.put(id.key(entryPrefix), view(make(Builder, 0, size+4).Text(fields...)))
	}
}

// StreamState is all of a stream but its entries.
type StreamState struct {
	Last, Deleted ID    // the highest that was ever added, and deleted
	Added         int64 // entries, ever
	First         ID    // of its entries, or zero
	Len           int64
	Groups        []Group
}

// Group is a consumer group of a stream.
type Group struct {
	Name      string
	Last      ID    // delivered
	Read      int64 // entries, or -1 if that is not known
	Consumers []Consumer
	Pending   []Pending // in the order of their IDs
}

// Consumer is a member of a [Group].
type Consumer struct {
	Name string
	Seen int64 // in Unix milliseconds
}

// Pending is an entry that has been delivered, and not acknowledged.
type Pending struct {
	ID          ID
	Consumer    string
	Time, Count int64
}

// ReadUpTo returns the best value for [Group.Read] of a group that kept no count.
func (s StreamState) ReadUpTo(id ID) int64 {
	return counts{header{s.Last, s.Deleted, s.Added}, s.First, s.Len}.upTo(id)
}

// AddState completes a stream.
func (a *Assembly) AddState(s StreamState) {
	a.put(headerKey, view(Builder{}.ID(s.Last).ID(s.Deleted).Int64(s.Added)))
	for _, from := range s.Groups {
		g := group{name: a.name(from.Name)}
		a.put(groupPrefix+g.name, view(Builder{}.ID(from.Last).Int64(max(from.Read, unknown))))
		for _, c := range from.Consumers {
			if a.name(c.Name); a.err == nil {
				a.put(g.consumers()+c.Name, view(Builder{}.Int64(c.Seen)))
			}
		}
		for _, p := range from.Pending {
			if a.err == nil {
				a.put(p.ID.key(g.pending()), view(Builder{}.Int64(p.Time).Int64(p.Count).Text(p.Consumer)))
				a.put(p.ID.key(g.owned(p.Consumer)), "")
			}
		}
	}
}

// Finish returns the collection, which is empty if nothing was added.
func (a *Assembly) Finish() (tree.Root, error) {
	defer a.Begin(kind.Missing)
	if a.kind != kind.List {
		slices.SortFunc(a.items, func(x, y tree.Item) int { return strings.Compare(x.Key, y.Key) })
		for i := 1; i < len(a.items); i++ {
			a.check(a.items[i-1].Key != a.items[i].Key, ErrRepeated)
		}
	}
	if a.err != nil {
		return tree.Root{}, a.err
	}
	var e tree.Editor
	for items := range slices.Chunk(a.items, 512) {
		e.Insert(e.View().Len(), items...)
		e.Commit() // drops the patch
		clear(items)
	}
	return e.View(), nil
}

// BitmapOf returns the bitmap that has the bytes of s.
func BitmapOf(s string) tree.Root {
	var e tree.Editor
	extend(&e, int64(len(s)))
	const step = 1024 * chunkBytes
	for at := 0; at < len(s); at += step {
		writeBytes(&e, int64(at), s[at:min(at+step, len(s))])
		e.Commit() // drops the patch
	}
	return e.View()
}

// SketchOf returns the HyperLogLog of which s is Redis's form, if it is one.
func SketchOf(s string) (_ tree.Root, ok bool) {
	if !strings.HasPrefix(s, denseHeader[:4]) {
		return tree.Root{}, false
	}
	defer func() { ok = recover() == nil }()
	var e tree.Editor
	unmarshalRegisters(s).store(&e)
	return e.View(), true
}
