package history

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/test/golden"
	"github.com/shoalcache/shoal/stats"
)

func TestSamplesHaveExplicitKeys(t *testing.T) { golden.ExplicitKeys[Sample](t) }

func TestALongDeployDoesNotPushALossOutOfTheJournal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j := NewJournal(time.Now)
		j.Note(stats.EventCrashed, "b")
		j.Add(stats.Event{Kind: stats.EventLost, Slots: 16})
		j.Add(stats.Event{Kind: stats.EventLost, Slots: 32})
		for i := range 1000 {
			time.Sleep(time.Second)
			j.Note(stats.EventJoined, fmt.Sprint(i))
			j.Note(stats.EventRelayed, fmt.Sprint(i))
			j.Rejected(fmt.Sprint(i), "Secrets")
		}
		var s stats.Node
		j.Fill(&s)
		require.Len(t, s.Events, 2*eventsKept+2)
		assert.Equal(t, "999", s.Events[0].Member)
		assert.Equal(t, 48, s.Events[2*eventsKept].Slots)
		assert.Equal(t, "b", s.Events[2*eventsKept+1].Member)
		assert.Equal(t, []uint64{1, 48}, []uint64{s.MembersLost, s.Slots.Lost})
		assert.LessOrEqual(t, len(s.Rejections), rejectionsKept)
	})
}

// run has a member of so many caches, each with 10 misses a second, look back at end.
func run(caches int, start, every, end time.Duration) (*Recorder, []Sample) {
	at := func(d time.Duration) (clock.Time, *stats.Node) {
		s := &stats.Node{}
		for i := range caches {
			s.Caches = append(s.Caches, stats.Cache{Name: fmt.Sprint(i), Bytes: 100, Misses: uint64((d - start) / (time.Second / 10))})
		}
		return clock.Time(time.Second + d), s
	}
	var r Recorder
	for d := start; d < end; d += every {
		r.Record(at(d))
	}
	return &r, r.Samples(at(end))
}

func TestSamplesAreBoundedInTimeAndInCaches(t *testing.T) {
	r, samples := run(100, 0, Step, time.Hour)
	assert.Len(t, r.samples, Kept)
	last := samples[len(samples)-1].Caches
	require.Len(t, last, maxCaches+1)
	assert.EqualValues(t, 100*(100-maxCaches), last[maxCaches].Bytes)
	assert.InDelta(t, 10*(100-maxCaches), last[maxCaches].Rates[2], 0.01)
}

func TestMembersThatSampleOutOfStepSumToASteadyRate(t *testing.T) {
	_, a := run(1, 0, Step, time.Hour)
	_, b := run(1, 1700*time.Millisecond, Step+300*time.Millisecond, time.Hour)
	sums := Sum([][]Sample{a, b, nil})
	require.Len(t, sums, Kept)
	for _, s := range sums {
		assert.InDelta(t, 20, s.Caches[0].Rates[2], 0.01, "%v ago", s.Age)
		assert.EqualValues(t, 200, s.Caches[0].Bytes, "%v ago", s.Age)
	}
}
