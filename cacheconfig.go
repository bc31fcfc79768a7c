package shoal

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/proto"
)

// CacheConfig describes a cache on one node. Nodes may differ, as they do in a
// deploy: each node's budget and policy rule its own memory, its share of the
// slots follows its budget, and the writer's TTL applies. A duration under a
// millisecond is refused, as a number without its unit.
type CacheConfig struct {
	// TTL is how long an entry lives. With the default, 0, it does not expire.
	TTL time.Duration
	// Sliding makes a hit renew TTL, so that an entry lives at least 7/8 of it after
	// its last hit on any node. A hit waits for its renewal only if the entry has less
	// than that left. It never shortens a life that [WithTTL] made longer.
	Sliding bool
	// MaxBytes is the cache's budget on this node: keys, values and overhead, of
	// owned, replica and near copies. The default is 64 MiB.
	MaxBytes int64
	// MaxEntries limits the entries on this node likewise. The default is no limit.
	MaxEntries int
	// Policy says what a full cache gives up. The default is evict.Adaptive.
	Policy evict.Policy
	// Codec encodes values. The default is msgpack, with string and []byte stored
	// as they are.
	Codec Codec
	// Immutable is the callers' promise never to change a value that they were
	// given, so that hits may share one decoded value. Types with no pointer,
	// slice or map in them get that speed without it.
	Immutable bool
	// DisableNear keeps no local copies of other nodes' hot keys.
	DisableNear bool
	// ReadReplicas lets this node's replica answer reads, which may then lag.
	ReadReplicas bool

	// Jitter is the largest share by which TTL is cut for a loaded value, so that
	// keys loaded together do not expire together. The default is 0.1, and a
	// negative value turns it off.
	Jitter float64
	// Beta is how eagerly GetOrLoad reloads a value before it expires. The default
	// is 1, and a negative value turns it off.
	Beta float64
	// StaleFor is how long past its TTL GetOrLoad still returns a value, while it
	// reloads it in the background.
	StaleFor time.Duration
	// NegativeTTL is how long a loader's ErrNotFound is remembered.
	NegativeTTL time.Duration
	// LoadTimeout bounds a loader, and the wait for one. The default is 30 s.
	LoadTimeout time.Duration
	// MayExist, if set, is asked before a key is loaded. If it returns false the
	// answer is ErrNotFound. The stampede package has a Bloom filter for it.
	MayExist func(key string) bool
}

// check returns cfg with its defaults, or everything that is wrong with it.
func (cfg CacheConfig) check() (CacheConfig, error) {
	p := problems{of: "CacheConfig"}
	p.duration("TTL", cfg.TTL)
	p.require(!cfg.Sliding || cfg.TTL != 0, "Sliding", "is set, but there is no TTL for a hit to renew; set TTL too")
	p.require(cfg.MaxBytes >= 0, "MaxBytes", "is %d; use a positive number of bytes, or 0 for the default of 64 MiB", cfg.MaxBytes)
	p.require(cfg.MaxEntries >= 0, "MaxEntries", "is %d; use a positive number, or 0 for no limit", cfg.MaxEntries)
	_, err := cfg.Policy.MarshalText()
	p.require(err == nil, "Policy", "is not valid: %v", err)
	p.require(cfg.Jitter <= 1, "Jitter", "is %v; use a share of at most 1, 0 for the default, or a negative number for none", cfg.Jitter)
	p.require(cfg.Beta < math.Inf(1), "Beta", "is %v; use a finite number, 0 for the default, or a negative one for none", cfg.Beta)
	p.duration("StaleFor", cfg.StaleFor)
	p.duration("NegativeTTL", cfg.NegativeTTL)
	p.duration("LoadTimeout", cfg.LoadTimeout)

	cfg.MaxBytes = cmp.Or(cfg.MaxBytes, 64<<20)
	cfg.Jitter, cfg.Beta = cmp.Or(cfg.Jitter, 0.1), cmp.Or(cfg.Beta, 1)
	cfg.LoadTimeout = cmp.Or(cfg.LoadTimeout, 30*time.Second)
	return cfg, p.err()
}

// checkDeclaration checks what NewCache and NewFunc have in common.
func checkDeclaration(n *Node, what, name string) error {
	if n == nil || n.engine == nil {
		return fmt.Errorf("shoal: a %s needs a node; make one with New", what)
	}
	if name == "" || len(name) > proto.MaxName {
		return fmt.Errorf("shoal: a %s's name has %d bytes; use 1 to %d", what, len(name), proto.MaxName)
	}
	return nil
}
