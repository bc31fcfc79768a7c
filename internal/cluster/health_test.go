package cluster_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/proto"
)

const tick = 125 * time.Millisecond

type patient struct {
	*cluster.Monitor
	now clock.Time
}

func newPatient() *patient {
	return &patient{Monitor: cluster.NewMonitor(cluster.Config{FailAfter: 2 * time.Second, Tick: tick})}
}

// until repeats some sleeps, and returns how long it takes to reach a state, or 0 if an hour is too little.
func (p *patient) until(want proto.Health, drained bool, sleeps ...time.Duration) time.Duration {
	for i, began := 0, p.now; p.now.Sub(began) < time.Hour; i++ {
		took := sleeps[i%len(sleeps)]
		p.now = p.now.Add(took)
		if health, _ := p.Woke(took, drained, p.now); health == want {
			return p.now.Sub(began)
		}
	}
	return 0
}

func TestANodeIsSlowOnlyIfItKeepsStalling(t *testing.T) {
	among := func(stall time.Duration, prompt int) []time.Duration {
		sleeps := []time.Duration{stall}
		for range prompt {
			sleeps = append(sleeps, tick)
		}
		return sleeps
	}
	assert.Equal(t, 2*time.Second, newPatient().until(proto.Slow, false, time.Second), "stopped for most of each second")
	assert.Equal(t, time.Second, newPatient().until(proto.Slow, false, 200*time.Millisecond), "throttled")
	assert.Zero(t, newPatient().until(proto.Slow, false, tick+40*time.Millisecond), "always a little late")
	assert.Zero(t, newPatient().until(proto.Slow, false, among(300*time.Millisecond, 8)...), "a short stall each second")
	assert.Zero(t, newPatient().until(proto.Slow, false, among(time.Minute, 40)...), "long pauses, seconds apart")
}

func TestTheBackOffDoublesUpToALimitAndIsForgotten(t *testing.T) {
	p := newPatient()
	relapse := func() float64 {
		p.until(proto.Slow, false, time.Second)
		took := p.until(proto.Well, true, tick)
		p.until(proto.Well, false, tick)
		return took.Seconds()
	}
	for _, backoff := range []float64{6, 12, 24, 48, 96, 192, 192} {
		assert.InDelta(t, backoff+2, relapse(), 1)
	}
	p.until(proto.Slow, false, tick)
	assert.InDelta(t, 6+2, relapse(), 1)
}
