package replication

import (
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// A write's id is a random lane, then a count. A caller has one write at a time in
// a lane, so a copy needs only each lane's last receipt: their number follows how
// many writes overlap, and not how many come between a write and its repeat.
const (
	countBits = 20
	countMask = 1<<countBits - 1
)

// Lanes is a caller's idle lanes to one range, each as the last id that it gave.
type Lanes struct {
	idle []uint64
	used bool // since the last Trim
}

// Take returns an id for a write. random is asked for a new lane if none is idle.
func (ls *Lanes) Take(random func() uint64) (id uint64) {
	ls.used = true
	if n := len(ls.idle); n > 0 {
		id, ls.idle = ls.idle[n-1], ls.idle[:n-1]
		return id + 1
	}
	return random()&^countMask + 1
}

// Return frees the lane of a write that will not be sent again.
func (ls *Lanes) Return(id uint64) {
	if id&countMask != countMask {
		ls.idle = append(ls.idle, id)
	}
}

// Trim lets go of the lanes of a burst, if none was taken since it was last called.
func (ls *Lanes) Trim() {
	const few = 8
	if !ls.used && len(ls.idle) > few {
		ls.idle = slices.Clone(ls.idle[:few])
	}
	ls.used = false
}

// Past is what a copy knows of a write's earlier attempts.
type Past uint8

// What it can know.
const (
	NotApplied Past = iota
	Applied
	Forgotten // one may have been applied, and its result is not kept
)

// Receipts holds the last receipt of each lane. The zero value has forgotten nothing.
type Receipts struct {
	byLane   map[uint64]receipt
	bytes    int64
	forgot   bool
	forgotAt clock.Time // when the newest receipt that is missing may have been made
}

type receipt struct {
	proto.IDReceipt
	at clock.Time
}

func (rc *receipt) size() int64 { return 96 + int64(len(rc.Text)) }

// Bytes returns roughly how much memory the receipts take.
func (rs *Receipts) Bytes() int64 { return rs.bytes }

func (rs *Receipts) keep(rc receipt) {
	if rs.byLane == nil {
		rs.byLane = map[uint64]receipt{}
	}
	if old, ok := rs.byLane[rc.ID>>countBits]; ok && old.ID > rc.ID { // its caller gave up, and has gone on
		return
	} else if ok {
		rs.bytes -= old.size()
	}
	rs.byLane[rc.ID>>countBits], rs.bytes = rc, rs.bytes+rc.size()
}

// find looks for a write that was first sent no earlier than sent.
func (rs *Receipts) find(id uint64, sent clock.Time) (proto.Receipt, Past) {
	switch rc := rs.byLane[id>>countBits]; {
	case rc.ID == id && !rc.Omitted:
		return rc.Receipt, Applied
	case rc.ID >= id, rs.forgot && sent <= rs.forgotAt:
		return proto.Receipt{}, Forgotten
	}
	return proto.Receipt{}, NotApplied
}

// Forget drops the receipts made up to a time.
func (rs *Receipts) Forget(upTo clock.Time) {
	for lane, rc := range rs.byLane {
		if rc.at <= upTo {
			delete(rs.byLane, lane)
			rs.bytes -= rc.size()
			rs.miss(rc.at)
		}
	}
	if len(rs.byLane) == 0 {
		rs.byLane = nil
	}
}

func (rs *Receipts) miss(at clock.Time) {
	if !rs.forgot || at > rs.forgotAt {
		rs.forgot, rs.forgotAt = true, at
	}
}

// Export describes the receipts, for the start of a follower's snapshot. It returns
// nil if they would crowd a message.
func (rs *Receipts) Export(now clock.Time) *proto.Receipts {
	if rs.bytes > 16<<20 {
		return nil
	}
	out := new(proto.Receipts)
	for _, lane := range slices.Sorted(maps.Keys(rs.byLane)) {
		out.ByID = append(out.ByID, rs.byLane[lane].IDReceipt)
	}
	if rs.forgot {
		out.Forgot = max(now.Sub(rs.forgotAt), time.Nanosecond)
	}
	return out
}

// restore starts from what Export returned. The disk and a leader of wire 1 give
// nil, so nothing is known of the writes so far.
func (rs *Receipts) restore(from *proto.Receipts, now clock.Time) {
	if from == nil {
		rs.miss(now)
		return
	}
	for _, rc := range from.ByID {
		rs.keep(receipt{rc, now})
	}
	if from.Forgot > 0 {
		rs.miss(now - clock.Time(from.Forgot))
	}
}
