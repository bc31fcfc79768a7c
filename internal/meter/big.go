package meter

import (
	"cmp"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/stats"
)

// bigTracked is more than are shown, so that the list outlasts some deletes.
const bigTracked = 24

// bigKeys keeps the keys with the largest sizes offered to it. It hears nothing
// of a key that shrinks or goes, so a size is only a bound until it is rechecked.
type bigKeys struct {
	floor atomic.Int64 // the least of sizes
	seed  maphash.Seed

	// Written under mu and read without it. A free place has size 0.
	hashes [bigTracked]atomic.Uint64
	sizes  [bigTracked]atomic.Int64

	mu   sync.Mutex
	keys [bigTracked]string // whole, since recheck looks them up
}

func (b *bigKeys) init() { b.seed = maphash.MakeSeed() }

func (b *bigKeys) offer(key string, size int64) {
	// In a cache of a few keys every write passes the floor, and must not queue
	// for the lock.
	hash := maphash.String(b.seed, key)
	if i := b.find(hash); i >= 0 && size <= b.sizes[i].Load() {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	i := b.find(hash)
	if i < 0 {
		if i = b.smallest(); size <= b.sizes[i].Load() {
			return
		}
		b.keys[i] = strings.Clone(key)
		b.hashes[i].Store(hash)
	}
	b.sizes[i].Store(size)
	b.floor.Store(b.sizes[b.smallest()].Load())
}

func (b *bigKeys) find(hash uint64) int {
	for i := range b.hashes {
		if b.hashes[i].Load() == hash {
			return i
		}
	}
	return -1
}

func (b *bigKeys) smallest() int {
	least := 0
	for i := range b.sizes {
		if b.sizes[i].Load() < b.sizes[least].Load() {
			least = i
		}
	}
	return least
}

func (b *bigKeys) recheck(size func(key string) (int, bool)) {
	for _, k := range b.list() {
		key := string(k.Key)
		if n, ok := size(key); ok && n == k.Bytes {
			continue
		}
		// A write since that look may have found the key still listed and left
		// no trace, so look again once the key is off the list.
		b.forget(key)
		if n, ok := size(key); ok {
			b.offer(key, int64(n))
		}
	}
}

func (b *bigKeys) forget(key string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.find(maphash.String(b.seed, key)); i >= 0 {
		b.keys[i] = ""
		b.hashes[i].Store(0)
		b.sizes[i].Store(0)
		b.floor.Store(0)
	}
}

// list returns every tracked key, whole.
func (b *bigKeys) list() []stats.BigKey {
	b.mu.Lock()
	defer b.mu.Unlock()
	var keys []stats.BigKey
	for i, key := range b.keys {
		if size := b.sizes[i].Load(); size > 0 {
			keys = append(keys, stats.BigKey{Key: stats.Key(key), Bytes: int(size)})
		}
	}
	return keys
}

// top returns the largest keys, largest first.
func (b *bigKeys) top() []stats.BigKey {
	keys := b.list()
	slices.SortFunc(keys, func(a, b stats.BigKey) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Key, b.Key))
	})
	keys = slices.Clone(keys[:min(len(keys), keysShown)])
	for i := range keys {
		keys[i].Key, keys[i].Truncated, keys[i].Digest = Shown(string(keys[i].Key))
	}
	return keys
}
