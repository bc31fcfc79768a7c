// Package migrate moves data between Redis and a cluster: from a snapshot, from a
// running server that it follows as a replica, and back into a snapshot.
package migrate

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// DefaultCache is the cache that is database 0 of the endpoint.
const DefaultCache = "redis"

// Mapping says which cache takes each of Redis's keys.
type Mapping struct {
	// Databases has a cache for each database that is wanted, and "" for each that is
	// left out on purpose. A key in any other is a loss.
	Databases map[int]string
	// Prefixes take keys from the wanted databases to other caches, or with "" leave
	// them out. The longest that matches counts.
	Prefixes []Prefix
	// Strip takes the prefix off a key that it has matched.
	Strip bool
}

// Prefix is a rule of a [Mapping].
type Prefix struct{ Text, Cache string }

// source names a key in Redis, and place one in the cluster.
type (
	source struct {
		db  int
		key string
	}
	place struct{ cache, key string }
)

// place returns where a key goes. It has no cache if the key is left out.
func (m *Mapping) place(k source) (_ place, known bool) {
	cache, known := m.Databases[k.db]
	p, longest := place{cache, k.key}, -1
	for _, rule := range m.Prefixes {
		if cache != "" && len(rule.Text) > longest && strings.HasPrefix(k.key, rule.Text) {
			if p.cache, longest = rule.Cache, len(rule.Text); m.Strip {
				p.key = k.key[longest:]
			}
		}
	}
	return p, known
}

// cachesOf returns the caches that a database's keys may go to.
func (m *Mapping) cachesOf(db int) []string {
	if m.Databases[db] == "" {
		return nil
	}
	caches := []string{m.Databases[db]}
	for _, rule := range m.Prefixes {
		caches = append(caches, cmp.Or(rule.Cache, caches[0]))
	}
	slices.Sort(caches)
	return slices.Compact(caches)
}

// Caches returns all the caches that keys may go to.
func (m *Mapping) Caches() (caches []string) {
	for db := range m.Databases {
		caches = append(caches, m.cachesOf(db)...)
	}
	slices.Sort(caches)
	return slices.Compact(caches)
}

// shares reports whether another database's keys may go to one of db's caches.
func (m *Mapping) shares(db int) bool {
	own := m.cachesOf(db)
	return slices.ContainsFunc(slices.Collect(maps.Keys(m.Databases)), func(other int) bool {
		return other != db && slices.ContainsFunc(m.cachesOf(other), func(cache string) bool { return slices.Contains(own, cache) })
	})
}
