package wire

import (
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Passing a reply from the reader to its caller wakes a thread, which on an idle
// machine adds about half to a round trip over loopback. So while a link carries
// nothing but one caller's calls, in quick succession, the reader steps aside and
// that caller reads its own replies.
//
// The borrower handles nothing else. Any other frame, a second call or a pause
// brings the reader back. The price is that when such a run ends, a message from
// the peer may lie unread for up to maxLoanCheck+loanGap.
const (
	// loanStreak is how many replies in a row make a run.
	loanStreak = 32
	// loanGap is the longest silence within a run.
	loanGap = 500 * time.Microsecond
	// The reader looks for a pause at intervals of a sixteenth of the run so
	// far, within these bounds. Each look wakes a thread.
	minLoanCheck = time.Millisecond
	maxLoanCheck = 5 * time.Millisecond
)

// Who may read from the connection.
const (
	readerReads int32 = iota
	loanOffered       // nobody is reading, and a lone caller may
	loanTaken         // a caller is reading
	loanRevoked       // the same, but it has been told to stop
)

type loan struct {
	state  atomic.Int32  // changed only under the link's mu
	reader *reader       // belongs to the caller who has taken the loan
	back   chan struct{} // signalled when someone else sets state to readerReads
}

// end brings the reader back. The caller holds the link's mu.
func (n *loan) end() {
	n.state.Store(readerReads)
	n.back <- struct{}{}
}

// streak counts the replies that have each come alone, soon after the last.
type streak struct {
	length int
	last   clock.Time
}

// inRun notes a frame that has been handled, and reports whether to lend.
func (r *reader) inRun(h header) bool {
	l, s := r.link, &r.streak
	if h.kind != kindReply || r.start != r.end || l.transport.socket == nil {
		s.length = 0
		return false
	}
	heard := l.Heard()
	if heard.Sub(s.last) > loanGap || l.callers.Load() > 1 {
		s.length = 0
	}
	s.length, s.last = min(s.length+1, loanStreak), heard
	return s.length == loanStreak
}

// lend lets callers read for themselves until the run ends.
func (r *reader) lend() {
	l, n := r.link, &r.link.loan
	l.mu.Lock()
	if l.calls.len() > 0 || l.corked.Load() {
		l.mu.Unlock()
		return
	}
	r.start, r.end, r.streak.length = 0, 0, 0
	n.reader = r
	n.state.Store(loanOffered)
	l.mu.Unlock()

	start, check := l.clock.Now(), time.NewTimer(minLoanCheck)
	defer check.Stop()
	for {
		select {
		case <-n.back:
			return
		case <-check.C:
			now := l.clock.Now()
			if now.Sub(l.Heard()) > loanGap {
				l.revokeLoan()
				return
			}
			check.Reset(min(max(now.Sub(start)/16, minLoanCheck), maxLoanCheck))
		}
	}
}

// revokeLoan returns once no caller is reading. It interrupts one that is, which
// is how a borrower comes to notice its context and its deadline.
func (l *Link) revokeLoan() {
	n, conn := &l.loan, l.transport.conn
	l.mu.Lock()
	state := n.state.Load()
	switch state {
	case loanOffered:
		n.end()
	case loanTaken:
		n.state.Store(loanRevoked)
	}
	l.mu.Unlock()
	if state == loanTaken {
		// Setting a deadline fails only once conn is closed, and then so do reads.
		_ = conn.SetReadDeadline(time.Unix(1, 0))
		defer func() { _ = conn.SetReadDeadline(time.Time{}) }()
	}
	<-n.back
}

// readOwnReply reads once on behalf of c, if the loan is on offer, and settles c
// if exactly its reply came. Anything else is left for the reader: bytes stay in
// its buffer, and an error either passes or recurs.
func (l *Link) readOwnReply(c *call) {
	n := &l.loan
	l.mu.Lock()
	if n.state.Load() != loanOffered || !l.calls.has(c.id) {
		l.mu.Unlock()
		return
	}
	n.state.Store(loanTaken)
	r := n.reader
	l.mu.Unlock()

	r.end, _ = l.transport.stream.Read(r.buf)
	if r.end >= headerSize {
		if h, err := parseHeader(r.buf); err == nil && h.kind == kindReply && h.id == c.id && h.size == r.end-headerSize {
			r.settle(h.id, r.buf[headerSize:r.end], nil)
			r.end = 0
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if r.end == 0 && l.calls.len() == 0 && n.state.Load() == loanTaken {
		n.state.Store(loanOffered)
	} else {
		n.end()
	}
}
