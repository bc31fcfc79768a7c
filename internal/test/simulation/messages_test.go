package simulation_test

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/pubsub"
)

func TestNoMessageIsLostInSilence(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/2, 1); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &radio{w: newWorld(t, seed), listeners: map[*shoal.Node][]*listener{}}
				for range episodes {
					r.episode()
					require.False(t, t.Failed(), "seed %d: %q", seed, r.w.story)
				}
			})
		})
	}
}

const stations = 8

// radio is a world's publishers and subscribers. Each station publishes rising
// numbers on a topic of its own, and sets a key for each, all from one node.
type radio struct {
	w         *world
	next      [stations]int
	sent      [stations][]sent // in this episode
	listeners map[*shoal.Node][]*listener
}

// sent is a number that was published or set without an error.
type sent struct {
	number int
	key    bool
	began  time.Time
}

// listener is one subscription or watch.
type listener struct {
	name    string
	keys    bool
	station int // the only one that it hears, or -1

	mu      sync.Mutex
	last    [stations]int
	heard   map[[2]int]heard // by station and number
	lastGap time.Time
	gaps    int
}

type heard struct{ lastGap time.Time }

func (l *listener) hear(t *testing.T, station, number int, gap bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if gap {
		l.lastGap, l.gaps = time.Now(), l.gaps+1
		return
	}
	_, again := l.heard[[2]int{station, number}]
	// A write whose owner died before it was replicated is applied again, after a gap.
	assert.False(t, again && (!l.keys || l.gaps == 0), "%s heard %d of station %d twice", l.name, number, station)
	assert.True(t, l.keys || number > l.last[station], "%s heard %d of station %d after %d", l.name, number, station, l.last[station])
	l.last[station], l.heard[[2]int{station, number}] = number, heard{l.lastGap}
}

func (r *radio) bus(node int) *pubsub.Bus[[2]int] {
	b, err := pubsub.New[[2]int](r.w.c.Node(node), "radio")
	require.NoError(r.w.t, err)
	return b
}

// tune gives a node that has none a pattern, a topic and a watch.
func (r *radio) tune(node int) {
	t, n := r.w.t, r.w.c.Node(node)
	if r.listeners[n] != nil {
		return
	}
	add := func(what string, station int) *listener {
		l := &listener{name: fmt.Sprint(what, " on node ", node), keys: what == "the watch", station: station, heard: map[[2]int]heard{}}
		r.listeners[n] = append(r.listeners[n], l)
		return l
	}
	listen := func(l *listener, ch <-chan pubsub.Message[[2]int]) {
		for m := range ch {
			l.hear(t, m.Value[0], m.Value[1], m.Gap)
		}
	}
	all, err := r.bus(node).SubscribePattern(t.Context(), "station-*")
	require.NoError(t, err)
	go listen(add("the pattern", -1), all)
	one, err := r.bus(node).Subscribe(t.Context(), fmt.Sprint("station-", node%stations))
	require.NoError(t, err)
	go listen(add("the topic", node%stations), one)
	events, err := r.w.cache(node).Watch(t.Context(), "radio ")
	require.NoError(t, err)
	go func(l *listener) {
		for e := range events {
			var station, number int
			_, _ = fmt.Sscanf(e.Key, "radio %d %d", &station, &number)
			l.hear(t, station, number, e.Kind == shoal.EventGap)
		}
	}(add("the watch", -1))
}

func (r *radio) broadcast(station, node int, stop <-chan struct{}) {
	bus, cache, ctx := r.bus(node), r.w.cache(node), r.w.t.Context()
	for {
		select {
		case <-stop:
			return
		case <-time.After(time.Duration(2+station) * time.Millisecond):
		}
		r.next[station]++
		s := sent{number: r.next[station], key: r.next[station]%4 == 0, began: time.Now()}
		var err error
		if s.key {
			err = cache.Set(ctx, fmt.Sprint("radio ", station, " ", s.number), 1)
		} else {
			err = bus.Publish(ctx, fmt.Sprint("station-", station), [2]int{station, s.number})
		}
		switch {
		case err == nil:
			r.sent[station] = append(r.sent[station], s)
		case errors.Is(err, shoal.ErrClosed):
			return
		case r.w.currentTerms().calm && r.w.c.Node(node).Ready() == nil:
			r.w.t.Errorf("a call failed with no fault: %v", err)
		}
	}
}

func (r *radio) episode() {
	w, stop := r.w, make(chan struct{})
	w.set(terms{calm: true})
	tuned := map[int]*shoal.Node{}
	for _, node := range w.nodes() {
		r.tune(node)
		tuned[node] = w.c.Node(node)
	}
	for station := range stations {
		node := w.anyNode()
		r.sent[station] = nil
		w.calls.Go(func() { r.broadcast(station, node, stop) })
	}
	stopCalls := sync.OnceFunc(func() {
		close(stop)
		w.calls.Wait()
	})
	defer stopCalls()
	start := time.Now()
	w.pass(300 * time.Millisecond)
	w.event()
	if w.rand.IntN(2) == 0 {
		stopCalls()
	}
	w.c.Settle()
	stopCalls()
	time.Sleep(3 * failAfter)
	w.c.Settle()
	for _, node := range w.nodes() {
		if n := w.c.Node(node); n == tuned[node] {
			for _, l := range r.listeners[n] {
				r.audit(l, start)
			}
		}
	}
}

// audit wants a gap after each loss, and before the topic's next message.
func (r *radio) audit(l *listener, start time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := r.w.t
	assert.False(t, r.w.currentTerms().calm && !l.lastGap.Before(start), "%s had a gap with no fault", l.name)
	for station, all := range r.sent {
		var lost *sent
		for i, s := range all {
			if s.key != l.keys || l.station >= 0 && l.station != station {
				continue
			}
			if h, ok := l.heard[[2]int{station, s.number}]; !ok {
				lost = &all[i]
			} else if lost != nil && !l.keys {
				assert.False(t, h.lastGap.Before(lost.began), "%s heard %d of station %d with no gap for %+v", l.name, s.number, station, *lost)
				lost = nil
			}
		}
		if lost != nil {
			assert.False(t, l.lastGap.Before(lost.began), "%s had no gap for %+v of station %d", l.name, *lost, station)
		}
	}
}
