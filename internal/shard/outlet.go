package shard

import (
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
)

// Outlet is where messages and key events leave a node's ranges. Package broker
// takes them from there.
type Outlet struct {
	watched atomic.Pointer[messaging.Watched] // the source's, for a write to read with no lock

	_      [64]byte
	mu     sync.Mutex
	source messaging.Source
}

// With calls fn under the outlet's lock, which may be taken under a range's.
func (o *Outlet) With(fn func(*messaging.Source)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if fn(&o.source); o.watched.Load() != o.source.Watched() {
		o.watched.Store(o.source.Watched())
	}
}

func (o *Outlet) watches(id proto.CacheID) bool { return o.watched.Load().Has(id) }
