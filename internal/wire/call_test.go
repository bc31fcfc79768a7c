package wire

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMessagesOfEverySizeArriveWhole(t *testing.T) {
	data := noise(maxMedium + 1)
	everywhere(t, func(t *testing.T, p *pair) {
		p.run(p.a, echo())
		p.run(p.b, echo())
		for _, size := range []int{0, 1, readSize, readSize + 1, maxSmall, maxSmall + 1, 3 * maxChunk, maxMedium + 1} {
			for _, split := range []int{0, size / 3, size} {
				r, err := p.a.Call(t.Context(), 0, 16, []byte(data[:split]), data[split:size])
				require.NoError(t, err)
				require.True(t, string(r.Bytes()) == data[:size], "%d bytes, split at %d", size, split)
				r.Release()
			}
		}
	})
}

func TestEachCallerGetsItsOwnReplyWhileOthersGiveUp(t *testing.T) {
	data := noise(200 << 10)
	everywhere(t, func(t *testing.T, p *pair) {
		p.run(p.a, echo())
		p.run(p.b, echo())
		var wg sync.WaitGroup
		for i := range 16 {
			wg.Go(func() {
				l, rnd := []*Link{p.a, p.b}[i%2], rand.New(rand.NewPCG(1, uint64(i)))
				for range 100 {
					want := data[rnd.IntN(1000):][:rnd.IntN(2<<rnd.IntN(17))]
					ctx, cancel := context.WithCancel(t.Context())
					pending, err := l.Start(ctx, 0, 16, nil, want)
					if !assert.NoError(t, err) {
						cancel()
						return
					}
					if rnd.IntN(4) == 0 {
						cancel()
					}
					if r, err := pending.Wait(ctx); err == nil {
						assert.True(t, string(r.Bytes()) == want)
						r.Release()
					} else {
						assert.ErrorIs(t, err, context.Canceled)
					}
					cancel()
				}
			})
		}
		wg.Wait()
	})
}

func TestNothingOvertakesAnOrderedMessage(t *testing.T) {
	everywhere(t, func(t *testing.T, p *pair) {
		// Each message carries the number of ordered messages sent before it.
		var ordered uint32
		check := func(op Op, body []byte) {
			before := binary.LittleEndian.Uint32(body)
			if op == 0 {
				assert.Equal(t, ordered, before)
				ordered++
			} else {
				assert.GreaterOrEqual(t, ordered, before)
			}
		}
		p.run(p.a, handler{})
		p.run(p.b, handler{notice: check, request: func(op Op, body []byte, r Reply) { check(op, body); r.Send(nil, "") }})
		rnd, body := rand.New(rand.NewPCG(1, 2)), make([]byte, 128<<10)
		var wg sync.WaitGroup
		var sent uint32
		for range 600 {
			binary.LittleEndian.PutUint32(body, sent)
			body := body[:4+rnd.IntN(2<<rnd.IntN(16))]
			switch rnd.IntN(3) {
			case 0:
				sent++
				require.NoError(t, p.a.Notify(0, body))
			case 1:
				sent++
				wg.Add(1)
				p.a.Go(0, 0, body, func(_ []byte, err error) { assert.NoError(t, err); wg.Done() })
			default:
				pending, err := p.a.Start(t.Context(), 0, 1, body, "")
				require.NoError(t, err)
				wg.Go(func() { _, err := pending.Wait(t.Context()); assert.NoError(t, err) })
			}
		}
		wg.Wait()
		require.NoError(t, p.a.Drain(t.Context()))
		assert.Equal(t, sent, ordered)
	})
}

func TestFailureTellsWhetherThePeerMayHaveActed(t *testing.T) {
	ends := map[error]func(*pair, context.CancelFunc){
		os.ErrDeadlineExceeded: func(*pair, context.CancelFunc) {},
		context.Canceled:       func(_ *pair, cancel context.CancelFunc) { cancel() },
		ErrClosed:              func(p *pair, _ context.CancelFunc) { p.a.Close() },
	}
	for cause, end := range ends {
		t.Run(cause.Error(), func(t *testing.T) {
			bubble(t, func(t *testing.T, p *pair) {
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				start := func(op Op, size int) Pending {
					pending, err := p.a.Start(ctx, p.in(time.Second), op, nil, noise(size))
					require.NoError(t, err)
					synctest.Wait()
					return pending
				}
				p.run(p.a, handler{})
				written, partly := start(1, 10), start(2, 1<<20)
				p.clog()
				queued, queuedLarge := start(3, 10), start(4, 1<<20)
				end(p, cancel)

				_, err := written.Wait(ctx)
				failedAs(t, err, ErrLost, cause)
				for _, pending := range []Pending{partly, queued, queuedLarge} {
					_, err := pending.Wait(ctx)
					failedAs(t, err, ErrNotSent, cause)
				}

				var got []Op
				p.run(p.b, handler{request: func(op Op, _ []byte, r Reply) { got = append(got, op); r.Send(nil, "") }})
				synctest.Wait()
				assert.Equal(t, []Op{1}, got)
				if !errors.Is(cause, ErrClosed) {
					_, err = p.a.Call(t.Context(), 0, 5, nil, noise(1<<20))
					assert.NoError(t, err, "the link and the lane are still usable")
				}
			})
		})
	}
}

func TestPeerHangingUpFailsPendingCalls(t *testing.T) {
	everywhere(t, func(t *testing.T, p *pair) {
		ended := p.run(p.a, handler{})
		p.run(p.b, handler{request: func(Op, []byte, Reply) { p.b.Close() }})
		failedAs(t, ping(t.Context(), p.a), ErrLost, io.EOF)
		assert.ErrorIs(t, ended(), io.EOF)
		<-p.a.Done()
		failedAs(t, ping(t.Context(), p.a), ErrNotSent, io.EOF)
		failedAs(t, p.a.Notify(0, nil), ErrNotSent, io.EOF)
	})
}

func TestCallsFailSoonAfterTheirDeadlines(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.a, handler{})
		p.run(p.b, handler{})
		rnd := rand.New(rand.NewPCG(1, 2))
		var wg sync.WaitGroup
		for range 300 {
			time.Sleep(time.Duration(rnd.IntN(10)) * time.Millisecond)
			deadline := p.in(time.Duration(1+rnd.IntN(2000)) * time.Millisecond)
			wg.Go(func() {
				_, err := p.a.Call(t.Context(), deadline, 0, nil, "")
				assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
				assert.InDelta(t, sweepSlack, p.clock.Now().Sub(deadline), float64(sweepSlack))
			})
		}
		wg.Wait()
		synctest.Wait()
		assert.False(t, p.a.sweep.Stop(), "an idle link has no timer running")
		_, err := p.a.Call(t.Context(), p.clock.Now(), 0, nil, "")
		failedAs(t, err, ErrNotSent, os.ErrDeadlineExceeded)
	})
}

func TestLateReplyDoesNotAnswerAnotherCall(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		var first Reply
		p.run(p.a, handler{})
		p.run(p.b, handler{request: func(op Op, _ []byte, r Reply) {
			if op == 1 {
				first = r
				return
			}
			first.Send(nil, "late")
			r.Send(nil, "second")
		}})
		_, err := p.a.Call(t.Context(), p.in(time.Second), 1, nil, "")
		failedAs(t, err, ErrLost, os.ErrDeadlineExceeded)
		r, err := p.a.Call(t.Context(), 0, 2, nil, "")
		require.NoError(t, err)
		assert.Equal(t, "second", string(r.Bytes()))
	})
}

func TestOrderedCallIsDeliveredPastItsDeadline(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.clog()
		result := make(chan error, 1)
		p.a.Go(p.in(time.Second), 1, nil, func(_ []byte, err error) { result <- err })
		failedAs(t, <-result, ErrLost, os.ErrDeadlineExceeded)
		got := make(chan Op, 1)
		p.run(p.b, handler{request: func(op Op, _ []byte, _ Reply) { got <- op }})
		assert.Equal(t, Op(1), <-got)
	})
}

func TestCallbacksMayTakeTheCallersLock(t *testing.T) {
	everywhere(t, func(t *testing.T, p *pair) {
		ended := p.run(p.a, handler{})
		var mu sync.Mutex
		var wg sync.WaitGroup
		var failures int
		done := func(_ []byte, err error) {
			mu.Lock()
			defer mu.Unlock()
			assert.Error(t, err)
			failures++
			wg.Done()
		}
		wg.Add(3)
		mu.Lock()
		p.a.Go(0, 0, nil, done)
		p.a.Go(0, 0, make([]byte, MaxOrdered+1), done)
		p.a.Close()
		p.a.Go(0, 0, nil, done)
		mu.Unlock()
		assert.ErrorIs(t, ended(), ErrClosed)
		wg.Wait()
		assert.Equal(t, 3, failures)
	})
}

func TestOversizedMessagesFailAndLeaveTheLinkUp(t *testing.T) {
	huge := make([]byte, MaxMessage)
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.a, handler{})
		p.run(p.b, handler{request: func(op Op, _ []byte, r Reply) { r.Send(huge[:int(op)*MaxMessage], "x") }})
		_, err := p.a.Call(t.Context(), 0, 0, huge, "x")
		failedAs(t, err, ErrNotSent, ErrTooLarge)
		failedAs(t, p.a.Notify(0, huge[:MaxOrdered+1]), ErrNotSent, ErrTooLarge)
		_, err = p.a.Call(t.Context(), 0, 1, nil, "")
		failedAs(t, err, ErrLost, ErrTooLarge)
		assert.NoError(t, ping(t.Context(), p.a))
	})
}
