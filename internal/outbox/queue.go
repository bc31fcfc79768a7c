package outbox

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// Debts is what a range must do for a region because items cannot tell it all.
type Debts uint8

// The debts. The numbers are part of the wire and the disk.
const (
	OweFlush  Debts = 1 << iota // have it empty the caches that are invalidated
	OweResend                   // send it all that is mirrored
	OweDrop                     // first have it drop what a lost tombstone may have ended
	OwePull                     // ask it for all that is mirrored

	lostItems = OweFlush | OweResend
)

// Lane is one of two streams to a region, so that new changes need not wait for a resend.
type Lane uint8

// The lanes.
const (
	Live Lane = iota
	Repair
	Lanes
)

// position is how far one region has come.
type position struct {
	acked replicate.Offset // it has the items up to here, or else debts make up for them
	debts Debts

	// These are the owner's own.
	sent       replicate.Offset
	unsent     int           // bytes at the end of the items that sent may not cover
	epochs     [Lanes]uint32 // of the tickets that count
	paying     bool
	incurred   Debts      // since paying began
	itemsSince clock.Time // no unacknowledged item is older
	debtsSince clock.Time
	deafUntil  clock.Time // its changes may have been sent before its Drop
}

// Ticket stands for changes that are on their way to a region.
type Ticket struct {
	lane  Lane
	epoch uint32
	upTo  replicate.Offset
	debts Debts
	at    clock.Time
}

// queue is the items that some region has yet to acknowledge.
type queue struct {
	cfg     *Config
	offset  replicate.Offset // of the last record
	last    replicate.Offset // of the last item
	items   []byte           // never overwritten, as changes that are being sent point into it
	held    int64            // the size of its allocation
	peers   []position
	shipped replicate.Offset // every region has had all changes up to here
	lostAt  clock.Time       // when OweFlush was last incurred
	unnoted bool             // the other copies have yet to hear of a position
	// waiting has the hashes of some keys whose items have been sent to no region yet.
	waiting [32]uint64
}

// repeats reports whether a caller's write of a key needs no item, since an earlier one will
// still find it. If not, it must get one. Only an owner can tell, as only it knows what has been sent.
func (q *queue) repeats(key proto.Key) bool {
	hash := maphash.String(q.cfg.Seed, key.Name) + uint64(key.Cache)
	known := &q.waiting[hash%uint64(len(q.waiting))]
	if *known == hash && hash != 0 {
		return true
	}
	*known = hash
	return false
}

func (q *queue) caughtUp(p *position) bool { return p.acked >= q.last }

// reached returns the offset up to which no item waits for p.
func (q *queue) reached(p *position) replicate.Offset {
	if q.caughtUp(p) {
		return q.offset
	}
	return p.acked
}

func (q *queue) add(n name, from mirror.Region, now clock.Time) {
	if len(q.peers) == 1 && q.cfg.Peers[0] == from {
		return
	}
	if need := itemOverhead + len(n.key.Name) + len(n.member); cap(q.items)-len(q.items) < need {
		q.grow(need, now)
	}
	it, before := item{q.offset, from, n}, len(q.items)
	q.items = it.append(q.items)
	for i := range q.peers {
		p := &q.peers[i]
		if p.unsent += len(q.items) - before; q.caughtUp(p) {
			p.acked, p.sent, p.itemsSince = q.offset-1, q.offset-1, now
		}
	}
	q.last = q.offset
}

// grow makes room for an item. Over its budget it first leaves out repeats, and then
// gives up on the regions that are furthest behind.
func (q *queue) grow(need int, now clock.Time) {
	if budget, size := &q.cfg.Queues, len(q.items); size > 0 && budget.exceeded(2*int64(size)) {
		if q.items = compact(q.items); len(q.items) > size/2 {
			budget.Overflows.Add(1)
		}
		for len(q.items) > size/2 {
			p := &q.peers[q.slowest()]
			q.owe(p, lostItems, now)
			p.acked, p.sent = q.last, q.last
			clear(q.waiting[:])
			q.trim()
		}
		for i := range q.peers {
			q.peers[i].unsent = len(q.items)
		}
	}
	q.hold(append(make([]byte, 0, max(2*len(q.items)+need, 512)), q.items...))
}

func (q *queue) hold(items []byte) {
	q.cfg.Queues.Used.Add(int64(cap(items)) - q.held)
	q.items, q.held = items, int64(cap(items))
}

func (q *queue) slowest() (slowest int) {
	for i := range q.peers {
		if q.peers[i].acked < q.peers[slowest].acked {
			slowest = i
		}
	}
	return slowest
}

// trim drops the items that every region has.
func (q *queue) trim() {
	if p := &q.peers[q.slowest()]; q.caughtUp(p) {
		q.items = q.items[len(q.items):]
	} else {
		q.items = after(q.items, p.acked)
	}
}

// everywhere returns the offset up to which every region has had all changes.
func (q *queue) everywhere() replicate.Offset {
	if !slices.ContainsFunc(q.peers, func(p position) bool { return p.debts&OweResend != 0 }) {
		q.shipped = max(q.shipped, q.reached(&q.peers[q.slowest()]))
	}
	return q.shipped
}

func (q *queue) owe(p *position, d Debts, now clock.Time) {
	if d&OweFlush != 0 {
		q.lostAt = now
	}
	if q.everywhere(); p.debts == 0 {
		p.debtsSince = now
	}
	p.debts, p.incurred, q.unnoted = p.debts|d, p.incurred|d, true
}

func (q *queue) oweAll(d Debts, now clock.Time) {
	for i := range q.peers {
		q.owe(&q.peers[i], d, now)
	}
}

// adopt takes up a position that an owner has logged. One that is behind this copy's own
// may rest on items that this copy has given up.
func (q *queue) adopt(p *position, acked replicate.Offset, debts Debts, now clock.Time) {
	if fresh := debts &^ p.debts; fresh != 0 {
		q.owe(p, fresh, now)
	}
	if acked > p.sent {
		clear(q.waiting[:])
	}
	if acked > p.acked {
		p.itemsSince = now
	}
	if acked >= p.acked {
		p.acked, p.sent, p.debts = acked, max(p.sent, acked), debts
	}
}

// take returns the next items for a region, which may include some that came from it.
func (q *queue) take(p *position, now clock.Time) (items []byte, t Ticket) {
	const enough = 16 << 10
	items = after(q.items[max(len(q.items)-p.unsent, 0):], p.sent)
	rest := items
	for len(rest) > 0 {
		it, next, _ := cutItem(rest)
		if it.offset != p.sent && len(items)-len(rest) >= enough {
			now = p.itemsSince // the rest may be as old
			break
		}
		p.sent, rest = it.offset, next
	}
	p.unsent = len(rest)
	clear(q.waiting[:])
	return items[:len(items)-len(rest)], Ticket{lane: Live, epoch: p.epochs[Live], upTo: p.sent, at: now}
}

// Due reports whether a lane has something to send to a region.
func (q *queue) Due(peer int, lane Lane) bool {
	p := &q.peers[peer]
	if lane == Live {
		return p.sent < q.last
	}
	return p.debts != 0 && !p.paying
}

// Current reports whether nothing that was sent before t, or with it, has failed.
func (q *queue) Current(peer int, t Ticket) bool { return q.peers[peer].epochs[t.lane] == t.epoch }

// Ack notes that a region has all that t stands for. A lane's tickets come back in order.
func (q *queue) Ack(peer int, t Ticket, now clock.Time) {
	const inFlight = 2 * time.Second
	switch p := &q.peers[peer]; {
	case !q.Current(peer, t):
		return
	case t.lane == Repair:
		if p.debts, p.paying = p.debts&^t.debts|p.incurred, false; t.debts&OweDrop != 0 {
			p.deafUntil = now.Add(inFlight)
		}
	case t.upTo > p.acked:
		p.acked, p.itemsSince = t.upTo, max(p.itemsSince, t.at)
		q.trim()
	}
	q.unnoted = true
}

// Fail has t's lane start again from what the region has acknowledged. It reports false if
// that has been done since t was issued.
func (q *queue) Fail(peer int, t Ticket) bool {
	p := &q.peers[peer]
	if !q.Current(peer, t) {
		return false
	}
	if p.epochs[t.lane]++; t.lane == Repair {
		p.paying = false
	} else {
		p.sent, p.unsent = p.acked, len(q.items)
	}
	return true
}

// Deaf reports whether a region's mirrored changes must wait, because they may be ones
// that a lost tombstone had ended.
func (q *queue) Deaf(peer int, now clock.Time) bool {
	p := &q.peers[peer]
	return p.debts&OweDrop != 0 || now < p.deafUntil
}

// Pulled notes that a region has asked for all that is mirrored.
func (q *queue) Pulled(peer int, now clock.Time) { q.owe(&q.peers[peer], OweResend, now) }

// Lag returns how long a region has been waiting for news at most, the bytes of items that
// are kept for it or for one further behind, and whether it is owed anything at all.
func (q *queue) Lag(peer int, now clock.Time) (lag time.Duration, bytes int, waiting bool) {
	p := &q.peers[peer]
	if !q.caughtUp(p) {
		lag, bytes, waiting = now.Sub(p.itemsSince), len(q.items), true
		if peer != q.slowest() {
			bytes = min(bytes, p.unsent)
		}
	}
	if p.debts != 0 {
		lag, waiting = max(lag, now.Sub(p.debtsSince)), true
	}
	return lag, bytes, waiting
}
