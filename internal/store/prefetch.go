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
	if grp, _ := s.home(p, key); grp != nil && intent == ToReplace {
		prefetch.ToWrite(grp)
	} else if grp != nil {
		prefetch.Struct(grp)
	}
}

// PrefetchEntry starts to fetch key's entry, a while after [Store.Prefetch].
func (s *Store) PrefetchEntry(p Part, key string, intent Intent) {
	grp, hash := s.home(p, key)
	if grp == nil {
		return
	}
	m := matches(grp.control.Load(), tagOf(hash))
	if m == 0 {
		return
	}
	if e := grp.slots[firstSlot(m)].Load(); e != nil && intent == ToReplace {
		prefetch.ToWrite(&e.word)
		prefetch.Bytes(unsafe.Pointer(e), 64)
	} else {
		prefetch.Bytes(unsafe.Pointer(e), 128)
	}
}

// home returns the group in which a search for key starts, or nil.
func (s *Store) home(p Part, key string) (*group, uint64) {
	hash := s.hash(key)
	if g := s.leaf(p, hash); g != nil {
		return &g.groups[g.home(hash)], hash
	}
	return nil, 0
}

// PrefetchAccounts starts to fetch what a write to p must update.
func (s *Store) PrefetchAccounts(p Part) { prefetch.Struct(s.tables[p].Load()) }
