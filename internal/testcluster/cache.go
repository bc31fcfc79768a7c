package testcluster

import (
	"fmt"

	"github.com/shoalcache/shoal"
)

// Cache declares a cache on node i the first time, and returns the same one
// until the node restarts. It may be called from Options.Setup.
func Cache[V any](c *Cluster, i int, name string, cfg shoal.CacheConfig) (*shoal.Cache[V], error) {
	_, r := c.lookup(i)
	if r == nil {
		return nil, fmt.Errorf("cache %q: node %d has not started", name, i)
	}
	r.declaring <- struct{}{}
	defer func() { <-r.declaring }()
	if declared, ok := r.caches[name]; ok {
		cache, ok := declared.(*shoal.Cache[V])
		if !ok {
			return nil, fmt.Errorf("cache %q on node %d is a %T, not a %T", name, i, declared, cache)
		}
		return cache, nil
	}
	cache, err := shoal.NewCache[V](r.node, name, cfg)
	if err != nil {
		return nil, fmt.Errorf("cache %q on node %d: %w", name, i, err)
	}
	r.caches[name] = cache
	return cache, nil
}
