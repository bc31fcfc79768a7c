package store

import (
	"unsafe"

	"github.com/shoalcache/shoal/internal/prefetch"
)

// Prefetch starts to fetch key's place in the index. It takes no lock.
func (s *Store) Prefetch(p Part, key string) {
	hash := s.hash(key)
	if g := s.leaf(p, hash); g != nil {
		prefetch.Struct(&g.groups[g.home(hash)])
	}
}

// PrefetchEntry starts to fetch key's entry, a while after [Store.Prefetch].
func (s *Store) PrefetchEntry(p Part, key string) {
	hash := s.hash(key)
	if g := s.leaf(p, hash); g != nil {
		grp := &g.groups[g.home(hash)]
		if m := matches(grp.control.Load(), tagOf(hash)); m != 0 {
			prefetch.Bytes(unsafe.Pointer(grp.slots[firstSlot(m)].Load()), 128)
		}
	}
}

// PrefetchAccounts starts to fetch what a write to p must update.
func (s *Store) PrefetchAccounts(p Part) { prefetch.Struct(s.tables[p].Load()) }
