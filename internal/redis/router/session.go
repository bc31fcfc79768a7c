package router

import (
	"context"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/slot"
)

// maxWatchedBytes bounds the keys that one client watches.
const maxWatchedBytes = 4 << 20

// Session is one client's use of a router. Only one goroutine may use it at a time.
type Session struct {
	DB       *Database
	ReadOnly bool
	// Tracked says that the client keeps what it reads until it hears of a change. It is given
	// no replica's value, which could be older than the last change that it heard of.
	Tracked bool
	// Origin, unless it is empty, follows an @ in each name of an event that the client
	// causes. It is short, and has no space.
	Origin string
	// Block, unless it is nil, is called before a command that may wait for other clients.
	// If the context that it returns ends, so does the wait: with the context's cause as its
	// reply if that is a [command.Error], and otherwise as if its time were up.
	Block func(context.Context) (_ context.Context, done func())
	// ScriptRead is set by a script that has just run, if it called a command that only reads.
	ScriptRead bool

	router *Router
	call   command.Call
	direct direct
	series series
	key    [1]string // of the series

	watches      []proto.Unchanged
	watchedBytes int

	unconfirmed [slot.Ranges / 64]uint64 // the ranges that it has written to since its last WAIT
	since       clock.Time               // when it first did
}

// NewSession returns a session in database 0.
func (r *Router) NewSession() *Session {
	db, _ := r.Select(command.FirstDatabase)
	return &Session{DB: db, router: r}
}

// Watch has the next Exec fail if any of the keys changes first.
func (s *Session) Watch(ctx context.Context, keys []string) error {
	q := proto.DraftRequest{Look: proto.LookWatch}
	bytes := s.watchedBytes
	for _, key := range keys {
		q.Fetches, bytes = append(q.Fetches, s.DB.Local.Key(strings.Clone(key))), bytes+len(key)+64
	}
	if bytes > maxWatchedBytes {
		return command.Error("ERR a client may watch 4 MiB of keys; call UNWATCH first")
	}
	a, err := s.router.engine.Draft(ctx, keys, &q)
	for i := 0; err == nil && i < len(keys); i++ {
		s.watches, s.watchedBytes = append(s.watches, proto.Unchanged{Key: q.Fetches[i], Stamp: a.States[i].Stamp}), bytes
	}
	return err
}

// Unwatch forgets the watched keys.
func (s *Session) Unwatch() { s.watches, s.watchedBytes = nil, 0 }

// willWrite notes a key for Wait.
func (s *Session) willWrite(key string) {
	if s.since == 0 {
		s.since = s.router.node.Clock.Now()
	}
	id := slot.RangeOf(key)
	s.unconfirmed[id/64] |= 1 << (id % 64)
}

func (s *Session) block(ctx context.Context, timeout time.Duration) (context.Context, func()) {
	done := func() {}
	if s.Block != nil {
		ctx, done = s.Block(ctx)
	}
	if timeout == 0 {
		return ctx, done
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	return ctx, func() { cancel(); done() }
}

// wait is WAIT: it returns how many replicas have all of the client's writes.
func (s *Session) wait(ctx context.Context, replicas int, timeout time.Duration, blocks bool) (int, error) {
	r, since, ranges := s.router, s.since, []slot.Range(nil)
	for i, word := range s.unconfirmed {
		for ; word != 0; word &= word - 1 {
			ranges = append(ranges, slot.Range(i*64+bits.TrailingZeros64(word)))
		}
	}
	if since == 0 {
		ranges, since = append(ranges, 0), r.node.Clock.Now()
	}
	waiting, done := s.block(ctx, timeout)
	defer done()
	// Each try waits for all that had been logged when it began, others' writes too. So
	// the tries grow longer, until one outlasts the replicas' lag.
	for step, last, try := 100*time.Millisecond, 0, ctx; ; step, try = min(2*step, r.node.Config.Timeout), waiting {
		began, patience := r.node.Clock.Now(), step
		if deadline, ok := waiting.Deadline(); ok {
			patience = min(step, time.Until(deadline))
		} else if !blocks {
			patience = 0
		}
		n, lost, err := r.engine.Copies(try, slices.Clone(ranges), replicas, since, patience)
		if deadline, timed := try.Deadline(); err != nil && ctx.Err() == nil && (try.Err() != nil || timed && time.Until(deadline) <= 0) {
			<-try.Done() // a call can notice the deadline before its context does
			n, err = last, nil
		}
		if last = n; err == nil && !lost && n < replicas && blocks && waiting.Err() == nil {
			r.node.Await(waiting, began.Add(100*time.Millisecond), nil)
			continue
		}
		if err == nil && (lost || n >= r.node.Config.Copies-1) { // a client is told of a loss once
			s.unconfirmed, s.since = [slot.Ranges / 64]uint64{}, 0
		}
		return n, causeOf(waiting, err)
	}
}

// causeOf returns the reply that a wait was ended with, or else err.
func causeOf(waiting context.Context, err error) error {
	if reply, ok := context.Cause(waiting).(command.Error); ok { //nolint:errorlint // a reply is never wrapped
		return reply
	}
	return err
}
