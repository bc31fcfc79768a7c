package store

import (
	"unsafe"

	"github.com/shoalcache/shoal/internal/prefetch"
)

// Intent says what will be done with memory that is fetched ahead.
type Intent bool

// The intents.
const (
	ToRead    Intent = false
	ToReplace Intent = true
)

// Prefetch starts to fetch key's place in the index. It takes no lock.
func (s *Store) Prefetch(p Part, key string, intent Intent) {
	hash := s.hash(key)
	switch g := s.leaf(p, hash); {
	case g == nil:
	case intent == ToReplace:
		prefetch.ToWrite(g.control(g.home(hash)))
	case g.groups == nil:
		prefetch.Struct(&g.rows[g.home(hash)])
	default:
		prefetch.Struct(&g.groups[g.home(hash)])
	}
}

// PrefetchEntry starts to fetch key's entry, a while after [Store.Prefetch].
func (s *Store) PrefetchEntry(p Part, key string, intent Intent) {
	hash := s.hash(key)
	g := s.leaf(p, hash)
	if g == nil {
		return
	}
	i := g.home(hash)
	m := matches(g.control(i).Load(), tagOf(hash))
	if m == 0 {
		return
	}
	if e := g.entry(i, firstSlot(m)); e != nil && intent == ToReplace {
		prefetch.ToWrite(e)
		prefetch.Bytes(unsafe.Pointer(e), 64)
	} else {
		prefetch.Bytes(unsafe.Pointer(e), 128)
	}
}

// PrefetchAccounts starts to fetch what a write to p must update.
func (s *Store) PrefetchAccounts(p Part) { prefetch.Struct(s.tables[p].Load()) }
