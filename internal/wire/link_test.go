package wire

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDrainFinishesWhatIsUnderWay(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		large := noise(1 << 20)
		after := func(d time.Duration) handler {
			return handler{request: func(_ Op, _ []byte, r Reply) { time.AfterFunc(d, func() { r.Send(nil, large) }) }}
		}
		p.net.Delay(p.hostA, p.hostB, 10*time.Millisecond)
		p.run(p.a, after(2*time.Second))
		p.run(p.b, after(time.Second))
		own, err := p.a.Start(t.Context(), 0, 0, nil, "")
		require.NoError(t, err)
		owed, err := p.b.Start(t.Context(), 0, 0, nil, "")
		require.NoError(t, err)
		synctest.Wait()

		short, cancel := context.WithTimeout(t.Context(), 1500*time.Millisecond)
		defer cancel()
		assert.ErrorIs(t, p.a.Drain(short), context.DeadlineExceeded)
		failedAs(t, ping(t.Context(), p.a), ErrNotSent, ErrClosed)
		require.NoError(t, p.a.Drain(t.Context()))
		p.net.Reset(p.hostA, p.hostB)
		for _, pending := range []Pending{own, owed} {
			r, err := pending.Wait(t.Context())
			require.NoError(t, err)
			assert.True(t, string(r.Bytes()) == large)
		}
	})
}

func TestBothSidesMayDrainAndCloseAtOnce(t *testing.T) {
	everywhere(t, func(t *testing.T, p *pair) {
		var goodbyes atomic.Int32
		var wg sync.WaitGroup
		for _, l := range []*Link{p.a, p.b} {
			require.NoError(t, l.Notify(0, nil))
		}
		for _, l := range []*Link{p.a, p.b} {
			ended := p.run(l, handler{notice: func(Op, []byte) { goodbyes.Add(1) }})
			wg.Go(func() {
				// The other side may have hung up before this one begins.
				err := l.Drain(t.Context())
				l.Close()
				if why := ended(); err != nil {
					assert.Equal(t, why, err)
					assert.NotErrorIs(t, err, ErrClosed)
				}
			})
		}
		wg.Wait()
		assert.EqualValues(t, 2, goodbyes.Load())
	})
}

func TestHeardFollowsAnyByte(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.b, handler{})
		start := p.clock.Now()
		time.Sleep(time.Minute)
		assert.Equal(t, start, p.b.Heard())
		p.net.Throttle(p.hostA, p.hostB, 100<<10)
		require.NoError(t, p.a.Notify(0, make([]byte, MaxOrdered)))
		time.Sleep(2 * time.Second)
		assert.Less(t, p.clock.Now().Sub(p.b.Heard()), time.Second)
	})
}

func TestNothingIsHandledAfterAHandlerClosesTheLink(t *testing.T) {
	l, handled := scriptedLink(bytes.Repeat(frame(kindNotice, 0, 0, nil), 3), 1000), 0
	assert.ErrorIs(t, l.Run(handler{notice: func(Op, []byte) { handled++; l.Close() }}), ErrClosed)
	assert.Equal(t, 1, handled)
}

func TestOfferIsRefusedWhileThePeerIsBehind(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.clog()
		offered := 0
		for p.a.Offer(1, []byte("head"), noise(1000)) {
			offered++
		}
		require.InDelta(t, roomQueued/1000, offered, 50)
		require.False(t, p.b.Offer(1, nil, noise(maxSmall+1)))

		got := 0
		p.run(p.b, handler{notice: func(op Op, _ []byte) { got += int(op) }})
		synctest.Wait()
		require.Equal(t, offered, got)
		require.True(t, p.a.Offer(1, nil, ""))
	})
}

func TestBeforeWriteRunsOnAQuietLinkAndMayAddToTheBatch(t *testing.T) {
	everywhere(t, func(t *testing.T, p *pair) {
		got := make(chan string, 1)
		p.run(p.b, handler{notice: func(_ Op, body []byte) { got <- string(body) }})
		ran := make(chan struct{})
		p.a.BeforeWrite(func() { close(ran) })
		<-ran
		p.a.BeforeWrite(func() { _ = p.a.Notify(1, []byte("late")) })
		require.Equal(t, "late", <-got)
	})
}
