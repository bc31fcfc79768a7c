package wire

// Reply answers one request. It may be kept, and sent later from any goroutine.
type Reply struct {
	link *Link
	id   uint64
}

// Send answers with head followed by tail. It must be called exactly once, and
// never blocks. head is copied; a large tail is read until it has been sent. If
// the link has ended, Send does nothing.
func (r Reply) Send(head []byte, tail string) {
	l := r.link
	tooLarge := len(head) > MaxMessage-len(tail)
	var m *message
	if !tooLarge && len(head)+len(tail) > maxSmall {
		m = l.newMessage(kindReply, 0, head, tail)
		m.id = r.id
	}
	l.mu.Lock()
	last := l.owed.Add(-1) == 0
	switch {
	case l.err != nil:
	case l.queue.len() > maxQueued:
		l.unlockAndFail(ErrBacklog)
		return
	case tooLarge:
		l.enqueue(kindDropped, dropTooLarge, r.id, nil, "")
	case m == nil:
		l.enqueue(kindReply, 0, r.id, head, tail)
		l.queue.replies += headerSize + len(head) + len(tail)
	case l.bulk.replies+m.size > maxBulkReplies:
		l.enqueue(kindDropped, dropBusy, r.id, nil, "")
	default:
		l.bulk.push(m)
	}
	if l.backedUp() {
		l.congested.Store(true)
	}
	l.unlockAndSend(last && l.callers.Load() <= 1)
}

// The op of a kindDropped frame says why.
const (
	dropBusy Op = iota
	dropTooLarge
)

// A reader never stops reading: two saturated peers would wait for each other
// for ever, and heartbeats would stall. So that replies still cannot pile up
// without bound, it refuses calls while too many wait to be sent.
const (
	// busyReplies is the backlog of small replies at which calls are refused.
	busyReplies = 16 << 20
	// maxQueued is the backlog at which the link is closed. Only refusals and
	// replies to calls that were taken earlier can bring it there.
	maxQueued = 48 << 20
	// busyBulkReplies is the backlog of chunked replies at which calls are
	// refused. Their tails are shared with the sender, not copied.
	busyBulkReplies = 256 << 20
	// maxBulkReplies is the backlog past which chunked replies are dropped.
	maxBulkReplies = 512 << 20
)

// backedUp reports whether calls should be refused. The caller holds mu.
func (l *Link) backedUp() bool {
	return l.queue.replies > busyReplies || l.bulk.replies > busyBulkReplies
}

// busy is backedUp for the reader, which takes no lock while all is well.
func (l *Link) busy() bool {
	if !l.congested.Load() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.congested.Store(l.backedUp())
	return l.backedUp()
}
