//go:build linux

package main

import (
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
)

func TestReadsAreJudgedByWhatAFaultMayUndo(t *testing.T) {
	const (
		plain, deleted = 1, 8 // of the second key's writes, 4, 7, 10 and so on are deletes
		absent         = 0
		fine           = eventCount
	)
	for name, c := range map[string]struct {
		key                         int
		firm, begun, doubt, refused int64
		read                        int64
		want                        event
	}{
		"the firm write":                   {key: plain, firm: 3, begun: 3, read: 3, want: fine},
		"one that a crash went back to":    {key: plain, firm: 3, begun: 6, read: 4, want: fine},
		"one before the firm write":        {key: plain, firm: 3, begun: 3, read: 2, want: stale},
		"one that landed late":             {key: plain, firm: 3, begun: 3, doubt: 2, read: 2, want: fine},
		"one before the one in doubt":      {key: plain, firm: 3, begun: 3, doubt: 2, read: 1, want: stale},
		"one never made":                   {key: plain, firm: 3, begun: 3, read: 4, want: wrong},
		"one that was refused":             {key: plain, firm: 3, begun: 4, refused: 4, read: 4, want: wrong},
		"a miss before the first write":    {key: plain, begun: 1, read: absent, want: fine},
		"a miss of a written key":          {key: plain, firm: 1, begun: 9, read: absent, want: lost},
		"a miss while a delete is pending": {key: deleted, firm: 2, begun: 4, read: absent, want: fine},
		"a miss between deletes":           {key: deleted, firm: 5, begun: 6, read: absent, want: lost},
		"a delete that landed late":        {key: deleted, firm: 5, begun: 5, doubt: 4, read: absent, want: fine},
		"a deleted value":                  {key: deleted, firm: 4, begun: 4, read: 3, want: stale},
	} {
		var r record
		if c.doubt != 0 {
			r.begun.Store(c.doubt)
			r.doubt()
		}
		r.begun.Store(c.begun)
		r.refused.Store(c.refused)
		r.confirm(c.firm, now())
		got, broken := r.judge(c.key, r.expect(), valueOf(c.key, c.read), c.read != absent)
		if !broken {
			got = fine
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestAnotherKeysValueIsNotAccepted(t *testing.T) {
	assert.EqualValues(t, 2, writeOf(1, valueOf(1, 2)))
	assert.Zero(t, writeOf(1, valueOf(2, 2)))
}

func TestAPeriodCoversEveryCallThatOverlapsIt(t *testing.T) {
	var p period
	before := p.mark()
	assert.False(t, p.since(before))
	p.begin()
	during := p.mark()
	assert.True(t, p.since(during))
	p.end()
	assert.True(t, p.since(before))
	assert.True(t, p.since(during))
	assert.False(t, p.since(p.mark()))
}

func TestAStaleReadIsNotLinearizable(t *testing.T) {
	history := []Call{{Op: opSet, In: 5, Began: 1, Ended: 2}, {Op: opIncr, Out: 6, Began: 3, Ended: 6}, {Op: opGet, Out: 5, Began: 4, Ended: 8}}
	assert.Equal(t, porcupine.Ok, checkHistory(history))
	history[2].Began = 7
	assert.Equal(t, porcupine.Illegal, checkHistory(history))
}

func TestASteadyLeakIsNotLevel(t *testing.T) {
	for leak, want := range map[int64]bool{0: false, 1: true} {
		var samples []sample
		for i := range int64(100) {
			samples = append(samples, sample{at: time.Duration(i) * 12 * time.Second, most: Usage{Goroutines: 50 + i%5 + i*leak}})
		}
		var f findings
		f.level(samples)
		assert.Equal(t, want, f.missed())
	}
}
