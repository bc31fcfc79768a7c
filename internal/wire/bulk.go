package wire

import (
	"encoding/binary"
	"slices"
)

// Chunked messages travel in two lanes that take turns, so that a value of a few
// dozen KiB does not wait for one of many MiB. A lane carries one message at a
// time, which bounds what the receiver holds.
const (
	laneCount = 2
	// maxMedium is the size of the largest message in lane 0.
	maxMedium = 2 << 20
	// roomBulk is the backlog of calls in a lane at which more of them wait.
	roomBulk = 16 << 20
)

func laneOf(size int) int {
	if size > maxMedium {
		return 1
	}
	return 0
}

// message is a call or a reply that is sent in chunks.
type message struct {
	kind kind
	op   Op
	id   uint64
	size int
	sent int
	head *buffer // nil once the message has left its lane
	tail string
}

func (l *Link) newMessage(k kind, op Op, head []byte, tail string) *message {
	b := l.bodies.get(len(head))
	b.b = append(b.b, head...)
	return &message{kind: k, op: op, size: len(head) + len(tail), head: b, tail: tail}
}

// next returns up to n unsent bytes, and counts them as sent.
func (m *message) next(n int) (head []byte, tail string) {
	from, split := m.sent, len(m.head.b)
	m.sent = min(from+n, m.size)
	return m.head.b[min(from, split):min(m.sent, split)], m.tail[max(from-split, 0):max(m.sent-split, 0)]
}

// bulkSender holds the messages that are waiting to go out in chunks.
type bulkSender struct {
	lanes   [laneCount][]*message // only the first in a lane may be partly sent
	calls   [laneCount]int        // bytes of calls in each lane
	replies int                   // bytes of replies in all lanes
	last    int                   // the lane that sent the last chunk
	window  window
}

func (s *bulkSender) empty() bool { return len(s.lanes[0])+len(s.lanes[1]) == 0 }

// ready reports whether a chunk may be sent now.
func (s *bulkSender) ready() bool { return !s.empty() && s.window.open() }

func (s *bulkSender) hasRoom(size int) bool { return s.calls[laneOf(size)] < roomBulk }

func (s *bulkSender) push(m *message) {
	lane := laneOf(m.size)
	s.lanes[lane] = append(s.lanes[lane], m)
	s.count(m, m.size)
}

func (s *bulkSender) count(m *message, bytes int) {
	if m.kind == kindReply {
		s.replies += bytes
	} else {
		s.calls[laneOf(m.size)] += bytes
	}
}

// enqueueChunks adds about one write's worth of chunks to the next batch. They
// are copied under mu, so a withdrawn message's tail is never read again.
func (l *Link) enqueueChunks() {
	s, now := &l.bulk, l.clock.Now()
	for start := l.queue.len(); s.ready() && l.queue.len()-start < maxWrite; {
		if other := 1 - s.last; len(s.lanes[other]) > 0 {
			s.last = other
		}
		m := s.lanes[s.last][0]
		if m.sent == 0 {
			begin := [beginSize]byte{byte(m.kind)}
			binary.LittleEndian.PutUint32(begin[1:], uint32(m.size))
			l.enqueue(kindBegin, m.op, m.id, begin[:], "")
		}
		head, tail := m.next(maxChunk)
		l.enqueue(kindChunk, Op(s.last), 0, head, tail)
		s.window.spend(len(head)+len(tail), now)
		if m.sent == m.size {
			l.retire(m)
		}
	}
}

// retire takes m out of its lane.
func (l *Link) retire(m *message) {
	lane := &l.bulk.lanes[laneOf(m.size)]
	switch i := slices.Index(*lane, m); {
	case len(*lane) == 1:
		*lane = nil
	case i == 0:
		(*lane)[0], *lane = nil, (*lane)[1:]
	default:
		*lane = slices.Delete(*lane, i, i+1)
	}
	l.bulk.count(m, -m.size)
	l.bodies.put(m.head)
	m.head, m.tail = nil, ""
}

// withdraw stops sending m, and reports whether that keeps it from the peer's
// handler. The caller holds mu.
func (l *Link) withdraw(m *message) bool {
	if m.head == nil {
		return false
	}
	if m.sent > 0 && l.err == nil {
		l.enqueue(kindAbort, Op(laneOf(m.size)), 0, nil, "")
	}
	l.retire(m)
	return true
}

// withdrawReply stops sending a chunked reply that the peer no longer wants, so
// that callers who time out and ask again do not fill a slow link.
func (l *Link) withdrawReply(id uint64) {
	l.mu.Lock()
	defer l.unlockAndWake()
	for _, lane := range l.bulk.lanes {
		for _, m := range lane {
			if m.kind == kindReply && m.id == id {
				l.withdraw(m)
				l.announce()
				return
			}
		}
	}
}

// credit notes that total bytes of chunks have reached the peer.
func (l *Link) credit(total uint64) error {
	l.mu.Lock()
	defer l.unlockAndWake()
	if l.err != nil {
		return l.err
	}
	return l.bulk.window.credit(total, l.clock.Now())
}
