// Package evict names the policies by which a full cache makes room.
//
// Under every policy, expired entries go first and a node may drop its near
// copies of other nodes' keys. When the policy allows nothing else to go, a
// write that needs room fails, while reads and deletes go on.
//
// The machinery that applies the policies is in internal/eviction.
package evict

import (
	"fmt"
	"strings"
)

// Policy says which entries a full cache gives up. The zero value is
// [Adaptive]. The others have the meanings, and as text the names, of Redis's
// maxmemory-policy.
type Policy uint8

const (
	// Adaptive weighs how often and how lately each key was used, and follows
	// the workload. It resists scans and loops. It may evict any key.
	Adaptive Policy = iota
	// NoEviction evicts nothing.
	NoEviction
	// AllKeysLRU evicts the least recently used key, found by sampling.
	AllKeysLRU
	// AllKeysLFU evicts the least frequently used key, found by sampling. Use
	// is counted on a logarithmic scale that falls one step for each idle minute.
	AllKeysLFU
	// AllKeysRandom evicts any key.
	AllKeysRandom
	// VolatileLRU is [AllKeysLRU] among the keys that have a TTL.
	VolatileLRU
	// VolatileLFU is [AllKeysLFU] among the keys that have a TTL.
	VolatileLFU
	// VolatileRandom evicts any key that has a TTL.
	VolatileRandom
	// VolatileTTL evicts the key nearest its deadline, found by sampling.
	VolatileTTL
)

var names = [...]string{
	Adaptive:       "adaptive",
	NoEviction:     "noeviction",
	AllKeysLRU:     "allkeys-lru",
	AllKeysLFU:     "allkeys-lfu",
	AllKeysRandom:  "allkeys-random",
	VolatileLRU:    "volatile-lru",
	VolatileLFU:    "volatile-lfu",
	VolatileRandom: "volatile-random",
	VolatileTTL:    "volatile-ttl",
}

// String returns the policy's name, such as "allkeys-lru".
func (p Policy) String() string {
	if int(p) >= len(names) {
		return fmt.Sprintf("Policy(%d)", uint8(p))
	}
	return names[p]
}

// MarshalText returns the policy's name. It fails, listing the policies, if p
// is not one of this package's constants.
func (p Policy) MarshalText() ([]byte, error) {
	if int(p) >= len(names) {
		return nil, unknown(p.String())
	}
	return []byte(names[p]), nil
}

// UnmarshalText sets p from a policy's name, ignoring case and surrounding
// space. For any other text it leaves p alone and lists the names in its error.
func (p *Policy) UnmarshalText(text []byte) error {
	given := strings.TrimSpace(string(text))
	for i, name := range names {
		if strings.EqualFold(given, name) {
			*p = Policy(i)
			return nil
		}
	}
	return unknown(given)
}

func unknown(name string) error {
	return fmt.Errorf("evict: unknown policy %.64q: use one of %s", name, strings.Join(names[:], ", "))
}
