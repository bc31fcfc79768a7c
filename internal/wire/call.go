package wire

import (
	"context"
	"os"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Call sends head followed by tail, and waits for the reply. It waits for room
// if the link's queues are full. head is copied; tail may be read until Call
// returns. A zero deadline means none.
func (l *Link) Call(ctx context.Context, deadline clock.Time, op Op, head []byte, tail string) (Response, error) {
	p, err := l.Start(ctx, deadline, op, head, tail)
	if err != nil {
		return Response{}, err
	}
	return p.Wait(ctx)
}

// Start is the first half of Call: it returns once the message is queued. Its
// errors all match ErrNotSent. tail may be read until Wait returns.
func (l *Link) Start(ctx context.Context, deadline clock.Time, op Op, head []byte, tail string) (Pending, error) {
	if len(head) > MaxMessage-len(tail) {
		return Pending{}, notSent(ErrTooLarge)
	}
	size := len(head) + len(tail)
	var m *message
	if size > maxSmall {
		m = l.newMessage(kindCall, op, head, tail)
	}
	c := l.newCall(deadline)
	if err := l.lockWithRoom(ctx, c.deadline, size); err != nil {
		l.spare.Put(c)
		return Pending{}, notSent(err)
	}
	alone := l.callers.Add(1) == 1
	if m != nil {
		l.register(c)
		c.message, m.id = m, c.id
		l.bulk.push(m)
	} else {
		l.enqueueCall(c, kindCall, op, head, tail)
	}
	l.unlockAndSend(alone)
	return Pending{c}, nil
}

// lockWithRoom waits until a call of the given size may be queued. It returns
// holding mu, unless it fails.
func (l *Link) lockWithRoom(ctx context.Context, deadline clock.Time, size int) error {
	var expired <-chan time.Time
	line, first := l.lines[0], false
	if size > maxSmall {
		line = l.lines[1+laneOf(size)]
	}
	defer func() {
		if first {
			<-line
		}
	}()
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		left := deadline.Sub(l.clock.Now())
		if left <= 0 {
			return os.ErrDeadlineExceeded
		}
		l.mu.Lock()
		if err := l.refusal(); err != nil {
			l.mu.Unlock()
			return err
		}
		if l.calls.len() < maxCalls && l.hasRoom(size) {
			return nil
		}
		changed := l.watch()
		l.mu.Unlock()
		if expired == nil && deadline != clock.Never {
			expired = time.After(left)
		}
		// Only the first in line looks for room, or each batch would wake them all.
		join := line
		if first {
			join = nil
		} else {
			changed = nil
		}
		select {
		case join <- struct{}{}:
			first = true
		case <-changed:
		case <-ctx.Done():
		case <-expired:
			return os.ErrDeadlineExceeded
		}
	}
}

// refusal returns why the link takes no new calls, or nil. The caller holds mu.
func (l *Link) refusal() error {
	if l.err == nil && l.draining {
		return ErrClosed
	}
	return l.err
}

// Pending is a call that has been started.
type Pending struct{ c *call }

// Wait returns the call's outcome. It must be called exactly once.
func (p Pending) Wait(ctx context.Context) (Response, error) {
	c, l := p.c, p.c.link
	if l.loan.state.Load() == loanOffered {
		l.readOwnReply(c)
	}
	if cancelled := ctx.Done(); cancelled == nil || len(c.ready) > 0 {
		<-c.ready
	} else {
		select {
		case <-c.ready:
		case <-cancelled:
			l.cancel(c, ctx.Err())
			<-c.ready
		}
	}
	l.callers.Add(-1)
	if err := c.err; err != nil {
		c.recycle()
		return Response{}, err
	}
	return Response{c}, nil
}

// Response holds a reply.
type Response struct{ c *call }

// Bytes returns the reply, which is valid until Release.
func (r Response) Bytes() []byte {
	if r.c == nil {
		return nil
	}
	return r.c.reply
}

// Release lets the link use the reply's memory again. It is optional, and must
// be called at most once.
func (r Response) Release() {
	if r.c != nil {
		r.c.recycle()
	}
}

// Notify sends a message that has no reply, on the ordered lane: no later
// message overtakes it. It never blocks, and is safe under a mutex and in a
// handler. If the peer lets too much pile up, the link is closed. Errors match
// ErrNotSent.
func (l *Link) Notify(op Op, body []byte) error {
	if len(body) > MaxOrdered {
		return notSent(ErrTooLarge)
	}
	l.mu.Lock()
	if err := l.err; err != nil {
		l.mu.Unlock()
		return notSent(err)
	}
	if !l.queue.admitOrdered(len(body)) {
		l.unlockAndFail(ErrBacklog)
		return notSent(ErrBacklog)
	}
	l.enqueue(kindNotice, op, 0, body, "")
	l.unlockAndWake()
	return nil
}

// Offer is Notify for a small message that may be left out. It reports whether
// the link had room for head followed by tail.
func (l *Link) Offer(op Op, head []byte, tail string) bool {
	size := len(head) + len(tail)
	l.mu.Lock()
	if l.err != nil || size > maxSmall || !l.hasRoom(size) {
		l.mu.Unlock()
		return false
	}
	l.enqueue(kindNotice, op, 0, head, tail)
	l.unlockAndWake()
	return true
}

// Go makes a call on the ordered lane, and like Notify never blocks. done runs
// exactly once, never inside Go, Notify or Close, and must not block; reply is
// valid until it returns. A call whose deadline passes is still delivered, so
// that the lane has no gaps.
func (l *Link) Go(deadline clock.Time, op Op, body []byte, done func(reply []byte, err error)) {
	if len(body) > MaxOrdered {
		go done(nil, notSent(ErrTooLarge))
		return
	}
	l.mu.Lock()
	if err := l.refusal(); err != nil {
		l.mu.Unlock()
		go done(nil, notSent(err))
		return
	}
	if l.calls.len() >= maxSlots/2 || !l.queue.admitOrdered(len(body)) {
		l.unlockAndFail(ErrBacklog)
		go done(nil, notSent(ErrBacklog))
		return
	}
	c := l.newCall(deadline)
	c.done = done
	l.enqueueCall(c, kindOrdered, op, body, "")
	l.unlockAndWake()
}
