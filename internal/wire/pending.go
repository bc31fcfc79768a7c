package wire

import (
	"cmp"
	"os"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// The low slotBits of a call's id are its place in the table. The rest count
	// calls, so that a late reply never matches the slot's next user.
	slotBits = 20
	maxSlots = 1 << slotBits
	// maxCalls is how many calls may be pending before Start waits. Go cannot
	// wait, and closes the link at half of maxSlots instead.
	maxCalls = 1 << 16
	// keptSlots is the size of the largest table that is kept when empty.
	keptSlots = 1 << 10
	// sweepSlack lets deadlines that are close together share one sweep. A call
	// fails at most twice this late.
	sweepSlack = 10 * time.Millisecond
)

// call is a request that awaits its reply. Whoever takes it out of the table
// settles it, and so that happens exactly once.
type call struct {
	link     *Link
	id       uint64
	deadline clock.Time

	// Where the request is: in chunks, or else at offset in the given batch.
	message *message
	batch   uint64
	offset  int

	done  func(reply []byte, err error) // set for an ordered call
	ready chan struct{}                 // for any other: signalled once reply or err is set
	reply []byte
	err   error
}

func (l *Link) newCall(deadline clock.Time) *call {
	c, ok := l.spare.Get().(*call)
	if !ok {
		c = &call{link: l, ready: make(chan struct{}, 1)}
	}
	c.deadline = cmp.Or(deadline, clock.Never)
	return c
}

// settle passes on the outcome. It is called without mu, and does not keep reply.
func (c *call) settle(reply []byte, err error) {
	if c.done != nil {
		c.done(reply, err)
		c.recycle()
		return
	}
	c.reply, c.err = append(c.reply[:0], reply...), err
	c.ready <- struct{}{}
}

// settleWith is settle for a large reply, which it takes without copying. It
// leaves b with the call's old memory.
func (c *call) settleWith(b *buffer) {
	if c.done != nil {
		c.settle(b.b, nil)
		return
	}
	c.reply, b.b = b.b, c.reply
	c.ready <- struct{}{}
}

func (c *call) recycle() {
	if cap(c.reply) > maxPooled {
		c.reply = nil
	}
	c.message, c.done, c.err = nil, nil, nil
	c.link.spare.Put(c)
}

// callTable finds pending calls by id.
type callTable struct {
	slots []*call
	free  []uint32
	count uint64 // of all calls ever added
}

func (t *callTable) len() int { return len(t.slots) - len(t.free) }

func (t *callTable) add(c *call) {
	slot := len(t.slots)
	if n := len(t.free); n > 0 {
		slot, t.free = int(t.free[n-1]), t.free[:n-1]
	} else {
		t.slots = append(t.slots, nil)
	}
	t.count++
	c.id = t.count<<slotBits | uint64(slot)
	t.slots[slot] = c
}

func (t *callTable) has(id uint64) bool {
	slot := int(id % maxSlots)
	return slot < len(t.slots) && t.slots[slot] != nil && t.slots[slot].id == id
}

// remove returns nil if no call with that id is pending.
func (t *callTable) remove(id uint64) *call {
	if !t.has(id) {
		return nil
	}
	slot := id % maxSlots
	c := t.slots[slot]
	t.slots[slot] = nil
	t.free = append(t.free, uint32(slot))
	if t.len() == 0 && len(t.slots) > keptSlots {
		t.slots, t.free = nil, nil
	}
	return c
}

// register gives c its id, and sees to its deadline and to a reader for its
// reply. The caller holds mu.
func (l *Link) register(c *call) {
	l.calls.add(c)
	l.sweepBy(c.deadline)
	if l.loan.state.Load() == loanOffered && (c.done != nil || l.calls.len() > 1) {
		l.loan.end()
	}
}

// sweepBy makes sure of a sweep soon after deadline. Deadlines mostly come in
// order, so it seldom touches the timer. The caller holds mu.
func (l *Link) sweepBy(deadline clock.Time) {
	if deadline.Add(2*sweepSlack) < l.sweepAt {
		l.sweepAt = deadline.Add(sweepSlack)
		l.sweep.Reset(l.sweepAt.Sub(l.clock.Now()))
	}
}

// claim takes the call that a peer has answered out of the table, or returns nil.
func (l *Link) claim(id uint64) *call {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.calls.remove(id)
	if c != nil && c.message != nil {
		// Only a faulty peer answers early, but the caller is about to get its
		// tail back.
		l.withdraw(c.message)
	}
	if l.draining || l.calls.len() == maxCalls-1 {
		l.announce()
	}
	return c
}

// cancel fails c, unless someone else is already settling it.
func (l *Link) cancel(c *call, cause error) {
	l.mu.Lock()
	if l.calls.remove(c.id) == nil {
		l.mu.Unlock()
		return
	}
	err := l.abandon(c, cause)
	l.announce()
	l.unlockAndWake()
	c.settle(nil, err)
}

// abandon keeps c from the peer if it still can, and returns the error that says
// whether it could. The caller holds mu, and has taken c out of the table.
func (l *Link) abandon(c *call, cause error) error {
	switch {
	case c.message != nil:
		if l.withdraw(c.message) {
			return notSent(cause)
		}
	case c.batch != l.queue.batch:
	case l.err != nil:
		return notSent(cause)
	case c.done == nil:
		l.queue.frames.b[c.offset] = byte(kindSkip)
		return notSent(cause)
	}
	if l.err == nil && c.done == nil {
		l.enqueue(kindCancel, 0, c.id, nil, "")
	}
	return lost(cause)
}

// sweepLoop fails calls at their deadlines, and all that remain when the link
// ends. It has a goroutine of its own because the reader and the writer may both
// be stuck on the network, and callers of Close may hold locks that callbacks take.
func (l *Link) sweepLoop() {
	for l.expire() {
		select {
		case <-l.sweep.C:
		case <-l.done:
		}
	}
}

// expire fails the calls that are due, oldest first, and reports whether the
// link is still up.
func (l *Link) expire() bool {
	l.mu.Lock()
	up, now, cause := l.err == nil, l.clock.Now(), os.ErrDeadlineExceeded
	if !up {
		now, cause = clock.Never, l.err
	}
	var due []*call
	next := clock.Never
	for _, c := range l.calls.slots {
		switch {
		case c == nil:
		case c.deadline <= now:
			due = append(due, c)
		default:
			next = min(next, c.deadline)
		}
	}
	for _, c := range due {
		l.calls.remove(c.id)
		c.err = l.abandon(c, cause)
	}
	l.sweep.Stop()
	l.sweepAt = clock.Never
	l.sweepBy(next)
	if !up {
		l.queue.frames, l.bulk = nil, bulkSender{}
	}
	l.announce()
	l.unlockAndWake()

	slices.SortFunc(due, func(a, b *call) int { return cmp.Compare(a.id, b.id) })
	for _, c := range due {
		c.settle(nil, c.err)
	}
	return up
}
