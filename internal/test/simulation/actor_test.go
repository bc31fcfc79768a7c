package simulation_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/shoalcache/shoal"
)

// miss stands for an absent key. Values are positive, and each is written once.
const miss int64 = 0

// actor is the only caller of its keys, through any node. Its calls follow one
// another, so what each read may return can be worked out exactly.
type actor struct {
	w      *world
	rand   *rand.Rand
	keys   []*key
	latest int64
}

type key struct {
	name   string
	tagged bool // with its name, so that DeleteTag is another way to delete it
	// places is set if the key is a list, and has the index of each value pushed.
	places map[int64]int
	// writes holds the value at the episode's start, then each write since.
	writes []write
}

type write struct {
	value      int64
	node       int
	at         time.Time
	unknown    bool // it may have been applied, or may yet be
	replicated bool
}

func (w write) String() string {
	return fmt.Sprintf("%d(node %d, %s, unknown %t, replicated %t)", w.value, w.node, w.at.Format("04:05.000"), w.unknown, w.replicated)
}

func newActor(w *world, id int, r *rand.Rand) *actor {
	a := &actor{w: w, rand: r}
	for i := range 10 {
		a.keys = append(a.keys, &key{name: fmt.Sprint("actor-", id, "-", i), tagged: id == 0 && i < 2, writes: []write{{replicated: true}}})
	}
	for _, k := range a.keys[8:] {
		k.places = map[int64]int{}
	}
	return a
}

func (a *actor) run(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-time.After(time.Duration(a.rand.Int64N(int64(10 * time.Millisecond)))):
		}
		nodes := a.w.nodes()
		node, k := nodes[a.rand.IntN(len(nodes))], a.keys[a.rand.IntN(len(a.keys))]
		if a.rand.IntN(5) == 0 {
			a.write(node, k)
		} else if value, err := a.read(node, k); a.succeeded(err) {
			terms := a.w.currentTerms()
			a.check(node, k, value, terms, terms.split)
		}
	}
}

func (a *actor) succeeded(err error) bool {
	switch {
	case err == nil:
		return true
	case a.w.currentTerms().calm:
		a.w.t.Errorf("a call failed with no fault: %v", err)
	case !slices.ContainsFunc([]error{shoal.ErrUnavailable, shoal.ErrUnknownOutcome, shoal.ErrNoQuorum, shoal.ErrClosed}, func(e error) bool { return errors.Is(err, e) }):
		a.w.t.Errorf("a call failed oddly: %v", err)
	}
	return false
}

func (a *actor) write(node int, k *key) {
	w := write{node: node, replicated: a.rand.IntN(3) == 0}
	var opts []shoal.WriteOption
	if w.replicated {
		opts = append(opts, shoal.WaitReplicas(1))
	}
	var err error
	switch cache, roll := a.w.cache(node), a.rand.IntN(16); {
	case roll < 2 && k.tagged:
		err = cache.DeleteTag(a.w.t.Context(), k.name, opts...)
	case roll == 0 && k.places != nil:
		err = a.w.lists(node).Delete(a.w.t.Context(), k.name, opts...)
	case k.places != nil:
		a.latest++
		w.value = a.latest
		err = a.push(node, k, w.value, opts)
	case roll < 4:
		err = cache.Delete(a.w.t.Context(), k.name, opts...)
	default:
		if k.tagged {
			opts = append(opts, shoal.WithTags("all", k.name))
		}
		a.latest++
		w.value = a.latest
		err = cache.Set(a.w.t.Context(), k.name, w.value, opts...)
	}
	if w.at, w.unknown = time.Now(), errors.Is(err, shoal.ErrUnknownOutcome); a.succeeded(err) || w.unknown {
		k.writes = append(k.writes, w)
	}
}

func (a *actor) read(node int, k *key) (int64, error) {
	if k.places != nil {
		return a.readList(node, k)
	}
	value, err := a.w.cache(node).Get(a.w.t.Context(), k.name)
	if errors.Is(err, shoal.ErrNotFound) {
		return miss, nil
	}
	return value, err
}

// check looks for the value among the writes, newest first, as far back as the
// terms let writes be lost.
func (a *actor) check(node int, k *key, value int64, t terms, anyEarlier bool) {
	if value == miss && (anyEarlier || t.merges && (len(k.writes) > 1 || !t.lossUntil.IsZero())) {
		return
	}
	superseded := false
	for _, w := range slices.Backward(k.writes) {
		if w.value == value && (!superseded || w.unknown || anyEarlier) {
			return
		}
		superseded = superseded || !w.unknown && (w.replicated && !t.several || w.at.After(t.lossUntil) || w.at.Before(t.lossUntil.Add(-failAfter-inFlight)))
	}
	a.w.t.Errorf("%s: node %d read %d from %s under %+v; the last writes were %v",
		time.Now().Format("04:05.000"), node, value, k.name, t, k.writes[max(0, len(k.writes)-5):])
}

// audit reads each key from every node of the settled cluster.
func (a *actor) audit() {
	t := a.w.currentTerms()
	if t.merges {
		t.lossUntil = time.Time{} // nobody died, so nothing old may remain
	}
	for _, k := range a.keys {
		var values []int64
		for _, node := range a.w.nodes() {
			value, err := a.read(node, k)
			assert.NoError(a.w.t, err)
			a.check(node, k, value, t, false)
			values = append(values, value)
		}
		assert.Len(a.w.t, slices.Compact(values), 1, "the nodes disagree on %s", k.name)
		k.writes = []write{{value: values[0], replicated: true}}
	}
}
