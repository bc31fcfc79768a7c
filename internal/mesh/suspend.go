package mesh

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// minSuspend is above the coarsest step of a wall clock.
const minSuspend = 20 * time.Millisecond

// suspendWatch notices that the monotonic clock has stood still, as it does while
// a machine is suspended, by the wall clock having gained on it. A step of the
// wall clock looks the same, and costs a round of pings.
type suspendWatch struct {
	wall int64      // the last reading, in nanoseconds
	at   clock.Time // no later than that reading; 0 before the first
}

// gained returns the least that the wall clock has gained since the last call.
func (w *suspendWatch) gained(c clock.Clock, wall func() time.Time) time.Duration {
	last := *w
	w.at, w.wall = c.Now(), wall().UnixNano()
	if last.at == 0 {
		return 0
	}
	return time.Duration(w.wall-last.wall) - c.Now().Sub(last.at)
}

// suspended makes the tick that follows treat the time since the last as a pause.
func (s *state) suspended(now clock.Time) {
	s.pauseBound, s.nextTick = min(s.pauseBound, now), 0
	for _, p := range s.peers {
		p.confirmed = 0
	}
	clear(s.heardOf)
}

// watchResume wakes the loop as soon as the machine resumes. Go's timers would
// first run for whatever time they had left.
func (m *Mesh) watchResume() {
	clock.BootTicks(m.ctx, m.cfg.FailAfter/4, m.wake)
}
