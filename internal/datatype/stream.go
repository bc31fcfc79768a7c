package datatype

import (
	"cmp"
	"math"
	"math/bits"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A stream has these items, and so outlives its last entry:
//
//	'a' → last ID, highest deleted ID, entries ever added
//	'c' group consumer → when it was last seen
//	'g' group → last ID delivered, entries read or -1
//	'p' group ID → when it was delivered, how often, and the consumer
//	'q' group consumer ID → nothing: each consumer's share of 'p'
//	'x' ID → its fields and values
//
// A name follows its length unless it ends the key. Values are encoded as arguments are.
const (
	headerKey      = "a"
	consumerPrefix = "c"
	groupPrefix    = "g"
	pendingPrefix  = "p"
	ownedPrefix    = "q"
	entryPrefix    = "x"
)

// ID identifies an entry of a stream.
type ID struct{ Time, Seq uint64 }

// MaxID returns the highest ID.
func MaxID() ID { return ID{math.MaxUint64, math.MaxUint64} }

// Compare orders IDs.
func (id ID) Compare(other ID) int {
	return cmp.Or(cmp.Compare(id.Time, other.Time), cmp.Compare(id.Seq, other.Seq))
}

func (id ID) less(other ID) bool { return id.Compare(other) < 0 }

// key appends id to prefix. Each number is its length and its bytes, highest first,
// which is short and sorts as the numbers do.
func (id ID) key(prefix string) string {
	b := append(make([]byte, 0, len(prefix)+18), prefix...)
	for _, v := range [...]uint64{id.Time, id.Seq} {
		n := (bits.Len64(v) + 7) / 8
		for b = append(b, byte(n)); n > 0; n-- {
			b = append(b, byte(v>>(8*(n-1))))
		}
	}
	return view(b)
}

func idOf(it tree.Item, prefix string) ID {
	var parts [2]uint64
	key := it.Key[len(prefix):]
	for i := range parts {
		for _, b := range []byte(key[1 : 1+key[0]]) {
			parts[i] = parts[i]<<8 | uint64(b)
		}
		key = key[1+key[0]:]
	}
	return ID{parts[0], parts[1]}
}

type stream struct{ tree.Root }

func (c *call) stream(i int) stream { return stream{c.read(i, kind.Stream)} }

// header is what a stream remembers of entries that may be gone.
type header struct {
	last, deleted ID
	added         int64
}

func (s stream) header() header {
	value, _ := s.Get(headerKey)
	r := Read(value)
	return header{r.ID(), r.ID(), r.Int64()}
}

func (h header) store(e *edit) {
	e.Put(headerKey, view(make(Builder, 0, 48).ID(h.last).ID(h.deleted).Int64(h.added)))
}

// from returns the index of the first key that is not below key.
func (s stream) from(key string) int {
	index, _ := s.Rank(key)
	return index
}

// after returns the index of the first key that is above key.
func (s stream) after(key string) int {
	index, found := s.Rank(key)
	if found {
		index++
	}
	return index
}

// under returns the indexes of the keys that start with prefix.
func (s stream) under(prefix string) (from, to int) {
	end := []byte(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return s.from(prefix), s.from(view(end))
}

func (s stream) count(prefix string) int {
	from, to := s.under(prefix)
	return to - from
}

// Entries come last, so they end at Len.
func (s stream) len() int { return s.Len() - s.from(entryPrefix) }

// entry writes one whose value is stored, or "" if it has been deleted.
func (w *writer) entry(id ID, value string) {
	w.array(func() {
		w.id(id)
		if value == "" {
			w.nil()
			return
		}
		w.array(func() {
			for r := Read(value); r.More(); {
				w.text(r.Text())
			}
		})
	})
}

func (w *writer) entryOf(it tree.Item) { w.entry(idOf(it, entryPrefix), it.Value) }

// entries writes an array of up to limit of those at some indexes.
func (w *writer) entries(s stream, from, to int, descending bool, limit int) {
	w.array(func() {
		s.Walk(from, to, descending, func(it tree.Item) bool {
			if limit--; limit >= 0 {
				w.entryOf(it)
			}
			return limit > 0
		})
	})
}

// newID takes an ID, its time alone, or nil.
func (c *call) newID(last ID) (id ID, err Error) {
	switch {
	case c.args.Peek() == TagID:
		id = c.args.ID()
	case c.args.Nil():
		id.Time = max(uint64(max(c.env.Now, 0)), last.Time)
		if id.Time == last.Time {
			if id.Seq = last.Seq + 1; id.Seq == 0 {
				id.Time++
			}
		}
	default:
		if id.Time = uint64(c.args.Int64()); id.Time == last.Time {
			id.Seq = last.Seq + 1
		}
	}
	if last == MaxID() {
		return id, ErrIDsExhausted
	}
	if !last.less(id) {
		return id, ErrIDTooSmall
	}
	return id, 0
}

// trim says which of a stream's oldest entries to remove.
type trim struct {
	length, limit int
	lowest        ID
	roughly       bool
}

func (c *call) trim() trim {
	t := trim{length: tree.MaxLen}
	if c.args.Nil() {
		return t
	}
	if c.args.Peek() == TagID {
		t.lowest = c.args.ID()
	} else {
		t.length = c.limit()
	}
	t.roughly, t.limit = c.args.Bool(), c.limit()
	return t
}

func (t trim) apply(e *edit) int {
	if t.limit == 0 {
		return 0
	}
	s := stream{e.View()}
	first := s.from(entryPrefix)
	length := s.Len() - first
	count := min(max(length-t.length, s.from(t.lowest.key(entryPrefix))-first), t.limit)
	if t.roughly && count < length { // Redis drops whole nodes, of 100 by default
		var gone int // from the first
		if length > 100 {
			gone = int(max(s.header().added-int64(length), 0) % 100)
		}
		count = max(count-(gone+count)%100, 0)
	}
	return e.Cut(first, first+count)
}

func streamAdd(c *call) {
	e, onlyExisting := c.edit(0, kind.Stream), c.args.Bool()
	h := stream{e.View()}.header()
	id, err := c.newID(h.last)
	t := c.trim()
	fields := c.args.rest
	for more := true; more; more = c.args.More() {
		c.element()
		c.element()
	}
	require(len(fields) <= kind.MaxElement+1<<20, ErrElementTooLarge)
	if onlyExisting && e.View().Len() == 0 {
		c.out.nil()
		return
	}
	require(err == 0, err)
	h.last, h.added = id, h.added+1
	h.store(e)
	e.Put(id.key(entryPrefix), fields)
	e.besides = t.apply(e) > 0
	c.out.id(id)
}

func streamTrim(c *call) { c.out.int(c.trim().apply(c.edit(0, kind.Stream))) }

func streamRemove(c *call) {
	e, removed := c.edit(0, kind.Stream), 0
	h := stream{e.View()}.header()
	for c.args.More() {
		if id := c.args.ID(); e.Delete(id.key(entryPrefix)) {
			if removed++; h.deleted.less(id) {
				h.deleted = id
			}
		}
	}
	if removed > 0 {
		h.store(e)
	}
	c.out.int(removed)
}

func streamRange(c *call) {
	s, descending := c.stream(0), c.args.Bool()
	c.out.entries(s, s.from(c.args.ID().key(entryPrefix)), s.after(c.args.ID().key(entryPrefix)), descending, c.limit())
}

func streamRead(c *call) {
	limit := c.limit()
	c.out.array(func() {
		for i := range c.keys {
			var s stream
			if !c.displaced(i, kind.Stream) {
				s = c.stream(i)
			}
			if from := s.after(c.args.ID().key(entryPrefix)); from < s.Len() {
				c.out.array(func() {
					c.out.int(i)
					c.out.entries(s, from, s.Len(), false, limit)
				})
			}
		}
		c.empty = c.out.values == 0
	})
}

func streamScan(c *call) {
	s := c.stream(0)
	c.scan(s.Root, entryPrefix, s.Len(), c.out.entryOf)
}

func streamSetID(c *call) {
	s := c.stream(0)
	require(s.Len() > 0, ErrNoKey)
	h := s.header()
	h.last = c.args.ID()
	require(s.after(h.last.key(entryPrefix)) == s.Len(), ErrIDTooSmall)
	if !c.args.Nil() {
		h.added = c.args.Int64()
		require(h.added >= int64(s.len()), ErrStreamCounters)
	}
	if !c.args.Nil() {
		deleted := c.args.ID()
		require(!h.last.less(deleted), ErrStreamCounters)
		h.deleted = cmp.Or(deleted, h.deleted)
	}
	h.store(c.edit(0, kind.Stream))
	c.out.nil()
}

func streamInfo(c *call) {
	s := c.stream(0)
	require(s.Len() > 0, ErrNoKey)
	h, length := s.header(), s.len()
	c.out.array(func() {
		c.out.int(length)
		c.out.id(h.last)
		c.out.id(h.deleted)
		c.out.int64(h.added)
		c.out.int(s.count(groupPrefix))
		for _, index := range []int{s.Len() - length, s.Len() - 1} {
			if length > 0 {
				c.out.entryOf(s.At(index))
			} else {
				c.out.nil()
			}
		}
	})
}
