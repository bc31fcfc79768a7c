package shard

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
)

// Link is a node's state for one connection with a peer. A reconnect is a new Link.
type Link struct {
	Conn   Conn
	Member proto.Member

	Messages  *codec.Messages // its node's
	heldUntil *clock.Cell
	unlinked  atomic.Bool
	mask      lease.Mask
	drained   atomic.Bool // the peer is slow, and is granted no lease
	queue     sendQueue

	heatMu sync.Mutex
	heat   []byte // the body of the next OpHeat
}

// Peer returns the id of the member at the other end.
func (l *Link) Peer() proto.MemberID { return l.Member.ID }

// Heard returns when a byte last arrived.
func (l *Link) Heard() clock.Time { return l.Conn.Heard() }

// Confirmed returns when the newest answered ping was sent. Whatever the peer
// sent on the ordered lane before it saw that ping has been handled.
func (l *Link) Confirmed() clock.Time { return l.Conn.Confirmed() }

// Left reports whether the peer has said goodbye.
func (l *Link) Left() bool { return l.Conn.Left() }

// Ended reports whether the connection is over.
func (l *Link) Ended() bool {
	select {
	case <-l.Conn.Done():
		return true
	default:
		return false
	}
}

// notify sends a notice. If that fails the link has ended, and the next one
// starts by saying everything again.
func (l *Link) notify(op proto.Op, body []byte) { _ = l.Conn.Notify(op, body) }

// reportHeat queues a sampled local read for the key's owner, which would
// otherwise take its hottest keys for cold.
func (l *Link) reportHeat(key proto.Key) {
	const maxReport = 8 << 10 // bytes for one owner in one tick
	if !l.heatMu.TryLock() {
		return
	}
	defer l.heatMu.Unlock()
	if len(l.heat) < maxReport && !strings.HasSuffix(proto.View(l.heat), key.Name) {
		l.heat = key.Append(l.heat)
	}
}

func (l *Link) flushHeat() {
	l.heatMu.Lock()
	defer l.heatMu.Unlock()
	if len(l.heat) > 0 {
		l.notify(proto.OpHeat, l.heat)
		l.heat = nil
		l.Conn.Rely()
	}
}

// stream is one range's log on its way to one follower.
type stream struct {
	id       slot.Range
	progress *replication.Progress[*Link]
}

// heft sorts records by size, so that a huge one holds back only its like.
type heft uint8

const (
	ordinary heft = iota
	huge
	heftCount
)

func heftOf(size int64) heft {
	if size > 2<<20 {
		return huge
	}
	return ordinary
}

// sendQueue is the work that ranges have left for a link's sender.
type sendQueue struct {
	wake, hurry Nudge
	transfers   atomic.Int32            // under way; they want no snapshot in their path
	oldest      clock.Cell              // when the oldest record in flight was logged, or zero
	ackDue      clock.Cell              // when writers stop waiting for the batch in flight, or zero
	unacked     [heftCount]atomic.Int64 // about how many bytes of log the peer has yet to acknowledge

	mu    sync.Mutex
	due   []stream
	drops []slot.Range
}

func (q *sendQueue) add(s stream) {
	q.mu.Lock()
	q.due = append(q.due, s)
	first := len(q.due) == 1
	q.mu.Unlock()
	if first {
		q.wake.Send()
	}
}

func (q *sendQueue) drop(id slot.Range) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.drops = append(q.drops, id)
	q.wake.Send()
	q.hurry.Send()
}

// take appends the streams that are due to work, and returns the ranges to drop.
func (q *sendQueue) take(work []stream) (_ []stream, drops []slot.Range) {
	q.mu.Lock()
	defer q.mu.Unlock()
	work, drops = append(work, q.due...), q.drops
	q.due, q.drops = slices.Delete(q.due, 0, len(q.due)), nil
	return work, drops
}

// drained corrects unacked when the sender has nothing to do, and reports whether it had to.
func (q *sendQueue) drained() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.due) == 0 && q.unacked[ordinary].Swap(0)+q.unacked[huge].Swap(0) > 0
}

// lag returns the age of the oldest record that the peer has not acknowledged.
func (q *sendQueue) lag(now clock.Time) time.Duration {
	if oldest := q.oldest.Load(); oldest != 0 {
		return now.Sub(oldest)
	}
	return 0
}

// PauseSnapshots keeps snapshots out of the link's batches until resume is called.
func (l *Link) PauseSnapshots() (resume func()) {
	l.queue.transfers.Add(1)
	return func() {
		l.queue.transfers.Add(-1)
		l.queue.wake.Send()
	}
}

// Unlinked is called once the connection has ended, and lets its sender go.
func (l *Link) Unlinked() {
	l.unlinked.Store(true)
	l.queue.wake.Send()
}
