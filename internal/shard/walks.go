package shard

import (
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/store"
)

// walk is what a dump has in hand of one range. A caller that has lost it goes on from
// its place, at the cost of listing the keys again and of starting a collection again.
type walk struct {
	keys []string // that come next, in order
	last bool     // no key follows those

	tree *store.Entry // the collection under the first key, as it was when it was begun
	item int          // its first that has not been taken
	part uint32
}

// walks keeps them between the steps of dumps.
type walks struct {
	mu   sync.Mutex
	kept map[uint64]*walk
}

const (
	maxWalks = 16
	walkLife = time.Minute
)

// take returns nil if no walk has that name.
func (ws *walks) take(name uint64) *walk {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.kept[name]
	delete(ws.kept, name)
	return w
}

// keep reports whether there was room.
func (ws *walks) keep(name uint64, w *walk, s Scheduler) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if len(ws.kept) == maxWalks {
		return false
	} else if ws.kept == nil {
		ws.kept = map[uint64]*walk{}
	}
	ws.kept[name] = w
	s.After(walkLife, func() { ws.take(name) })
	return true
}
