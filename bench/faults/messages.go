//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/pubsub"
)

const (
	stations    = 4 // on each process; each has a topic and a prefix of its own
	stationRate = 200
	signalTTL   = 300 * time.Millisecond
)

// messages has every member publish, subscribe and watch, through a deploy and then through crashes.
func messages(c *cluster, f *findings) error {
	c.spec.Rate = 200
	if err := c.warm(4); err != nil {
		return err
	}
	calm, err := c.listen(stationRate, c.live[2:], c.join, c.tune, c.leaveOldest, c.join, c.tune, c.leaveOldest)
	if err != nil {
		return err
	}
	f.require(calm.Heard > 0 && calm.Missing+calm.Gaps+calm.Disordered == 0, "Through two joins and two `Shutdown`s, each message and event once, with no gap", "%v", calm)
	rough, err := c.listen(stationRate, c.live[1:], c.crashOldest, c.settle, func() error { return c.freeze(c.live[0]) }, c.wait(2*failAfter), func() error { return c.live[0].thaw() })
	f.require(rough.Heard > 0 && rough.Gaps > 0 && rough.Unannounced+rough.Disordered == 0, "Through a `kill -9` and a SIGSTOP, a gap for each loss, and no message twice or out of order", "%v", rough)
	return err
}

func tellAll[A any](ps []*process, command string, arg A) error {
	return each(ps, func(_ int, p *process) error { return tell(p, command, arg) })
}

func (c *cluster) tune() error { return tellAll(c.live, "Tune", None(true)) }

// listen has each station send at a rate through an event. It judges the stayers, which
// are members throughout.
func (c *cluster) listen(rate int, stayers []*process, event ...func() error) (sum Reception, err error) {
	err = steps(c.tune, func() error { return tellAll(c.live, "Broadcast", rate) }, c.wait(time.Second),
		func() error { return steps(event...) }, c.settle, func() error { return tellAll(stayers, "Hush", None(true)) }, c.wait(2*time.Second))
	if err != nil {
		return sum, err
	}
	var sent []Sent
	for _, p := range stayers {
		own, err := ask[[]Sent](p, "Sent", None(true))
		if sent = append(sent, own...); err != nil {
			return sum, err
		}
	}
	for _, p := range stayers {
		r, err := ask[Reception](p, "Reception", sent)
		if sum.add(r); err != nil {
			return sum, err
		}
	}
	return sum, nil
}

// Sent is a message that was published, with a key that was set to expire, and no error from either.
type Sent struct {
	Station, Number int
	Began           time.Duration
}

// Reception is what subscribers and watchers made of all that was sent.
type Reception struct{ Heard, Missing, Gaps, Unannounced, Disordered int }

func (r *Reception) add(o Reception) {
	*r = Reception{r.Heard + o.Heard, r.Missing + o.Missing, r.Gaps + o.Gaps, r.Unannounced + o.Unannounced, r.Disordered + o.Disordered}
}

func (r Reception) String() string {
	return fmt.Sprintf("%d heard, %d missing, %d of those unannounced, %d twice or out of order, %d gaps", r.Heard, r.Missing, r.Unannounced, r.Disordered, r.Gaps)
}

// radio is one process's stations, subscriber and watcher.
type radio struct {
	bus     *pubsub.Bus[[2]int]
	signals *shoal.Cache[bool]
	stop    context.CancelFunc
	senders sync.WaitGroup

	mu      sync.Mutex
	counts  [stations]int
	sent    []Sent
	last    map[int]int // message of each station
	streams [2]stream   // of messages, and of key events
}

// stream is what came on one channel.
type stream struct {
	Reception
	heard   map[item]time.Duration // with the time of the last gap before it
	lastGap time.Duration
}

type item struct {
	station, number int
	kind            shoal.EventKind // zero for a message
}

// Tune subscribes and watches, unless it does so already.
func (w *Worker) Tune(None, *None) error {
	if w.radio != nil {
		return nil
	}
	r := &radio{last: map[int]int{}, streams: [2]stream{{heard: map[item]time.Duration{}}, {heard: map[item]time.Duration{}}}}
	var errs [2]error
	r.bus, errs[0] = pubsub.New[[2]int](w.node, "radio")
	r.signals, errs[1] = shoal.NewCache[bool](w.node, "signals", shoal.CacheConfig{TTL: signalTTL})
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	messages, subscribeErr := r.bus.SubscribePattern(context.Background(), "station-*")
	events, watchErr := r.signals.Watch(context.Background(), "")
	if err := errors.Join(subscribeErr, watchErr); err != nil {
		return err
	}
	go func() {
		for m := range messages {
			r.hear(&r.streams[0], item{station: m.Value[0], number: m.Value[1]}, m.Gap)
		}
	}()
	go func() {
		for e := range events {
			it := item{kind: e.Kind}
			_, _ = fmt.Sscan(e.Key, &it.station, &it.number) // a gap has no key
			r.hear(&r.streams[1], it, e.Kind == shoal.EventGap)
		}
	}()
	w.radio = r
	return nil
}

func (r *radio) hear(s *stream, it item, gap bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if gap {
		s.Gaps, s.lastGap = s.Gaps+1, now()
		return
	}
	// After a failover, a write that had not been replicated may happen a second time.
	if before, again := s.heard[it]; again && before == s.lastGap || it.kind == 0 && it.number <= r.last[it.station] {
		s.Disordered++
	}
	if s.heard[it] = s.lastGap; it.kind == 0 {
		r.last[it.station] = it.number
	}
}

// Broadcast starts the stations.
func (w *Worker) Broadcast(rate int, _ *None) error {
	r := w.radio
	var running context.Context
	running, r.stop = context.WithCancel(context.Background())
	r.sent = nil
	for i := range stations {
		r.senders.Go(func() {
			for ; running.Err() == nil; time.Sleep(time.Second / time.Duration(rate)) {
				r.counts[i]++
				s, ctx := Sent{w.spec.ID*stations + i, r.counts[i], now()}, context.Background()
				if r.bus.Publish(ctx, fmt.Sprint("station-", s.Station), [2]int{s.Station, s.Number}) == nil &&
					r.signals.Set(ctx, fmt.Sprint(s.Station, s.Number), true) == nil {
					r.mu.Lock()
					r.sent = append(r.sent, s)
					r.mu.Unlock()
				}
			}
		})
	}
	return nil
}

// Hush stops the stations.
func (w *Worker) Hush(None, *None) error {
	w.radio.stop()
	w.radio.senders.Wait()
	return nil
}

// Sent returns what the stations sent since Broadcast.
func (w *Worker) Sent(_ None, sent *[]Sent) error {
	*sent = w.radio.sent
	return nil
}

// Reception judges what has come since it was last called. A lost message needs its
// gap before the station's next.
func (w *Worker) Reception(sent []Sent, sum *Reception) error {
	r := w.radio
	r.mu.Lock()
	defer r.mu.Unlock()
	judge := func(st *stream, kind shoal.EventKind) {
		gapBy := map[int]time.Duration{} // the last gap before each station's next message
		for i := len(sent) - 1; i >= 0; i-- {
			s := sent[i]
			gap, heard := st.heard[item{s.Station, s.Number, kind}]
			if heard {
				st.Heard, gapBy[s.Station] = st.Heard+1, gap
				continue
			}
			if gap, heard = gapBy[s.Station]; !heard || kind != 0 {
				gap = st.lastGap
			}
			if st.Missing++; gap < s.Began {
				st.Unannounced++
			}
		}
		sum.add(st.Reception)
		st.Reception = Reception{}
	}
	judge(&r.streams[0], 0)
	judge(&r.streams[1], shoal.EventSet)
	judge(&r.streams[1], shoal.EventExpire)
	clear(r.streams[0].heard)
	clear(r.streams[1].heard)
	return nil
}
