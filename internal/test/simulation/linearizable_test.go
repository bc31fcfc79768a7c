package simulation_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

type verb int

const (
	get verb = iota
	set
	remove
	setIfAbsent
	increment
	update
	take
	call
)

type request struct {
	verb  verb
	key   string
	value int64
}

// register is the model of one key. A response is the value read or made, or for
// setIfAbsent the value stored; miss stands for none.
func register() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return miss },
		Step: func(state, input, output any) (bool, any) {
			old, q, response := state.(int64), input.(request), output.(int64)
			switch {
			case q.verb == set, q.verb == remove:
				return true, q.value
			case q.verb == take:
				return response == old, miss
			case q.verb == setIfAbsent && old == miss:
				return response == q.value, q.value
			case q.verb == setIfAbsent:
				return response == miss, old
			case q.verb == increment, q.verb == update, q.verb == call:
				return response == old+1, old + 1
			}
			return response == old, old
		},
	}
}

func (w *world) perform(node int, q request) (response int64, err error) {
	ctx, cache := w.t.Context(), w.cache(node)
	switch q.verb {
	case set:
		return miss, cache.Set(ctx, q.key, q.value)
	case remove:
		return miss, cache.Delete(ctx, q.key)
	case setIfAbsent:
		stored, err := cache.SetIfAbsent(ctx, q.key, q.value)
		if stored {
			response = q.value
		}
		return response, err
	case increment:
		return shoal.Incr(ctx, cache, q.key, 1)
	case update:
		return cache.Update(ctx, q.key, func(n int64, _ bool) (int64, error) { return n + 1, nil })
	case take:
		if response, err = cache.GetAndDelete(ctx, q.key); errors.Is(err, shoal.ErrNotFound) {
			return miss, nil
		}
		return response, err
	case call:
		return w.addOne(node).Call(ctx, []string{q.key}, miss)
	}
	if response, err = cache.Get(ctx, q.key); errors.Is(err, shoal.ErrNotFound) {
		return miss, nil
	}
	return response, err
}

func TestKeysAreLinearizableWhileNodesJoinAndLeave(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/4, 1); seed++ {
		var h histories
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed)
			h = w.record(seed, time.Millisecond, func() {
				for range 5 {
					w.pass(30 * time.Millisecond)
					w.change()
				}
				w.c.Settle()
			})
		})
		h.requireLinearizable(t, seed)
	}
}

// histories holds the calls on each key.
type histories map[string][]porcupine.Operation

func (h histories) requireLinearizable(t *testing.T, seed uint64) {
	for key, history := range h {
		model := register()
		if _, isQueue := history[0].Input.(queueCall); isQueue {
			model = queue()
		}
		require.True(t, porcupine.CheckOperations(model, history), "seed %d: key %s is not linearizable", seed, key)
	}
}

// record has callers share a few keys while events runs. Each rests for up to rest
// between its calls, none of which may fail.
func (w *world) record(seed uint64, rest time.Duration, events func()) histories {
	var mu sync.Mutex
	var order atomic.Int64 // simulated time stands still too often to order calls by
	h := histories{}
	stop := make(chan struct{})
	for caller := range 8 {
		r := rand.New(rand.NewPCG(seed, uint64(100+caller)))
		w.calls.Go(func() {
			for {
				select {
				case <-stop:
					return
				case <-time.After(time.Duration(r.Int64N(int64(rest)))):
				}
				nodes := w.nodes()
				q := request{key: fmt.Sprint("shared-", r.IntN(6))}
				if v := verb(r.IntN(20)); v <= call {
					q.verb = v
				}
				called := order.Add(1)
				if q.verb == set || q.verb == setIfAbsent {
					q.value = called << 20
				}
				op, node := porcupine.Operation{ClientId: caller, Input: q, Call: called}, nodes[r.IntN(len(nodes))]
				var err error
				if r.IntN(4) > 0 {
					op.Output, err = w.perform(node, q)
				} else {
					onQueue := queueCall{[]verb{set, set, set, set, take, take, take, get, get, remove}[r.IntN(10)], called}
					q.key, op.Input = fmt.Sprint("queue-", r.IntN(3)), onQueue
					op.Output, err = w.performOnQueue(node, q.key, onQueue)
				}
				op.Return = order.Add(1)
				assert.NoError(w.t, err, "seed %d", seed)
				mu.Lock()
				h[q.key] = append(h[q.key], op)
				mu.Unlock()
			}
		})
	}
	defer w.calls.Wait()
	defer close(stop)
	events()
	assert.Positive(w.t, w.nearHits(), "near copies were never read")
	return h
}

func TestEveryNodeMayLeaveWhileSlotsAreMoving(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/4, 1); seed++ {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed)
			w.join()
			w.pass(10 * time.Millisecond)
			start := time.Now()
			inParallel(t, w.nodes(), func(i int) error { return w.c.Shutdown(rig.Context(t), i) })
			assert.Less(t, time.Since(start), failAfter, "seed %d", seed)
		})
	}
}
