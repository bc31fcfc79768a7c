package engine

import (
	"fmt"
	"hash/fnv"
	"maps"
	"strings"
	"sync/atomic"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
)

// Reserved starts the names of the caches and functions behind shoal's own
// packages. Declaring one of them twice gives the first declaration.
const Reserved = "shoal."

const (
	// MaxName is the length of the longest name of a cache or function.
	MaxName   = 255
	maxCaches = 1024
)

// cacheID names a cache on the wire and on disk: the FNV-1a hash of its name.
type cacheID uint64

func idOf(name string) cacheID {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name)) // never fails
	return cacheID(h.Sum64())
}

// Settings is what a node needs to hold a cache. It travels to members that
// have not declared the cache, and is saved to disk.
type Settings struct {
	Name       string
	MaxBytes   int64
	MaxEntries int64
	Policy     evict.Policy
}

func (s Settings) limits() store.Limits {
	const maxInt = int64(^uint(0) >> 1)
	return store.Limits{MaxBytes: s.MaxBytes, MaxEntries: int(min(s.MaxEntries, maxInt)), Policy: s.Policy}
}

// Reading says how this node's own callers read a cache.
type Reading struct {
	Near     bool // keep near copies
	Replicas bool // let a local replica answer
	Boxed    bool // entries keep their decoded form
}

// Cache is one cache on one node.
type Cache struct {
	e        *Engine
	store    *store.Store
	meter    *meter.Cache
	id       cacheID
	name     string
	reading  atomic.Pointer[Reading] // nil until this node declares the cache
	settings atomic.Pointer[Settings]
	demand   atomic.Pointer[demand] // nil until a key has been read remotely
	promises promises
	flights  flights
}

// cacheKey names one key of one cache.
type cacheKey struct {
	cache *Cache
	key   string
}

// Declare makes a cache usable on this node. The node may hold entries of it
// already, for members that declared it earlier.
func (e *Engine) Declare(s Settings, r Reading) (*Cache, error) {
	c, err := e.declare(s, r)
	if err == nil {
		c.store.Shrink()
	}
	return c, err
}

func (e *Engine) declare(s Settings, r Reading) (*Cache, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.stopping() {
		return nil, e.running()
	}
	if c := e.cache(idOf(s.Name)); c != nil && c.name == s.Name && c.reading.Load() != nil {
		if c.reserved() {
			return c, nil
		}
		return nil, fmt.Errorf("shoal: cache %q is already declared on this node; share that Cache, or choose another name", s.Name)
	}
	c, err := e.configure(s, true)
	if err == nil {
		c.reading.Store(&r)
	}
	return c, err
}

// cacheNotice tells a peer of a cache.
type cacheNotice struct {
	Settings Settings
	Declared bool // the sender's own settings, not hearsay
}

// adopt takes up a cache that a peer or the disk has told of.
func (e *Engine) adopt(n cacheNotice) error {
	if s := n.Settings; s.MaxBytes <= 0 || s.MaxEntries < 0 || len(s.Name) > MaxName {
		return errMalformed
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	c := e.cache(idOf(n.Settings.Name))
	if c != nil && (c.reading.Load() != nil || !n.Declared || *c.settings.Load() == n.Settings) {
		return nil
	}
	_, err := e.configure(n.Settings, false)
	return err
}

// configure creates or changes a cache. Peers and the disk hear of it before
// anything can be written to it. The caller holds e.mu.
func (e *Engine) configure(s Settings, declared bool) (*Cache, error) {
	caches := maps.Clone(*e.caches.Load())
	id := idOf(s.Name)
	c := caches[id]
	fresh := c == nil
	switch {
	case c == nil && len(caches) >= maxCaches:
		return nil, fmt.Errorf("shoal: cache %q would be one more than the %d that a cluster may have; put several kinds of key in one cache", s.Name, maxCaches)
	case c == nil:
		c = &Cache{e: e, id: id, name: s.Name, meter: meter.NewCache()}
		c.store = store.New(s.limits(), e.clock, evictor{c})
		caches[id] = c
	case c.name != s.Name:
		return nil, fmt.Errorf("shoal: the names %q and %q have the same hash; rename one of the caches", s.Name, c.name)
	default:
		c.store.Configure(s.limits())
	}
	c.settings.Store(&s)
	announce(opCache, cacheNotice{Settings: s, Declared: declared}, e.links()...)
	if dir := e.disk.Load(); dir != nil {
		dir.Append(e.appendRecord(nil, c.settingsRecord(), 0), "")
	}
	e.caches.Store(&caches)
	e.totals.backlogLimit.Store(min(max(e.budget(), minBacklog), maxBacklog))
	if fresh {
		c.learnRoles()
	}
	return c, nil
}

// learnRoles tells a new cache's store which ranges are replicas. The cache is
// published already, so it hears of any change that this walk misses.
func (c *Cache) learnRoles() {
	for i := range c.e.spans {
		r := &c.e.spans[i]
		r.mu.Lock()
		c.store.SetReplica(r.id, r.role == roleReplica || r.role == roleCopying)
		r.mu.Unlock()
	}
}

func (e *Engine) cache(id cacheID) *Cache { return (*e.caches.Load())[id] }

// budget returns the sum of the caches' budgets, or a terabyte for any above that.
func (e *Engine) budget() (total int64) {
	for _, c := range *e.caches.Load() {
		total += min(c.settings.Load().MaxBytes, 1<<40)
	}
	return total
}

func (c *Cache) reserved() bool { return strings.HasPrefix(c.name, Reserved) }

func (c *Cache) settingsRecord() *record {
	return &record{kind: kindCache, note: &note{Cache: c.settings.Load()}}
}

func (c *Cache) newEntry(key, value string, a store.Attrs) *store.Entry {
	r := c.reading.Load()
	return store.NewEntry(key, value, a, r != nil && r.Boxed)
}

// Store returns the cache's store, for keeping decoded values in its entries.
func (c *Cache) Store() *store.Store { return c.store }

// CheckKey refuses a key that is over the limit.
func CheckKey(key string) error {
	if len(key) > MaxKey {
		return fmt.Errorf("%w (a key of %d bytes)", ErrTooLarge, len(key))
	}
	return nil
}
