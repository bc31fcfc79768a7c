package wire

import (
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSmallCallsPassLargeOnesOnASlowLink(t *testing.T) {
	large := noise(6 << 20)
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.a, handler{})
		p.run(p.b, answer(large))
		p.net.Throttle(p.hostA, p.hostB, 1<<20)
		p.net.Throttle(p.hostB, p.hostA, 1<<20)
		start := time.Now()
		finished := make(chan time.Duration, 1)
		go func() {
			r, err := p.a.Call(t.Context(), 0, 1, nil, large)
			assert.NoError(t, err)
			assert.True(t, string(r.Bytes()) == large)
			finished <- time.Since(start)
		}()
		time.Sleep(time.Second)
		_, err := p.a.Call(t.Context(), p.in(400*time.Millisecond), 0, nil, large[:100<<10])
		require.NoError(t, err, "a medium message has a lane of its own")
		for len(finished) == 0 {
			_, err := p.a.Call(t.Context(), p.in(100*time.Millisecond), 0, nil, "")
			require.NoError(t, err)
			time.Sleep(37 * time.Millisecond)
		}
		assert.Less(t, <-finished, 13*time.Second, "the window keeps the link full")
	})
}

func TestWindowGrowsOnALongPath(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.a, handler{})
		p.run(p.b, answer(""))
		p.net.Delay(p.hostB, p.hostA, 50*time.Millisecond)
		// The smallest window would take 128 round trips.
		_, err := p.a.Call(t.Context(), p.in(20*50*time.Millisecond), 0, nil, noise(4<<20))
		assert.NoError(t, err)
	})
}

func TestRepliesThatNobodyWaitsForAreNotSent(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.a, handler{})
		p.run(p.b, answer(noise(3<<20)))
		p.net.Throttle(p.hostB, p.hostA, 1<<20)
		for range 5 {
			_, err := p.a.Call(t.Context(), p.in(100*time.Millisecond), 1, nil, "")
			failedAs(t, err, ErrLost, os.ErrDeadlineExceeded)
		}
		_, err := p.a.Call(t.Context(), p.in(4*time.Second), 1, nil, "")
		assert.NoError(t, err)
	})
}

func TestCallsWaitForRoomWhenThePeerReadsNothing(t *testing.T) {
	for size, bound := range map[int]int{maxSmall: roomQueued, 1 << 20: roomBulk} {
		bubble(t, func(t *testing.T, p *pair) {
			p.run(p.a, handler{})
			p.clog()
			tail := noise(size)
			var started []Pending
			for range bound / size {
				pending, err := p.a.Start(t.Context(), 0, 0, nil, tail)
				require.NoError(t, err)
				started = append(started, pending)
			}
			deadline := p.in(time.Second)
			_, err := p.a.Start(t.Context(), deadline, 0, nil, tail)
			failedAs(t, err, ErrNotSent, os.ErrDeadlineExceeded)
			assert.Equal(t, deadline, p.clock.Now())

			time.AfterFunc(time.Second, func() { p.run(p.b, answer("")) })
			_, err = p.a.Call(t.Context(), 0, 0, nil, tail)
			require.NoError(t, err)
			for _, pending := range started {
				_, err := pending.Wait(t.Context())
				require.NoError(t, err)
			}
		})
	}
}

func TestCallerThatWritesForItselfNeverBlocksOnAFullSocket(t *testing.T) {
	p := tcpConns(t).link("secret")
	p.run(p.a, handler{})
	handedOver := func() bool {
		p.a.mu.Lock()
		defer p.a.mu.Unlock()
		return p.a.writing
	}
	tail := noise(maxSmall)
	var started []Pending
	for len(started) == 0 || !handedOver() {
		p.a.callers.Store(0) // Each caller takes itself to be alone.
		pending, err := p.a.Start(t.Context(), 0, 0, nil, tail)
		require.NoError(t, err)
		started = append(started, pending)
	}
	p.run(p.b, echo())
	for _, pending := range started {
		r, err := pending.Wait(t.Context())
		require.NoError(t, err)
		require.True(t, string(r.Bytes()) == tail)
	}
}

func TestOrderedBacklogClosesTheLink(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		ended := p.run(p.a, handler{})
		p.clog()
		body := make([]byte, MaxOrdered-headerSize)
		for range maxOrderedQueued / MaxOrdered {
			require.NoError(t, p.a.Notify(0, body))
		}
		failedAs(t, p.a.Notify(0, body), ErrNotSent, ErrBacklog)
		assert.ErrorIs(t, ended(), ErrBacklog)
	})
}

func TestCallsAreRefusedWhileRepliesAreBackedUp(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		tail, handled := noise(maxSmall), 0
		p.run(p.b, handler{request: func(_ Op, _ []byte, r Reply) { handled++; r.Send(nil, tail) }})
		started := make([]Pending, 4*busyReplies/maxSmall)
		for i := range started {
			var err error
			started[i], err = p.a.Start(t.Context(), 0, 0, nil, "")
			require.NoError(t, err)
			synctest.Wait()
		}
		assert.Less(t, handled*maxSmall, busyReplies+1<<20)

		p.run(p.a, handler{})
		answered := 0
		for _, pending := range started {
			if _, err := pending.Wait(t.Context()); err == nil {
				answered++
			} else {
				failedAs(t, err, ErrNotSent, ErrBusy)
			}
		}
		assert.Equal(t, handled, answered)
		assert.NoError(t, ping(t.Context(), p.a))
	})
}

func TestRepliesThatCannotBeRefusedAreBoundedToo(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		ended := p.run(p.b, answer(noise(maxSmall)))
		for range maxQueued/maxSmall + 100 {
			p.a.Go(0, 1, nil, func([]byte, error) {})
			synctest.Wait()
		}
		assert.ErrorIs(t, ended(), ErrBacklog)
	})
}

func TestLargeRepliesPastTheirBoundAreDropped(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		const size = 4 << 20
		var replies []Reply
		p.run(p.a, handler{})
		p.run(p.b, handler{request: func(_ Op, _ []byte, r Reply) { replies = append(replies, r) }})
		p.net.Throttle(p.hostB, p.hostA, 1<<20)
		var last Pending
		for range maxBulkReplies/size + 1 {
			var err error
			last, err = p.a.Start(t.Context(), 0, 0, nil, "")
			require.NoError(t, err)
		}
		synctest.Wait()
		tail := noise(size)
		for _, r := range replies {
			r.Send(nil, tail)
		}
		_, err := last.Wait(t.Context())
		failedAs(t, err, ErrLost, ErrBusy)
		failedAs(t, ping(t.Context(), p.a), ErrNotSent, ErrBusy)
	})
}

func TestSaturatedPeersDoNotDeadlock(t *testing.T) {
	data := noise(3 * maxSmall)
	everywhere(t, func(t *testing.T, p *pair) {
		var wg sync.WaitGroup
		for i := range 400 {
			wg.Go(func() {
				tail := data[:maxSmall]
				if i%10 < 2 {
					tail = data
				}
				r, err := []*Link{p.a, p.b}[i%2].Call(t.Context(), 0, 0, nil, tail)
				assert.NoError(t, err)
				assert.True(t, string(r.Bytes()) == tail)
			})
		}
		p.run(p.a, echo())
		p.run(p.b, echo())
		wg.Wait()
	})
}
