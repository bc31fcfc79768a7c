package messaging

import (
	"maps"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Source is one node as the owner of ranges. The zero value speaks for none.
type Source struct {
	turns   [slot.Ranges]uint64   // zero for a range that it does not speak for
	passed  map[slot.Range]uint64 // the last turns of those that are on offer
	feeds   []*Feed
	index   index[audience]
	runs    uint64
	picks   uint64
	picked  []*Feed
	watched *Watched
}

// audience is one node's subscriptions to one filter.
type audience struct {
	feed  *Feed
	count int
}

// Watched says whose key events are wanted. It never changes, and nil is nobody's.
type Watched struct {
	all    bool
	caches []proto.CacheID
}

// Has reports whether a cache's are.
func (w *Watched) Has(id proto.CacheID) bool {
	return w != nil && (w.all || slices.Contains(w.caches, id))
}

// Watched returns the caches that are watched. Hear, Continue and Tick may change it.
func (s *Source) Watched() *Watched { return s.watched }

func (s *Source) rewatch() {
	s.watched = nil
	if all := slices.ContainsFunc(s.feeds, (*Feed).behind); all || len(s.index.lengths) > 0 {
		s.watched = &Watched{all, slices.Collect(maps.Keys(s.index.lengths))}
	}
}

// Feeds returns every feed. The caller must not change the slice.
func (s *Source) Feeds() []*Feed { return s.feeds }

// Begin starts a turn for a range that was not handed over, or was by a release
// that has no messages. The log's epoch puts it after every earlier turn.
func (s *Source) Begin(id slot.Range, epoch uint32) {
	s.turns[id] = uint64(epoch)<<32 + 1
	s.markAll(proto.TurnBegins, id, s.turns[id])
}

// End ends a turn that nobody will continue, if there is one.
func (s *Source) End(id slot.Range) {
	delete(s.passed, id)
	s.finish(proto.TurnEnds, id)
}

// Pass ends a turn as its range is offered, and returns what the transferee needs to
// continue it, if its release can. End or Resume must follow.
func (s *Source) Pass(id slot.Range, continued bool) *proto.Audience {
	if s.passed == nil {
		s.passed = map[slot.Range]uint64{}
	}
	if s.passed[id] = s.turns[id]; !continued {
		s.finish(proto.TurnEnds, id)
		return nil
	}
	a := &proto.Audience{Turn: s.turns[id]}
	for _, f := range s.feeds {
		a.Listeners = append(a.Listeners, proto.Listener{Member: f.Member, Version: max(f.known, f.needed)})
	}
	s.finish(proto.TurnPasses, id)
	return a
}

// Resume continues a turn that was passed, if there is one, as the offer was not taken.
func (s *Source) Resume(id slot.Range) {
	if turn, ok := s.passed[id]; ok {
		delete(s.passed, id)
		s.turns[id] = turn + 1
		s.markAll(proto.TurnContinues, id, turn+1)
	}
}

func (s *Source) finish(kind proto.ItemKind, id slot.Range) {
	if turn := s.turns[id]; turn != 0 {
		s.turns[id] = 0
		s.markAll(kind, id, turn)
	}
}

// Continue starts the turn after one that was passed. A listener that this node has
// yet to meet has its items kept for it until patience.
func (s *Source) Continue(id slot.Range, a *proto.Audience, patience clock.Time) {
	for _, l := range a.Listeners {
		f := s.feed(l.Member)
		if f == nil {
			f = s.open(l.Member)
			f.until = patience
		}
		f.needed = max(f.needed, l.Version)
	}
	s.turns[id] = a.Turn + 1
	for _, f := range s.feeds {
		kind := proto.TurnBegins
		if slices.ContainsFunc(a.Listeners, func(l proto.Listener) bool { return l.Member == f.Member }) {
			kind = proto.TurnContinues
		}
		s.add(f, &proto.FeedItem{Kind: kind, Range: id, Number: s.turns[id]}, nil)
	}
	s.rewatch()
}

func (s *Source) markAll(kind proto.ItemKind, id slot.Range, turn uint64) {
	for _, f := range s.feeds {
		s.add(f, &proto.FeedItem{Kind: kind, Range: id, Number: turn}, nil)
	}
}

// add queues an item, or throws it away with all the others. The state that a mark
// tells of must have changed already.
func (s *Source) add(f *Feed, it *proto.FeedItem, encoded []byte) {
	if f.full() {
		s.restart(f)
	} else {
		f.add(it, encoded)
	}
}

// restart empties a feed, and says again where things stand.
func (s *Source) restart(f *Feed) {
	s.runs++
	f.empty()
	f.at.Run, f.at.Offset = s.runs, 0
	f.mark(proto.FiltersKnown, proto.FeedItem{Number: f.known})
	for id, turn := range s.turns[:] {
		if turn != 0 {
			f.mark(proto.TurnBegins, proto.FeedItem{Range: slot.Range(id), Number: turn})
		}
	}
}

func (s *Source) feed(member proto.MemberID) *Feed {
	if i := slices.IndexFunc(s.feeds, func(f *Feed) bool { return f.Member == member }); i >= 0 {
		return s.feeds[i]
	}
	return nil
}

func (s *Source) open(member proto.MemberID) *Feed {
	f := &Feed{Member: member, Wake: newWake()}
	s.feeds = append(s.feeds, f)
	s.restart(f)
	return f
}

// Hear takes a member's changes to its filters, unless their session is unknown.
// If a feed now needs a task to send it, it returns that too.
func (s *Source) Hear(from proto.MemberID, q *proto.Interest) (started *Feed, ok bool) {
	f := s.feed(from)
	if q.Session == 0 || !q.Opens && (f == nil || f.at.Session != q.Session) {
		return nil, false
	}
	switch {
	case f == nil:
		f = s.open(from)
		started = f
	case f.at.Session == 0:
		started = f
	case f.at.Session != q.Session:
		s.dropFilters(f)
		f.known = 0
		s.restart(f)
	}
	f.at.Session = q.Session
	for _, c := range q.Changes {
		c.Text = strings.Clone(c.Text)
		s.setCount(f, c)
	}
	if q.Version > f.known {
		f.known = q.Version
		s.add(f, &proto.FeedItem{Kind: proto.FiltersKnown, Number: f.known}, nil)
	}
	s.rewatch()
	return started, true
}

func (s *Source) setCount(f *Feed, c proto.FilterCount) {
	all := slices.DeleteFunc(s.index.listeners[c.Filter], func(a audience) bool { return a.feed == f })
	if c.Count > 0 {
		all = append(all, audience{f, c.Count})
	}
	s.index.set(c.Filter, all)
}

func (s *Source) dropFilters(f *Feed) {
	for filter := range s.index.listeners {
		s.setCount(f, proto.FilterCount{Filter: filter})
	}
}

// Tick closes the feeds of members that have left the view, and lets idle ones shrink.
func (s *Source) Tick(now clock.Time, inView func(proto.MemberID) bool) {
	s.feeds = slices.DeleteFunc(s.feeds, func(f *Feed) bool {
		if f.bytes == 0 {
			f.spare = nil
		}
		if f.closed = now >= f.until && !inView(f.Member); f.closed {
			s.dropFilters(f)
			f.empty()
			f.Wake.Send()
		}
		return f.closed
	})
	s.rewatch()
}

// Emit queues a message or a key event, once for each node that wants it, and counts
// the subscriptions that match. encoded is from [Encode]. It reports false, and queues
// nothing, if the range is not this node's to speak for or a publisher has to wait.
func (s *Source) Emit(it *proto.FeedItem, encoded []byte) (subscriptions int, ok bool) {
	if s.turns[it.Range] == 0 {
		return 0, false
	}
	s.picks++
	s.picked = s.picked[:0]
	pick := func(f *Feed) {
		if f.picked != s.picks {
			f.picked, s.picked = s.picks, append(s.picked, f)
		}
	}
	s.index.match(it, func(all []audience) {
		for _, a := range all {
			subscriptions += a.count
			pick(a.feed)
		}
	})
	for i := 0; s.watched != nil && s.watched.all && i < len(s.feeds); i++ {
		if f := s.feeds[i]; f.behind() {
			pick(f)
		}
	}
	if it.Kind == proto.Published && slices.ContainsFunc(s.picked, (*Feed).congested) {
		return 0, false
	}
	for _, f := range s.picked {
		s.add(f, it, encoded)
	}
	return subscriptions, true
}

// Flushed reports whether every node but self has taken all that was queued for it, or is silent.
func (s *Source) Flushed(self proto.MemberID) bool {
	return !slices.ContainsFunc(s.feeds, func(f *Feed) bool { return f.bytes > 0 && !f.Silent && f.Member != self })
}

// Subscriptions counts those of the whole cluster to a filter.
func (s *Source) Subscriptions(f proto.Filter) (n int) {
	for _, a := range s.index.listeners[f] {
		n += a.count
	}
	return n
}

// Filters returns the texts of one kind that anyone subscribes to in a space, in no order.
func (s *Source) Filters(space proto.CacheID, kind proto.FilterKind) (texts []string) {
	for f := range s.index.listeners {
		if f.Space == space && f.Kind == kind {
			texts = append(texts, f.Text)
		}
	}
	return texts
}
