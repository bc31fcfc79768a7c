package endpoint

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

const (
	errUnblocked   command.Error = "UNBLOCKED client unblocked via CLIENT UNBLOCK"
	errInterrupted command.Error = "ERR the connection is closing"
)

// errTimeUp ends a wait as if by its timeout.
var errTimeUp = errors.New("the time is up")

// block begins a wait, for which the replies so far must have been flushed. The context
// ends if the client hangs up or is unblocked, or the server shuts down.
func (c *conn) block(parent context.Context) (_ context.Context, done func()) {
	// Most such commands find what they want at once, and need no goroutine.
	const grace = time.Millisecond
	if c.tx.running {
		return parent, func() {}
	}
	ctx, cancel := context.WithCancelCause(parent)
	watched := make(chan struct{})
	timer := time.AfterFunc(grace, func() {
		defer close(watched)
		defer c.contain()
		c.out.answer(nil, false)
		c.watchBlocked(ctx, cancel)
	})
	return ctx, func() {
		c.closing = c.closing || errors.Is(context.Cause(ctx), errInterrupted)
		if cancel(nil); !timer.Stop() {
			c.edit(func() { _ = c.socket.SetReadDeadline(time.Now()) })
			<-watched
			_ = c.socket.SetReadDeadline(time.Time{})
			c.now = c.s.uptime() // a wait is no slow command
			c.out.beginAnswer()
			c.waited = true
		}
	}
}

// watchBlocked reads on behalf of a blocked connection, as only a read shows that the client has gone.
func (c *conn) watchBlocked(ctx context.Context, cancel context.CancelCauseFunc) {
	readUntil := func(deadline time.Time) {
		c.edit(func() { // so as not to undo the deadline that ends this read
			if ctx.Err() == nil {
				_ = c.socket.SetReadDeadline(deadline)
			}
		})
	}
	readUntil(time.Time{}) // a guest has a deadline
	c.edit(func() { c.unblock = cancel })
	c.s.counts.blocked.Add(1)
	defer c.s.counts.blocked.Add(-1)
	defer c.edit(func() { c.unblock = nil })
	for ctx.Err() == nil {
		if began := c.s.drainBegan.Load(); began != 0 {
			left := drainLimit - (c.s.uptime() - time.Duration(began))
			if left <= 0 {
				cancel(errInterrupted)
			}
			readUntil(time.Now().Add(left))
		}
		if ctx.Err() != nil {
			return
		}
		if err := c.fill(true); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			cancel(errInterrupted)
		}
	}
}

// pause is a CLIENT PAUSE.
type pause struct {
	until    time.Duration
	all      bool
	replaced chan struct{}
}

// setPause starts or extends a pause, or ends it if p is nil.
func (s *Server) setPause(p *pause) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.pause.Load()
	if old != nil && p != nil && old.until > s.uptime() {
		p.until, p.all = max(p.until, old.until), p.all || old.all
	}
	if s.pause.Store(p); old != nil {
		close(old.replaced)
	}
}

// sitOut waits for as long as a pause holds the command back.
func (c *conn) sitOut(e *entry) {
	const writing = command.Write | command.MayReplicate
	writes := e.Has(writing) || e.Name == "pfcount" || e.Name == "exec" && c.tx.flags&writing != 0
	for p := c.s.pause.Load(); p != nil && (p.all || writes) && !c.closing; p = c.s.pause.Load() {
		left := p.until - c.s.uptime()
		if left <= 0 {
			c.s.pause.CompareAndSwap(p, nil)
			return
		}
		c.edit(func() { c.paused = true })
		c.flush(true)
		ctx, done := c.block(c.ctx)
		select {
		case <-time.After(left):
		case <-p.replaced:
		case <-ctx.Done():
			c.closing = true
		}
		if done(); c.access == guest {
			c.logOut() // its time to log in starts again
		}
		c.edit(func() { c.paused = false })
	}
}
