//go:build unix

package wire

import (
	"context"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	opEcho Op = iota
	opIgnore
	opHangUp
	opNoticeFirst
)

// lender is a link over TCP whose side a can be brought to lend.
type lender struct {
	*pair
	notices chan struct{}
}

func newLender(t *testing.T, secrets ...string) lender {
	p := lender{tcpConns(t).link(secrets...), make(chan struct{}, 1)}
	p.run(p.a, handler{request: echo().request, notice: func(Op, []byte) { p.notices <- struct{}{} }})
	p.run(p.b, handler{request: func(op Op, body []byte, r Reply) {
		switch op {
		case opEcho:
			r.Send(body, "")
		case opHangUp:
			p.b.Close()
		case opNoticeFirst:
			assert.NoError(t, p.b.Notify(0, nil))
			r.Send(body, "")
		}
	}})
	return p
}

// lend makes calls until the reader has stepped aside.
func (p lender) lend() {
	for i := 0; p.a.loan.state.Load() != loanOffered; i++ {
		require.Less(p.t, i, 1_000_000, "the reader never stepped aside")
		require.NoError(p.t, ping(p.t.Context(), p.a))
	}
}

func TestWhateverEndsARunOfLoneCallsIsHandled(t *testing.T) {
	call := func(p lender, op Op, tail string) {
		r, err := p.a.Call(p.t.Context(), 0, op, nil, tail)
		require.NoError(p.t, err)
		assert.True(p.t, string(r.Bytes()) == tail)
	}
	for name, end := range map[string]func(*testing.T, lender){
		"a call from the peer": func(t *testing.T, p lender) { assert.NoError(t, ping(t.Context(), p.b)) },
		"a notice first":       func(_ *testing.T, p lender) { call(p, opNoticeFirst, "x"); <-p.notices },
		"a long reply":         func(_ *testing.T, p lender) { call(p, opEcho, noise(maxSmall)) },
		"a chunked call":       func(_ *testing.T, p lender) { call(p, opEcho, noise(1<<20)) },
		"an ordered call": func(t *testing.T, p lender) {
			result := make(chan error, 1)
			p.a.Go(0, opEcho, nil, func(_ []byte, err error) { result <- err })
			assert.NoError(t, <-result)
		},
		"a deadline": func(t *testing.T, p lender) {
			_, err := p.a.Call(t.Context(), p.in(5*time.Millisecond), opIgnore, nil, "")
			assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
		},
		"a cancelled context": func(t *testing.T, p lender) {
			pending, err := p.a.Start(t.Context(), 0, opIgnore, nil, "")
			require.NoError(t, err)
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			_, err = pending.Wait(ctx)
			assert.ErrorIs(t, err, context.Canceled)
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, p := range []lender{newLender(t), newLender(t, "secret")} {
				p.lend()
				end(t, p)
				call(p, opEcho, "still up")
			}
		})
	}
}

func TestBorrowerLearnsThatThePeerHungUp(t *testing.T) {
	p := newLender(t, "secret")
	p.lend()
	_, err := p.a.Call(t.Context(), 0, opHangUp, nil, "")
	failedAs(t, err, ErrLost, io.EOF)
}

func TestRepliesStayTrueWhileTheReadingChangesHands(t *testing.T) {
	p := newLender(t, "secret")
	rnd := rand.New(rand.NewPCG(1, 2))
	for range 30 {
		p.lend()
		var wg sync.WaitGroup
		for i := range 3 {
			l, calls := []*Link{p.a, p.a, p.b}[i], rnd.IntN(20)
			wg.Go(func() {
				for j := range calls {
					want := strconv.Itoa(100*i + j)
					r, err := l.Call(t.Context(), 0, opEcho, nil, want)
					assert.NoError(t, err)
					assert.Equal(t, want, string(r.Bytes()))
					r.Release()
				}
			})
		}
		wg.Wait()
	}
}
