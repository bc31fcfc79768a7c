package dashboard

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"
)

const (
	answerWithin = 750 * time.Millisecond // a member that takes longer is shown as silent
	reuseFor     = 250 * time.Millisecond // a finished round also serves the requests of this long after it
)

var errAbandoned = errors.New("reading them failed")

// survey asks the cluster for its figures in rounds, which requests share.
type survey struct {
	ask func(context.Context) any

	mu    sync.Mutex
	round *round // the one under way, or else the last
}

// round is one asking. The request that began it writes the other fields, and
// then closes done.
type round struct {
	done  chan struct{}
	ended time.Time
	body  []byte
	err   error
}

// latest returns a recent answer as JSON. Callers must not change it.
func (s *survey) latest(ctx context.Context) ([]byte, error) {
	r, lead := s.join()
	if lead {
		s.run(ctx, r)
	}
	select {
	case <-r.done:
		return r.body, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// join returns the round to use, and whether the caller must run it.
func (s *survey) join() (r *round, lead bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if lead = s.round == nil || s.round.spent(); lead {
		s.round = &round{done: make(chan struct{}), err: errAbandoned}
	}
	return s.round, lead
}

func (r *round) spent() bool {
	select {
	case <-r.done:
		return time.Since(r.ended) >= reuseFor
	default:
		return false
	}
}

func (s *survey) run(ctx context.Context, r *round) {
	defer close(r.done) // net/http survives a panic, so the waiters must too
	// Others wait for this round, so it goes on if its own client hangs up.
	answer, late := s.once(context.WithoutCancel(ctx))
	if late { // this process was paused meanwhile, so the silence was not the members'
		answer, _ = s.once(context.WithoutCancel(ctx))
	}
	r.body, r.err = json.Marshal(answer)
	r.ended = time.Now()
}

func (s *survey) once(ctx context.Context) (answer any, late bool) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	answer = s.ask(ctx)
	return answer, time.Since(began) > answerWithin+reuseFor
}
