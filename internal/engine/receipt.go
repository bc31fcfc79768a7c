package engine

import (
	"context"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/replicate"
)

// receipt is what a write still waits for once it has been applied.
type receipt struct {
	offset   replicate.Offset
	replicas int      // how many must hold it
	all      bool     // and every one that is in sync
	strict   bool     // and those that fell out of sync, once they are back
	saved    disk.Seq // what must be on this node's disk, or zero
	done     chan struct{}
	met      bool // set before done is closed
}

// receiptFor returns a receipt for the log so far, or nil if there is nothing to
// wait for. The caller holds mu.
func (r *span) receiptFor(replicas int, all bool) *receipt {
	syncs := r.e.syncsAlways()
	if replicas == 0 && !all && !syncs {
		return nil
	}
	rc := &receipt{offset: r.at.Offset, replicas: replicas, all: all || syncs, strict: all}
	if syncs {
		rc.saved = r.e.disk.Load().Last()
	}
	if rc.met = r.meets(rc); rc.met || r.e.mesh.Load() == nil {
		return rc
	}
	rc.done = make(chan struct{})
	r.receipts = append(r.receipts, rc)
	for _, fo := range r.followers {
		if fo.link != nil {
			fo.link.feed.hurry.send()
		}
	}
	return rc
}

func (r *span) meets(rc *receipt) bool {
	holding := 0
	for _, fo := range r.followers {
		switch {
		case fo.surplusAt != 0 && rc.offset > fo.surplusAt && fo.acked >= rc.offset:
		case fo.synced && fo.acked >= rc.offset:
			holding++
		case rc.all && fo.counts(), rc.strict && fo.outdated && !fo.synced:
			return false
		}
	}
	return holding >= rc.replicas
}

// settleReceipts ends the waits that are over. The caller holds mu.
func (r *span) settleReceipts() {
	r.receipts = slices.DeleteFunc(r.receipts, func(rc *receipt) bool {
		if rc.met = r.meets(rc); rc.met {
			close(rc.done)
		}
		return rc.met
	})
}

// confirm waits for the receipt of a write that ended in st, and returns its
// final status.
func (r *span) confirm(ctx context.Context, deadline clock.Time, st status, rc *receipt) status {
	if st != statusOK || rc == nil {
		return st
	}
	if rc.done != nil && !r.e.await(ctx, deadline, rc.done) {
		r.mu.Lock()
		r.receipts = slices.DeleteFunc(r.receipts, func(other *receipt) bool { return other == rc })
		r.mu.Unlock()
	}
	if !rc.met && rc.done == nil {
		return statusAlone
	}
	// "Every replica" is no promise if they were all lost with the quorum.
	if !rc.met || rc.all && rc.done != nil && r.e.cfg.Quorum > 1 && !r.e.valid(r.e.clock.Now()) {
		return statusUnconfirmed
	}
	if rc.saved != 0 && r.e.disk.Load().Wait(ctx, deadline, rc.saved) != nil {
		if ctx.Err() != nil {
			return statusUnconfirmed
		}
		return statusUnsaved
	}
	return statusOK
}

// replicasWithinLag counts the replicas that MinReplicas counts. The caller holds mu.
func (r *span) replicasWithinLag(now clock.Time) (n int) {
	for _, fo := range r.followers {
		if l := fo.link; fo.synced && l != nil && max(l.feed.lag(now), now.Sub(l.Heard())-r.e.lease) <= r.e.cfg.MaxLag {
			n++
		}
	}
	return n
}
