package bridge

import (
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

const (
	// maxBatch is the most that a link sends at once, without waiting for its window.
	maxBatch = 32 << 10
	// The time between two rounds of the ranges grows with the changes in the first, since a
	// longer round finds more of them in each range, and more that repeat a key.
	minGather, maxGather, gatherEach = 5 * time.Millisecond, 50 * time.Millisecond, 40 * time.Microsecond
)

// lane is one stream of batches on a link. Many are on their way at once, and may be applied
// in any order. Their replies are taken in order, so a range's position moves only past what
// has all arrived.
type lane struct {
	*peer
	kind    outbox.Lane
	link    *wire.Link
	flying  chan *batch
	retryAt [slot.Ranges]clock.Cell

	// These belong to send.
	batch   *batch
	parcels []outbox.Parcel
	paidAt  clock.Time
}

type batch struct {
	body  []byte
	stubs []stub
	sent  bool
	reply wire.Pending
}

// stub says that a batch has changes of a range, and perhaps the last of its ticket's.
type stub struct {
	id     slot.Range
	ticket outbox.Ticket
	last   bool
}

func newLane(p *peer, kind outbox.Lane, link *wire.Link) *lane {
	window := [...]int{outbox.Live: 256, outbox.Repair: 64}[kind] // batches
	return &lane{peer: p, kind: kind, link: link, flying: make(chan *batch, window), batch: new(batch)}
}

func (l *lane) ended() bool {
	select {
	case <-l.link.Done():
		return true
	default:
		return false
	}
}

// send makes batches until the link ends.
func (l *lane) send() {
	defer close(l.flying)
	n, due := l.node, &l.due[l.kind]
	for id := range slot.Range(slot.Ranges) {
		due.add(id)
	}
	for !l.ended() {
		now, changes := n.Clock.Now(), 0
		due.drain(func(id slot.Range) {
			switch r := &l.ranges[id]; {
			case now < l.retryAt[id].Load() || l.ended():
				due.add(id)
			case l.kind == outbox.Live:
				changes += l.sendItems(r)
			default:
				l.payDebts(r)
			}
		})
		l.flush()
		n.Await(context.Background(), now.Add(min(max(time.Duration(changes)*gatherEach, minGather), maxGather)), l.link.Done())
		select {
		case <-due.wake:
		case <-l.link.Done():
		}
	}
}

// sendItems returns the number of changes. It takes a busy range's lock several times.
func (l *lane) sendItems(r *rangeState) (changes int) {
	const turns = 16
	for turn, more := 0, true; more && turn < turns && !l.ended(); turn++ {
		var t outbox.Ticket
		var taken bool
		r.locked(func(speaks bool) {
			if taken = speaks && r.Due(l.index, l.kind); taken {
				l.parcels, t = r.Take(l.index, r, l.parcels, l.node.Clock.Now())
				r.wake()
			}
			more = taken && r.Due(l.index, l.kind)
		})
		if changes += len(l.parcels); taken {
			l.add(stub{r.id, t, true})
		}
	}
	return changes
}

func (l *lane) payDebts(r *rangeState) {
	const scanStep, episode = 128, 5 * time.Second
	var t outbox.Ticket
	var going, resend bool
	r.locked(func(speaks bool) {
		if going = speaks && r.Due(l.index, l.kind); going {
			l.parcels, t, resend = r.Pay(l.index, l.modes, r, l.parcels, l.node.Clock.Now())
		}
	})
	if !going {
		return
	}
	if resend || len(l.parcels) > 0 {
		if l.paidAt == 0 || l.node.Clock.Now().Sub(l.paidAt) > episode {
			l.resyncs.Add(1)
		}
		defer func() { l.paidAt = l.node.Clock.Now() }()
	}
	for _, c := range l.node.Caches() {
		for cursor, more := uint64(0), resend && c.Mode == proto.Mirror; more && going; more = cursor != 0 {
			l.add(stub{r.id, t, false})
			r.locked(func(speaks bool) {
				if going = speaks && r.Current(l.index, t) && !l.ended(); !going {
					r.Fail(l.index, t)
					return
				}
				now := l.node.Clock.Now()
				cursor = c.Store.Scan(store.Data(r.id), cursor, scanStep, func(en *store.Entry) { l.parcels = r.Resend(c.ID, en, l.parcels, now) })
			})
		}
	}
	l.add(stub{r.id, t, going})
}

// add puts the parcels into batches.
func (l *lane) add(s stub) {
	now, partial := l.node.Clock.Now(), stub{s.id, s.ticket, false}
	for i := range l.parcels {
		l.parcels[i].Range = s.id
		for ch := range l.parcels[i].Changes {
			b, before := l.batch, len(l.batch.body)
			if b.body = ch.Append(b.body, now); len(b.body) <= maxBatch || before == 0 {
				continue
			}
			over := b.body[before:]
			b.body, b.stubs = b.body[:before], append(b.stubs, partial)
			if l.flush(); l.ended() {
				break
			}
			if l.batch.body = over; len(over) < maxBatch {
				l.batch.body = append(make([]byte, 0, maxBatch+maxBatch/4), over...)
			}
			now = l.node.Clock.Now()
		}
	}
	if s.last = s.last && !l.ended(); len(l.parcels) > 0 || s.last || l.ended() {
		l.batch.stubs = append(l.batch.stubs, s)
	}
	clear(l.parcels)
	if l.parcels = l.parcels[:0]; cap(l.parcels) > 1024 {
		l.parcels = nil
	}
}

// flush sends the batch, and waits while the window is full.
func (l *lane) flush() {
	b := l.batch
	if len(b.stubs) == 0 {
		return
	}
	if l.batch = new(batch); len(b.body) > 0 {
		var err error
		if b.reply, err = l.link.Start(l.node.Context(), clock.Never, proto.OpRegionBatch, nil, proto.View(b.body)); err != nil {
			l.link.Close()
		}
		b.sent = err == nil
	}
	l.flying <- b
}

// collect takes the replies, until send has ended.
func (l *lane) collect() {
	const firstBackoff, maxBackoff = 10 * time.Millisecond, time.Second
	var backoffs [slot.Ranges]time.Duration
	for b := range l.flying {
		failed, ok := []slot.Range(nil), !l.ended()
		if b.sent {
			resp, err := b.reply.Wait(l.node.Context())
			failed, ok = readFailed(resp.Bytes())
			ok = ok && err == nil
			resp.Release()
		}
		now := l.node.Clock.Now()
		for _, s := range b.stubs {
			r, backoff := &l.ranges[s.id], &backoffs[s.id]
			_, refused := slices.BinarySearch(failed, s.id)
			r.locked(func(bool) {
				switch {
				case !ok || refused:
					if r.Fail(l.index, s.ticket) {
						*backoff = min(max(2**backoff, firstBackoff), maxBackoff)
						l.retryAt[s.id].Store(now.Add(*backoff))
					}
				case s.last && r.Current(l.index, s.ticket):
					*backoff = 0
					r.Ack(l.index, s.ticket, now)
				}
				r.wake()
			})
		}
	}
}

// The reply to a batch, or to OpImport, is the status OK and then the ranges that failed, in order.

func appendFailed(failed []slot.Range) []byte {
	b := []byte{byte(proto.OK)}
	slices.Sort(failed)
	for _, id := range slices.Compact(failed) {
		b = proto.AppendRange(b, id)
	}
	return b
}

func readFailed(reply []byte) (failed []slot.Range, ok bool) {
	in := proto.NewReader(reply)
	for ok = in.Status() == proto.OK; in.More(); {
		failed = append(failed, in.Range())
	}
	return failed, ok && !in.Bad()
}
