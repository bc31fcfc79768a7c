package shard

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// The bits of a range's access word, which lets reads go without the lock. A
// reader that sees the same word before and after its lookup saw no half of a
// commit and no change of owner.
const (
	accessOwner      uint32 = 1 << iota // this node answers for the range
	accessReplica                       // it holds a replica that its owner is feeding
	accessCommitting                    // several keys are changing
	accessStep                          // added at each change
)

// The backlogs of all ranges together may hold as much as the caches' budgets,
// within these bounds. Writers are slowed down long before, at softBacklog.
const (
	softBacklog = 4 << 20
	minBacklog  = 16 << 20
	maxBacklog  = 128 << 20
)

// env is what all of a node's ranges share. Any of it may be used under a range's lock.
type env struct {
	// What a hit reads comes first, away from anything that is often written.
	Clock    clock.Clock
	validity atomic.Pointer[clock.Cell] // nil on a lone node
	access   [slot.Ranges]atomic.Uint32
	// involved says which ranges have a role or a fence here, or had at their last Reconcile.
	involved [slot.Ranges]atomic.Bool
	// routes holds the link to each range's owner. It is nil if this node is the
	// owner, or if nobody can be trusted to be.
	routes [slot.Ranges]atomic.Pointer[Link]
	term   lease.Term
	seed   uint64 // of lease.HashOf

	outboxes []Outbox // one for each range, or nil on a node with no bridge
	bridged  []Bridged

	Config Config
	Scheduler
	membership Membership // nil on a lone node
	records    proto.RecordCodec
	caches     atomic.Pointer[catalog]
	links      atomic.Pointer[[]*Link] // that are up, or on which near copies may still be held
	disk       atomic.Pointer[Disk]
	wallShift  atomic.Int64 // wall clock minus Clock
	stopped    atomic.Bool
	missing    atomic.Int64 // keys that the ranges have noted as such
	heads      sync.Pool    // of *recordHead

	// Rerouted is fired when routes or claims have changed.
	Rerouted Signal
	// Control wakes the control loop.
	Control  Nudge
	stirred  atomic.Bool
	ackWakes atomic.Bool // the control loop wants to hear of the next acknowledgement
	acked    Signal      // a replica has acknowledged a batch
	Totals   Totals
	Outlet   Outlet
}

// Totals holds a node's running sums.
type Totals struct {
	Backlog, backlogLimit atomic.Int64 // bytes
	stageLimit            atomic.Int64 // bytes of one range
	DirtyKeys             atomic.Int64 // recounted in each control round
	receipts              atomic.Int64 // bytes, recounted each second
	LastAck               clock.Cell
	Copied                atomic.Uint64 // bytes of batches with snapshots in them

	Transfers, Failovers, Merges atomic.Uint64 // ranges
	FullSyncs, PartialSyncs      atomic.Uint64
}

// Owns reports whether this node answers for a range. It touches no memory that
// is likely to be cold.
func (e *env) Owns(id slot.Range) bool { return e.access[id].Load()&accessOwner != 0 }

// Route returns the link to a range's owner, or nil if there is none to call.
func (e *env) Route(id slot.Range) *Link { return e.routes[id].Load() }

// Valid reports whether the node may answer from memory: it has its quorum, and
// has not been paused since it last heard from its peers.
func (e *env) Valid(now clock.Time) bool {
	until := e.validity.Load()
	return until == nil || now < until.Load()
}

// Join gives a node that has an address its membership, before any link.
func (e *env) Join(m Membership) {
	e.membership = m
	e.validity.Store(m.Validity())
}

// View returns everyone alive, oldest first.
func (e *env) View() []proto.Member {
	if e.membership == nil {
		return []proto.Member{e.Config.Self}
	}
	return e.membership.View()
}

// HasQuorum reports whether enough members have answered lately.
func (e *env) HasQuorum() bool { return e.membership == nil || e.membership.HasQuorum() }

// Within returns the time d from now.
func (e *env) Within(d time.Duration) clock.Time { return e.Clock.Now().Add(d) }

// Sleep waits for d, or until the node stops.
func (e *env) Sleep(d time.Duration) { e.Await(context.Background(), e.Within(d), nil) }

// SetWall notes how the wall clock stands to the monotonic one. It moves that no further
// than the readings prove, so a pause between them shifts no deadline that a client reads.
func (e *env) SetWall(read func() time.Time) {
	before, wall, after := int64(e.Clock.Now()), read().UnixNano(), int64(e.Clock.Now())
	e.wallShift.Store(min(max(e.wallShift.Load(), wall-after), wall-before))
}

// Wake has the control loop look over the ranges now.
func (e *env) Wake() {
	e.stirred.Store(true)
	e.Control.Send()
}

// Woken reports whether Wake has been called since it last did.
func (e *env) Woken() bool { return e.stirred.Swap(false) }

// WakeOnAck says whether each acknowledgement from a replica is to call Wake.
func (e *env) WakeOnAck(on bool) { e.ackWakes.Store(on) }

// Cache returns a cache that the node knows of, or nil.
func (e *env) Cache(id proto.CacheID) *Cache { return e.caches.Load().byID[id] }

// Caches returns every cache. The caller must not change the slice.
func (e *env) Caches() []*Cache { return e.caches.Load().list }

// budget returns the sum of the caches' budgets, or a terabyte for any above that.
func (e *env) budget() (total int64) {
	for _, c := range e.Caches() {
		total += min(c.MaxBytes(), 1<<40)
	}
	return total
}

func (e *env) hash(key string) lease.Hash { return lease.HashOf(e.seed, key) }

func (e *env) inView(id proto.MemberID) bool {
	return slices.ContainsFunc(e.View(), func(m proto.Member) bool { return m.ID == id })
}

// tell sends a notice on the links in a mask.
func (e *env) tell(to lease.Mask, op proto.Op, body []byte) {
	for _, l := range *e.links.Load() {
		if l.mask&to != 0 {
			l.notify(op, body)
		}
	}
}

// loadsEnded wakes the callers, here and elsewhere, who wait for loads.
func (e *env) loadsEnded(endings ...loading.Ending) {
	for _, end := range endings {
		if end.Token == 0 {
			continue
		}
		if c := e.Cache(end.Key.Cache); c != nil {
			c.Flights(func(f *loading.Flights) { f.Ended(end.LoadEnded) })
		}
		if end.Watchers != 0 {
			e.tell(end.Watchers, proto.OpLoadEnded, end.Append(nil))
		}
	}
}

// recordHead is room to encode the usual record, up to its value.
type recordHead [192]byte

// save appends a record to the log on disk, if there is one.
func (e *env) save(rec *proto.Record) {
	if d := e.disk.Load(); d != nil {
		buf, _ := e.heads.Get().(*recordHead)
		if buf == nil {
			buf = new(recordHead)
		}
		(*d).Append(e.records.AppendHead(buf[:0], rec, e.wallShift.Load()))
		e.heads.Put(buf)
	}
}

// Stopped reports whether the node has stopped serving for good.
func (e *env) Stopped() bool { return e.stopped.Load() }
