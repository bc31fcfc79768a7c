package proto

import (
	"cmp"
	"hash/fnv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/codec"
)

// CacheID names a cache on the wire and on disk: the FNV-1a hash of its name.
type CacheID uint64

// CacheIDOf returns the id of the named cache.
func CacheIDOf(name string) CacheID {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // never fails
	return CacheID(h.Sum64())
}

// Append encodes id.
func (id CacheID) Append(b []byte) []byte { return appendU64(b, uint64(id)) }

// CacheID reads the id of a cache.
func (r *Reader) CacheID() CacheID { return CacheID(r.u64()) }

// Key names one key of one cache. A notice of OpHeat is a run of them.
type Key struct {
	Cache CacheID
	Name  string
}

// Append encodes k.
func (k Key) Append(b []byte) []byte { return appendText(k.Cache.Append(b), k.Name) }

// Clone returns k with a name that points into no message or entry.
func (k Key) Clone() Key { return Key{k.Cache, strings.Clone(k.Name)} }

// Compare orders keys by cache, then by name.
func (k Key) Compare(o Key) int {
	return cmp.Or(cmp.Compare(k.Cache, o.Cache), cmp.Compare(k.Name, o.Name))
}

// Key reads a key with its cache.
func (r *Reader) Key() Key { return Key{r.CacheID(), r.key()} }

// Settings is what a node needs to hold a cache. It travels to members that
// have not declared the cache, and is saved to disk.
type Settings struct {
	Name       string       `msgpack:"Name"`
	MaxBytes   int64        `msgpack:"MaxBytes"`
	MaxEntries int64        `msgpack:"MaxEntries"`
	Policy     evict.Policy `msgpack:"Policy"`
	Form       codec.Form   `msgpack:"Form,omitempty"`
}

// CacheNotice is the body of OpCache.
type CacheNotice struct {
	Settings Settings `msgpack:"Settings"`
	Declared bool     `msgpack:"Declared"` // by the sender itself, which is not just passing them on
	// Lifetimes comes with a declared cache, from version 2 on.
	Lifetimes *Lifetimes `msgpack:"Lifetimes,omitempty"`
}

// Lifetimes is how long a member's callers have their entries live. Other members
// only compare it with their own.
type Lifetimes struct {
	TTL         time.Duration `msgpack:"TTL"`
	StaleFor    time.Duration `msgpack:"StaleFor"`
	NegativeTTL time.Duration `msgpack:"NegativeTTL"`
}
