//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

// job is the ledger's record of one element of a queue, which is the job's number.
type job struct {
	pushedIn atomic.Int64 // the round, once the push has returned
	taken    atomic.Bool
}

func (m *mix) push(ctx context.Context, tag string, r *round) (broken string, err error) {
	n := m.ledger.lastJob.Add(1)
	j := &m.ledger.jobs[n%jobCount]
	j.pushedIn.Store(-1)
	j.taken.Store(false)
	if _, err = m.queues.At(tag, shoal.WaitInSync()).PushBack(ctx, n); err == nil {
		j.pushedIn.Store(r.number.Load())
	}
	return "", err
}

// pop waits for an element, for so short a time that it often gives up just as one comes.
func (m *mix) pop(ctx context.Context, tag string, r *round) (broken string, err error) {
	r.popsInDoubt.Add(1)
	cutting := m.ledger.cutting.mark()
	brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	n, err := m.queues.At(tag, shoal.WaitInSync()).WaitPopFront(brief)
	if errors.Is(err, shoal.ErrUnknownOutcome) {
		if brief.Err() != nil && m.ledger.cutting.since(cutting) {
			err = nil
		}
		return "", err
	}
	if err == nil {
		broken = m.take(n)
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = nil
	}
	r.popsInDoubt.Add(-1)
	return broken, err
}

func (m *mix) take(n int64) (broken string) {
	if m.ledger.jobs[n%jobCount].taken.Swap(true) {
		return fmt.Sprintf("element %d of the queue came twice", n)
	}
	return ""
}

// auditQueue checks that every element was taken or is still there. Only a pop whose
// caller never learnt the outcome may have lost one.
func (m *mix) auditQueue(ctx context.Context, tag string, r *round) (broken string, err error) {
	left, err := m.queues.At(tag).Range(ctx, 0, -1)
	if err != nil {
		return "", err
	}
	for _, n := range left {
		if broken = m.take(n); broken != "" {
			return broken, nil
		}
	}
	var missing []int
	for n := range m.ledger.jobs {
		if j := &m.ledger.jobs[n]; j.pushedIn.Load() == r.number.Load() && !j.taken.Load() {
			missing = append(missing, n)
		}
	}
	if doubts := r.popsInDoubt.Load(); int64(len(missing)) > doubts {
		broken = fmt.Sprintf("elements %v of the queue are lost, with %d pops in doubt", missing, doubts)
	}
	return broken, nil
}
