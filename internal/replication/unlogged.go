package replication

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// These are for requests that leave no record in a log, so that only the node which
// served one can tell a repeat of it.

// Keep notes what a request came to.
func (rs *Receipts) Keep(id uint64, rc proto.Receipt, now clock.Time) {
	rs.keep(receipt{proto.IDReceipt{ID: id, Receipt: rc}, now})
}

// Find looks for a request that was first sent no earlier than sent.
func (rs *Receipts) Find(id uint64, sent clock.Time) (proto.Receipt, Past) { return rs.find(id, sent) }
