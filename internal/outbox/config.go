// Package outbox is one range's dealings with other regions: which keys each has yet to
// hear of, what it is owed because news was lost, and the tombstones of mirrored keys.
//
// Every copy of a range keeps an [Outbox], and builds it from the same log. What a
// record does not say by itself is in its memo, and a snapshot starts with the whole. So a
// new owner goes on where the last one stopped.
//
// It has no lock, clock or I/O: the caller holds the range's lock.
package outbox

import (
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/slot"
)

// Grace is how long a tombstone is kept once every region has its news, for the older
// changes that may be on their way.
const Grace = 15 * time.Second

// Config is what a node's outboxes share.
type Config struct {
	Self  mirror.Region
	Peers []mirror.Region // a peer is known by its place here
	// Digest stands for the bridged caches and their modes. A position counts only
	// among copies that agree on those.
	Digest uint64
	Rules  mirror.Rules
	Clock  mirror.Clock
	Seed   maphash.Seed

	Queues, Tombstones Budget
}

// Budget bounds one kind of memory across a node's ranges.
type Budget struct {
	Limit int64
	Used  atomic.Int64
	// Overflows counts the times that a range gave up news to stay within it.
	Overflows atomic.Uint64
}

// exceeded reports whether a range that holds so much has to give some up. No range
// may have so much that the start of its snapshot could not carry it.
func (b *Budget) exceeded(held int64) bool {
	return held > b.Limit/4 || held > b.Limit/slot.Ranges && b.Used.Load() > b.Limit
}
