package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
)

// This file is a copy's memory of the writes that may be sent again; delivery.go has the caller's side.

// past says what became of a write's earlier attempts.
func (r *Range) past(d *proto.Delivery, now clock.Time) (proto.Receipt, replication.Past) {
	// Age leaves out the time that this attempt spent on its way.
	return r.log.Find(d, now-clock.Time(d.Age)-clock.Time(r.env.Config.FailAfter))
}

// abandoned reports whether a request's link has ended. Its sender may have had the
// answer to a repeat by now, so it must not be applied.
func abandoned(from *Link) bool { return from != nil && from.Ended() }

// advance moves the log past a record. It keeps a function's large result only if
// the node has room for it.
func (r *Range) advance(rec *proto.Record, now clock.Time) {
	if r.env.outboxes != nil {
		r.tellOutbox(rec, now)
	}
	if !rec.Tracked {
		r.log.Advance(rec, now)
		return
	}
	const small = 256
	total, before := &r.env.Totals.receipts, r.log.Receipts.Bytes()
	if size := int64(len(rec.Receipt.Text)); size > small && total.Load()+size > r.env.receiptLimit() {
		rec.Receipt = proto.Receipt{Omitted: true}
	}
	if r.log.Advance(rec, now); r.log.Receipts.Bytes() != before {
		total.Add(r.log.Receipts.Bytes() - before)
	}
}

func (e *env) receiptLimit() int64 { return min(max(e.budget()/8, 4<<20), 64<<20) }
