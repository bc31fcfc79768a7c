package messaging

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

const subscriber proto.MemberID = 9

// world is three sources and one sink. Each step is one request, and the seed picks which.
type world struct {
	t       *testing.T
	rand    *rand.Rand
	now     clock.Time
	sources [3]Source
	sink    *Sink
	topics  []*topic
	readers []*reader
	epoch   uint32
	faults  int
}

type topic struct {
	name      string
	owner     int
	published int
}

// reader checks one subscription to one topic.
type reader struct {
	topic     *topic
	sub       *Subscription
	inbox     *Inbox
	ready     bool
	last      int // the newest message that it had, or had no right to
	announced int // those up to this one have a gap after them
	gaps      int
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: 1, sink: NewSink(time.Second), epoch: 1}
	for i := range w.sources {
		w.sink.Meet(proto.MemberID(i + 1))
		w.topics = append(w.topics, &topic{name: fmt.Sprint("topic", i), owner: i})
		w.sources[i].Begin(slot.RangeOf(w.topics[i].name), w.epoch)
	}
	return w
}

func (w *world) subscribe(tp *topic) {
	r := &reader{topic: tp, inbox: NewInbox()}
	r.sub = w.sink.Subscribe(r.inbox, []proto.Filter{{Text: tp.name}})
	w.readers = append(w.readers, r)
}

func (w *world) publish(tp *topic) {
	it := proto.FeedItem{Range: slot.RangeOf(tp.name), Key: proto.Key{Name: tp.name}, Payload: strconv.Itoa(tp.published + 1)}
	_, ok := w.sources[tp.owner].Emit(&it, nil)
	require.True(w.t, ok)
	tp.published++
}

// tell sends source i an interest. The request or its reply may be lost.
func (w *world) tell(i int, arrives, answered bool) {
	u := w.sink.Member(proto.MemberID(i + 1))
	q, due := w.sink.Interest(u)
	st := proto.Retry
	if due && arrives {
		in := proto.NewReader(q.Append(nil))
		if _, ok := w.sources[i].Hear(subscriber, new(in.Interest())); answered && ok {
			st = proto.OK
		} else if answered {
			st = proto.Miss
		}
	}
	if due {
		w.sink.Told(u, &q, st)
	}
}

func (w *world) feed(i int, answered bool) {
	if f := w.sources[i].feed(subscriber); f != nil {
		if at, items := f.Next(); items != nil {
			if a := w.sink.Receive(w.sink.Member(proto.MemberID(i+1)), at, items, w.now); answered {
				f.Acked(at, a.Offset)
			}
		}
	}
}

func (w *world) transfer(tp *topic, to int) {
	id, from := slot.RangeOf(tp.name), &w.sources[tp.owner]
	if a := from.Pass(id, true); to == tp.owner {
		from.Resume(id)
	} else {
		w.sources[to].Continue(id, a, 0)
		from.End(id)
		tp.owner, w.epoch = to, w.epoch+1
	}
}

func (w *world) fault(tp *topic, i int) {
	switch w.faults++; w.rand.IntN(4) {
	case 0: // a failover, while the old owner's messages are still on their way
		w.sources[tp.owner].End(slot.RangeOf(tp.name))
		tp.owner, w.epoch = i, w.epoch+1
		w.sources[i].Begin(slot.RangeOf(tp.name), w.epoch)
	case 1: // an overflow
		if f := w.sources[i].feed(subscriber); f != nil {
			w.sources[i].restart(f)
		}
	case 2:
		w.sources[i].Tick(w.now, func(proto.MemberID) bool { return false })
	case 3:
		w.sink.Forget(w.sink.Member(proto.MemberID(i+1)), false)
		w.sink.Meet(proto.MemberID(i + 1))
	}
}

func (w *world) read() {
	for _, r := range w.readers {
		if !r.ready && r.sub.active {
			r.ready, r.announced = true, r.topic.published
		}
		for r.inbox.bytes > 0 {
			for _, m := range r.inbox.Take(nil) {
				if m.Gap() {
					r.gaps, r.announced = r.gaps+1, r.topic.published
					continue
				}
				n, _ := strconv.Atoi(m.Payload)
				require.Greater(w.t, n, r.last, "twice or out of order")
				require.LessOrEqual(w.t, n-1, max(r.last, r.announced), "lost with no gap")
				r.last = n
			}
		}
	}
}

// rest lets everything arrive, and every wait run out.
func (w *world) rest() {
	for range 8 {
		for _, u := range w.sink.Members() {
			u.Probe()
		}
		for i := range 60 {
			w.tell(i%3, true, true)
			w.feed(i%3, true)
			w.read()
		}
		w.now = w.now.Add(time.Second)
		w.sink.Tick(w.now)
		w.read()
	}
}

func (w *world) step(faulty bool) {
	tp, i := w.topics[w.rand.IntN(3)], w.rand.IntN(3)
	switch pick := w.rand.IntN(100); {
	case pick < 40:
		w.publish(tp)
	case pick < 62:
		w.feed(i, w.rand.IntN(4) > 0)
	case pick < 74:
		w.tell(i, w.rand.IntN(4) > 0, w.rand.IntN(4) > 0)
	case pick < 84:
		w.transfer(tp, i)
	case pick < 89:
		w.subscribe(tp)
	case pick < 93 && len(w.readers) > 0:
		at := w.rand.IntN(len(w.readers))
		w.sink.Cancel(w.readers[at].sub)
		w.readers = slices.Delete(w.readers, at, at+1)
	case pick < 97:
		w.sink.Tick(w.now)
	case faulty:
		w.fault(tp, i)
		w.now = w.now.Add(300 * time.Millisecond)
	}
	w.read()
}

func TestNothingIsLostWithoutAGapAndOnlyFaultsMakeGaps(t *testing.T) {
	for seed := range uint64(600) {
		w := newWorld(t, seed)
		for range 200 {
			w.step(seed%3 != 0)
		}
		w.rest()
		for _, r := range w.readers {
			require.True(t, r.ready, "seed %d", seed)
			require.Equal(t, r.topic.published, max(r.last, r.announced), "seed %d: the last messages were lost with no gap", seed)
			require.False(t, r.gaps > 0 && w.faults == 0, "seed %d: a gap with no fault", seed)
		}
		for _, tp := range w.topics {
			w.publish(tp)
		}
		w.rest()
		for _, r := range w.readers {
			require.Equal(t, r.topic.published, r.last, "seed %d: it did not mend", seed)
		}
	}
}

func TestGapLastsUntilTheNewOwnerKnowsTheFilters(t *testing.T) {
	w := newWorld(t, 0)
	tp := w.topics[0]
	w.rest()
	w.subscribe(tp)
	w.tell(0, true, true)
	w.feed(0, true)
	w.read()
	tp.owner = 1
	w.sources[1].Begin(slot.RangeOf(tp.name), 2)
	w.feed(1, true)
	w.sink.Tick(w.now)
	w.read()
	w.publish(tp)
	w.rest()
	require.Equal(t, 1, w.readers[0].announced)
}

func TestRivalIsHeededOnceItIsTheOnlyOwnerLeft(t *testing.T) {
	w := newWorld(t, 0)
	tp := w.topics[0]
	w.subscribe(tp)
	w.rest()
	w.sources[1].Begin(slot.RangeOf(tp.name), 0)
	w.rest()
	w.sources[0].End(slot.RangeOf(tp.name))
	w.rest()
	tp.owner = 1
	w.publish(tp)
	w.rest()
	require.Equal(t, 1, w.readers[0].last)
	require.Positive(t, w.readers[0].gaps)
}

func TestFeedOfASilentNodeIsBounded(t *testing.T) {
	w := newWorld(t, 0)
	w.subscribe(w.topics[0])
	w.rest()
	s, it := &w.sources[0], proto.FeedItem{Range: slot.RangeOf("topic0"), Key: proto.Key{Name: "topic0"}, Payload: strings.Repeat("x", batchBytes)}
	f, encoded := s.feed(subscriber), Encode(&it)
	for ok := true; ok; _, ok = s.Emit(&it, encoded) {
		require.Less(t, f.bytes, 2*softFeed, "publishers must wait for a node that answers")
	}
	f.Silent = true
	for range 1000 {
		_, ok := s.Emit(&it, encoded)
		require.True(t, ok)
		require.Less(t, f.bytes, maxFeed+3*batchBytes)
	}
}

func FuzzBytesFromAPeer(f *testing.F) {
	f.Add((&proto.FeedItem{Kind: proto.TurnContinues, Number: 3}).Append(nil))
	f.Add((&proto.Interest{Session: 1, Opens: true, Changes: []proto.FilterCount{{Filter: proto.Filter{Kind: proto.PrefixFilter}, Count: 1}}}).Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		w := newWorld(t, 0)
		w.subscribe(w.topics[0])
		w.sink.Receive(w.sink.Member(1), proto.FeedPosition{Session: 1, Run: 1}, data, w.now)
		in := proto.NewReader(data)
		if q := in.Interest(); !in.Bad() {
			w.sources[0].Hear(subscriber, &q)
		}
		w.publish(w.topics[0])
	})
}
