package shoal

import (
	"cmp"
	"runtime"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

const (
	// mailboxes is the room of all mailboxes together.
	mailboxes = 8192
	// maxStuck is how many executors of one shard may be left behind in tasks that
	// do not return. Past that the shard waits, and its calls time out.
	maxStuck = 64
)

// shards divides the ranges between executors. A plain write does not come here:
// it takes its range's lock on the caller's goroutine, which is twice as fast.
type shards []*shardRunner

// shardRunner runs the functions and the expiry of one shard, one task at a time. An
// executor that a task blocks, or ends with runtime.Goexit, is replaced.
type shardRunner struct {
	mailbox chan engine.Task
	stop    chan struct{}

	mu      sync.Mutex
	current *executor // nil until Start
	stuck   int

	// The busy share is measured over windows of a second or more.
	busySince, windowStart time.Time // busySince is zero while idle
	busy                   time.Duration
	share                  float64
}

// executor is one goroutine of a shard. The shard's mu guards it.
type executor struct {
	task    engine.Task // nil between tasks
	watched bool        // Watch has seen this task running
	done    chan struct{}
}

func newShards(n int) shards {
	all := make(shards, cmp.Or(n, min(runtime.GOMAXPROCS(0), slot.Ranges)))
	for i := range all {
		all[i] = &shardRunner{mailbox: make(chan engine.Task, max(mailboxes/len(all), 64)), stop: make(chan struct{})}
	}
	return all
}

func (all shards) Start() {
	for _, s := range all {
		s.mu.Lock()
		s.windowStart = time.Now()
		s.replace()
		s.mu.Unlock()
	}
}

func (all shards) Submit(r slot.Range, t engine.Task) bool {
	select {
	case all[int(r)%len(all)].mailbox <- t:
		return true
	default:
		return false
	}
}

// replace starts a new executor. The caller holds mu.
func (s *shardRunner) replace() {
	s.current = &executor{done: make(chan struct{})}
	go s.serve(s.current)
}

func (s *shardRunner) serve(x *executor) {
	defer close(x.done)
	defer s.retire(x)
	for {
		select {
		case <-s.stop:
			return
		case t := <-s.mailbox:
			s.begin(x, t)
			if t.Run(); !s.end(x) {
				return
			}
		}
	}
}

func (s *shardRunner) begin(x *executor, t engine.Task) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if x.task, x.watched = t, false; s.busySince.IsZero() {
		s.busySince = time.Now()
	}
}

// end reports whether x is still the shard's executor.
func (s *shardRunner) end(x *executor) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if x.task = nil; s.current == x && len(s.mailbox) == 0 {
		s.rest()
	}
	return s.current == x
}

// rest notes that the shard has gone idle. The caller holds mu.
func (s *shardRunner) rest() {
	if !s.busySince.IsZero() {
		s.busy, s.busySince = s.busy+time.Since(s.busySince), time.Time{}
	}
}

func (s *shardRunner) retire(x *executor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.current != x:
		s.stuck--
	case x.task != nil: // the task called runtime.Goexit
		s.rest()
		s.replace()
	}
}

// Watch replaces each executor that is in the same task as at the last call.
func (all shards) Watch() {
	for _, s := range all {
		if t := s.watch(); t != nil {
			t.Overrun()
		}
	}
}

func (s *shardRunner) watch() (overrun engine.Task) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if window := time.Since(s.windowStart); window >= time.Second {
		working := !s.busySince.IsZero()
		s.rest()
		s.share, s.busy, s.windowStart = min(float64(s.busy)/float64(window), 1), 0, time.Now()
		if working {
			s.busySince = s.windowStart
		}
	}
	x := s.current
	if x.task == nil || !x.watched || s.stuck >= maxStuck {
		x.watched = x.task != nil
		return nil
	}
	s.stuck++
	s.rest()
	s.replace()
	return x.task
}

func (all shards) Stats() []stats.Executor {
	out := make([]stats.Executor, len(all))
	for i, s := range all {
		s.mu.Lock()
		out[i] = stats.Executor{Busy: s.share, Queue: len(s.mailbox)}
		s.mu.Unlock()
	}
	return out
}

// Stop waits for the executors, but not for ever: a goroutine that is stuck in a
// user's function cannot be ended.
func (all shards) Stop() {
	for _, s := range all {
		close(s.stop)
	}
	deadline := time.Now().Add(250 * time.Millisecond)
	for _, s := range all {
		s.mu.Lock()
		x := s.current
		s.mu.Unlock()
		if x == nil {
			continue
		}
		select {
		case <-x.done:
		case <-time.After(time.Until(deadline)):
		}
	}
}
