package shard

import (
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/replicate"
)

const (
	// linger is how long writes gather before they are sent to a replica, unless
	// somebody is waiting for them.
	linger = 3 * time.Millisecond
	// A batch holds about maxLog bytes of log, and as much snapshot as the link
	// carries in paceTime, so that the log never waits long behind a snapshot.
	maxLog   = 1 << 20
	minPace  = 32 << 10
	maxPace  = 512 << 10
	paceTime = 20 * time.Millisecond
	// A request may carry a large value over a slow link. It is membership that
	// notices a peer which has gone.
	sendPatience = time.Hour
)

// sender sends one peer the logs and snapshots of all the ranges that it follows.
// One batch is in flight at a time, so order needs no further care, and a slow
// peer makes for larger batches rather than for more of them.
type sender struct {
	node    *Node
	link    *Link
	copying []*copying       // the first is being sent its snapshot
	pace    int64            // bytes of snapshot in a batch
	unacked [heftCount]int64 // the queue's, before work was taken from it

	// The batch under construction. Records are picked under their range's lock,
	// and encoded outside it.
	records []proto.Record
	bytes   int64
	parts   []part
	encoded []byte
}

// copying is a stream that needs a snapshot.
type copying struct {
	stream
	walk  *snapshot        // nil until it begins
	endAt replicate.Offset // of the log when the walk ended
	held  bool             // its log waits for the rest of a collection, which that may change
}

// part is what a batch does for one stream.
type part struct {
	stream
	upTo replicate.Offset
	ends bool // it completes a snapshot
}

// Send replicates to a link's peer, and returns when the link ends.
func (n *Node) Send(l *Link) {
	s := &sender{node: n, link: l, pace: minPace}
	var work []stream
	for len(work) > 0 || s.snapshotting() || s.rest() {
		var drops []slot.Range
		for h := range heftCount {
			s.unacked[h] = l.queue.unacked[h].Load()
		}
		work, drops = l.queue.take(work)
		err := s.probe(work, drops)
		if err == nil {
			work, err = s.ship(work)
		}
		if err != nil {
			l.Conn.Reset(err) // what the peer has is in doubt, and a new link starts by asking
			return
		}
	}
}

// acknowledged makes room for writers. If no log is left over, all that was
// unacknowledged when the batch was begun has gone, whether it was sent or shed.
func (s *sender) acknowledged(log [heftCount]int64, leftOver bool) {
	if !leftOver {
		log = s.unacked
	}
	for h := range heftCount {
		s.link.queue.unacked[h].Add(-min(log[h], s.unacked[h]))
	}
	s.node.acked.Fire()
}

func (s *sender) snapshotting() bool { return len(s.copying) > 0 && s.link.queue.transfers.Load() == 0 }

// rest waits for work, and lets more gather. It returns false if the link ends.
func (s *sender) rest() bool {
	n, q := s.node, &s.link.queue
	if q.drained() {
		n.acked.Fire()
	}
	if s.link.Ended() || !n.Await(context.Background(), clock.Never, q.wake) {
		return false
	}
	if n.Totals.Backlog.Load() < softBacklog/8 {
		n.Await(context.Background(), n.Within(linger), q.hurry)
	}
	return true
}

// lead calls event for one range under its lock, and dispatches what comes of it.
func (s *sender) lead(id slot.Range, now clock.Time, event func(*Range)) {
	r := s.node.Range(id)
	r.mu.Lock()
	defer r.mu.Unlock()
	event(r)
	r.dispatch(now)
}

// probe has the peer drop some ranges, and asks where it stands on those that it
// is to start following.
func (s *sender) probe(work []stream, drops []slot.Range) error {
	n := s.node
	q := proto.FollowRequest{Drop: drops}
	var probed []stream
	for _, st := range work {
		r := &n.ranges[st.id]
		r.mu.Lock()
		if p := st.progress; p.Probing() {
			probed = append(probed, st)
			q.Follow = append(q.Follow, proto.Follow{Range: r.id, At: r.log.Position(), Resumable: p.Synced(), From: p.Acked()})
		}
		r.mu.Unlock()
	}
	if len(probed) == 0 && len(drops) == 0 {
		return nil
	}
	a, err := Ask[proto.FollowRequest, proto.FollowReply](n.Context(), n.Within(sendPatience), s.link, proto.OpFollow, q, nil)
	if err != nil {
		return err
	}
	if len(a.Standings) != len(probed) {
		return proto.ErrMalformed
	}
	now := n.Clock.Now()
	for _, id := range drops {
		s.lead(id, now, func(r *Range) { r.leader.Dropped(s.link) })
	}
	for i, st := range probed {
		s.lead(st.id, now, func(r *Range) {
			switch r.leader.Probed(st.progress, a.Standings[i], now.Add(n.Config.Tick()/2)) {
			case replication.SendLog:
				n.Totals.PartialSyncs.Add(1)
			case replication.SendSnapshot:
				s.copying = append(slices.DeleteFunc(s.copying, func(old *copying) bool { return old.id == st.id }), &copying{stream: st})
			}
		})
	}
	n.Wake()
	return nil
}

// add adds a record, unless the batch holds limit bytes already.
func (s *sender) add(rec proto.Record, size, limit int64) bool {
	if s.bytes >= limit {
		return false
	}
	s.records, s.bytes = append(s.records, rec), s.bytes+size
	return true
}

// addLog adds a stream's unsent records. The caller holds r's lock.
func (s *sender) addLog(r *Range, st stream, limit int64) {
	before := st.progress.Sent()
	r.leader.Unsent(st.progress, func(rec proto.Record, size int64) bool { return s.add(rec, size, limit) })
	if sent := st.progress.Sent(); sent != before {
		s.parts = append(s.parts, part{stream: st, upTo: sent})
	}
}

// addSnapshot adds the next step of a snapshot, and reports whether it is over.
// The batch holds less than limit bytes.
func (s *sender) addSnapshot(c *copying, limit int64) (over bool) {
	n, p := s.node, c.progress
	r := &n.ranges[c.id]
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case p.Retired():
		return true
	case c.walk == nil:
		var head proto.Record
		c.walk, head = r.beginSnapshot(n.Caches(), n.Clock.Now())
		r.leader.BeginSnapshot(p)
		dirty, _, _ := r.log.DirtyKeys()
		head.Receipts = r.log.Receipts.Export(n.Clock.Now())
		s.add(head, 256+5*int64(dirty)+r.log.Receipts.Bytes(), limit)
		s.parts = append(s.parts, part{stream: c.stream, upTo: p.Sent()})
		n.Totals.FullSyncs.Add(1)
	case !c.walk.done():
		c.walk.step(r, func(rec proto.Record, size int64) bool { return s.add(rec, size, limit) })
		if c.endAt = r.log.Offset(); c.held && c.walk.tree == nil {
			c.held = false
			s.link.queue.add(c.stream)
		}
	default:
		// The copy is whole only with the log up to the end of the walk.
		if s.addLog(r, c.stream, limit); p.Sent() >= c.endAt {
			s.add(proto.Record{Kind: proto.RecordEnd, Range: r.id, Offset: p.Sent()}, 16, s.bytes+1)
			s.parts = append(s.parts, part{stream: c.stream, upTo: p.Sent(), ends: true})
			p.EndSnapshot()
			return true
		}
	}
	return false
}

// ship sends one batch, and returns the streams that have log left over.
func (s *sender) ship(work []stream) (rest []stream, err error) {
	var cutShort []stream
	i := 0
	for ; i < len(work) && s.bytes < maxLog; i++ {
		if c := s.copying; len(c) > 0 && c[0].stream == work[i] && c[0].walk != nil && c[0].walk.tree != nil {
			c[0].held = true
			continue
		}
		r := &s.node.ranges[work[i].id]
		r.mu.Lock()
		if s.addLog(r, work[i], maxLog); !r.leader.Dequeue(work[i].progress) {
			cutShort = append(cutShort, work[i])
		}
		r.mu.Unlock()
	}
	rest = append(slices.Delete(work, 0, i), cutShort...)
	var log [heftCount]int64
	if log[ordinary] = s.bytes; len(s.records) > 0 { // only the last can be huge
		last := s.records[len(s.records)-1].Size()
		log[ordinary] -= last
		log[heftOf(last)] += last
	}
	defer s.acknowledged(log, len(rest) > 0)

	limit, paced := s.bytes+s.pace, s.snapshotting() && s.bytes < 8*maxLog
	for paced && len(s.copying) > 0 && s.bytes < limit {
		if s.addSnapshot(s.copying[0], limit) {
			s.copying = slices.Delete(s.copying, 0, 1)
		}
	}
	if len(s.records) == 0 {
		return rest, nil
	}
	took, err := s.send()
	if paced && took < paceTime {
		s.pace = min(2*s.pace, maxPace)
	} else if paced && took > 2*paceTime {
		s.pace = max(s.pace/2, minPace)
	}
	return rest, err
}

// encode empties the batch into bytes, and returns when its oldest record was logged.
// A value too large for a batch ends one, and is returned as its tail, not copied.
func (s *sender) encode(now clock.Time) (out []byte, tail string, oldest clock.Time) {
	size, lastSize := s.bytes, s.records[len(s.records)-1].Size()
	apart := heftOf(lastSize) == huge
	if apart {
		size = max(size-lastSize, 0)
	}
	out, oldest = proto.AppendBatchHeader(slices.Grow(s.encoded[:0], int(size)), s.node.Config.SyncAlways), now
	codec := s.node.records.ForWire(s.link.Conn.Version())
	for i := range s.records {
		rec := &s.records[i]
		if out, tail = codec.AppendHead(append(out, tail...), rec, -int64(now)); rec.Logged != 0 {
			oldest = min(oldest, rec.Logged)
		}
	}
	if !apart {
		out, tail = append(out, tail...), ""
	}
	if s.records, s.bytes, s.encoded = slices.Delete(s.records, 0, len(s.records)), 0, out; cap(out) > 256<<10 {
		s.encoded = nil
	}
	if cap(s.records) > 2048 {
		s.records = nil
	}
	return out, tail, oldest
}

// send sends the batch, and gives the reply to the ranges' leaders.
func (s *sender) send() (took time.Duration, err error) {
	n, l := s.node, s.link
	began := n.Clock.Now()
	head, tail, oldest := s.encode(began)
	if tail == "" {
		head, tail = nil, proto.View(head)
	}
	l.queue.oldest.Store(oldest)
	defer l.queue.oldest.Store(0)
	l.queue.ackDue.Store(began.Add(n.Config.ackPatience(len(head) + len(tail))))
	defer l.queue.ackDue.Store(0)
	reply, err := l.Conn.AskWith(n.Context(), began.Add(sendPatience), proto.OpRecords, head, tail)
	if err != nil {
		return 0, err
	}
	in := proto.NewReader(reply)
	if in.Status() != proto.OK {
		return 0, proto.ErrMalformed
	}
	if len(s.copying) > 0 {
		n.Totals.Copied.Add(uint64(len(head) + len(tail)))
	}
	now, changed := n.Clock.Now(), in.More()
	for in.More() {
		j := in.Rejection()
		s.lead(j.Range, now, func(r *Range) { r.leader.Rejected(l.Peer(), l, j.Status, now.Add(5*n.Config.FailAfter)) })
	}
	var copied []slot.Range
	for _, p := range s.parts {
		s.lead(p.id, now, func(r *Range) { r.leader.Acked(p.progress, p.upTo, p.ends) })
		if p.ends {
			copied = append(copied, p.id)
		}
	}
	if changed = changed || copied != nil; copied != nil {
		n.Go(func() { n.SendHeat(l, copied) })
	}
	s.parts = slices.Delete(s.parts, 0, len(s.parts))
	n.Totals.LastAck.Store(now)
	if changed || n.ackWakes.Load() {
		n.Wake()
	}
	return now.Sub(began), nil
}
