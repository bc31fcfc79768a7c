package replicate

import (
	"slices"
	"strings"
)

// Journal remembers which keys have changed since the offsets at which copies
// fell out of reach. When two histories meet, those keys become misses. It
// keeps fingerprints, so it may name a key too many but never one too few.
//
// The zero value has no marks, and records nothing.
type Journal struct {
	// spans are ordered by from. Every change after spans[i].from is in
	// spans[i] or in a later one.
	spans []span
	// The newest changes wait here, where a write finds them in the processor's cache.
	fresh   [14]Fingerprint
	waiting int
}

type span struct {
	from Offset
	set  ChangeSet
}

const (
	maxSpans    = 4
	maxPrefixes = 64
)

// Mark starts a record at from. since lists the changes already made after it.
func (j *Journal) Mark(from Offset, since Changes) {
	j.flush()
	i := slices.IndexFunc(j.spans, func(s span) bool { return s.from >= from })
	if i < 0 {
		i = len(j.spans)
	}
	if i == len(j.spans) || j.spans[i].from != from {
		j.spans = slices.Insert(j.spans, i, span{from: from})
	}
	j.spans[i].set.Add(since)
	if len(j.spans) > maxSpans {
		j.spans[0].set.Add(j.spans[1].set.list())
		j.spans = slices.Delete(j.spans, 1, 2)
	}
}

// Active reports whether there is a mark, and so a reason to record changes.
func (j *Journal) Active() bool { return len(j.spans) > 0 }

// Record notes a change to one key.
func (j *Journal) Record(key Fingerprint) {
	if !j.Active() {
		return
	}
	j.fresh[j.waiting] = key
	if j.waiting++; j.waiting == len(j.fresh) {
		j.flush()
	}
}

func (j *Journal) flush() {
	for _, key := range j.fresh[:j.waiting] {
		j.spans[len(j.spans)-1].set.addKey(key)
	}
	j.waiting = 0
}

// RecordAll notes many changes.
func (j *Journal) RecordAll(c Changes) {
	if j.Active() {
		j.spans[len(j.spans)-1].set.Add(c)
	}
}

// Since returns the changes made after the newest mark at or before offset,
// and that mark. It returns false if the journal does not reach back so far.
func (j *Journal) Since(offset Offset) (c Changes, mark Offset, ok bool) {
	j.flush()
	for i, s := range slices.Backward(j.spans) {
		if s.from > offset {
			continue
		}
		var all ChangeSet
		for ; i < len(j.spans); i++ {
			all.Add(j.spans[i].set.list())
		}
		return all.list(), s.from, true
	}
	return Changes{}, 0, false
}

// Marks returns the journal's content. Giving each to [Journal.Mark] rebuilds it.
func (j *Journal) Marks() []Mark {
	j.flush()
	marks := make([]Mark, len(j.spans))
	for i := range j.spans {
		marks[i] = Mark{From: j.spans[i].from, Changes: j.spans[i].set.list()}
	}
	return marks
}

// Size returns about how many keys are recorded, a prefix counting by its length.
// The newest, which may be half of them, are left out.
func (j *Journal) Size() int {
	n := 0
	for _, s := range j.spans {
		n += s.set.sorted
		for _, p := range s.set.prefixes {
			n += 2 + len(p.Text)/16
		}
	}
	return n
}

// Depth returns the number of marks.
func (j *Journal) Depth() int { return len(j.spans) }

// ForgetOldest drops the oldest mark and the changes that only it needed.
func (j *Journal) ForgetOldest() {
	j.flush()
	if j.Active() {
		j.spans = slices.Delete(j.spans, 0, 1)
	}
}

// Mark is a point in the log, with changes made after it.
type Mark struct {
	From    Offset  `msgpack:"From"`
	Changes Changes `msgpack:"Changes"`
}

// Changes lists what was written or deleted, in a form that can be sent.
type Changes struct {
	Keys     []Fingerprint `msgpack:"Keys"`
	Prefixes []Prefix      `msgpack:"Prefixes"`
	All      bool          `msgpack:"All"` // too much changed to tell what
}

// Prefix stands for every key of a cache that starts with Text.
type Prefix struct {
	Cache uint64 `msgpack:"Cache"`
	Text  string `msgpack:"Text"`
}

// Fingerprint stands for a key. It is part of the wire and disk formats.
type Fingerprint uint32

// FingerprintOf returns the FNV-1a hash of key, seeded with the cache's id and
// folded in half.
func FingerprintOf(cache uint64, key string) Fingerprint {
	h := cache
	for i := range len(key) {
		h = (h ^ uint64(key[i])) * 1099511628211
	}
	return Fingerprint(h ^ h>>32)
}

// ChangeSet is a union of [Changes] that can be searched. The zero value is empty.
type ChangeSet struct {
	// keys is sorted and free of repeats up to sorted. New ones are appended, which
	// costs a write less than a table would, and are sorted in now and then.
	keys     []Fingerprint
	sorted   int
	prefixes []Prefix
	all      bool
}

// Add unites c with the set.
func (s *ChangeSet) Add(c Changes) {
	for _, key := range c.Keys {
		s.addKey(key)
	}
	for _, p := range c.Prefixes {
		if !s.all && !slices.Contains(s.prefixes, p) {
			s.prefixes = append(s.prefixes, p)
			s.all = len(s.prefixes) > maxPrefixes
		}
	}
	if c.All || s.all {
		*s = ChangeSet{all: true}
	}
}

// Has reports whether the key may have changed.
func (s *ChangeSet) Has(cache uint64, key string) bool {
	s.tidy()
	if _, ok := slices.BinarySearch(s.keys, FingerprintOf(cache, key)); ok || s.all {
		return true
	}
	return slices.ContainsFunc(s.prefixes, func(p Prefix) bool {
		return p.Cache == cache && strings.HasPrefix(key, p.Text)
	})
}

func (s *ChangeSet) addKey(key Fingerprint) {
	if s.all {
		return
	}
	if s.keys = append(s.keys, key); len(s.keys) > 2*s.sorted+16 {
		s.tidy()
	}
}

func (s *ChangeSet) tidy() {
	if s.sorted < len(s.keys) {
		slices.Sort(s.keys)
		s.keys = slices.Compact(s.keys)
		s.sorted = len(s.keys)
	}
}

func (s *ChangeSet) list() Changes {
	s.tidy()
	return Changes{Keys: slices.Clone(s.keys), Prefixes: slices.Clone(s.prefixes), All: s.all}
}
