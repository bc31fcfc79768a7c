package messaging

import (
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// cursor says whose turn it is to speak for a range.
type cursor struct {
	speaker  *Upstream
	turn     uint64     // the speaker's, or the last one's
	passedAt clock.Time // if the turn was passed, and the next has yet to begin
	// needs is a version of the filters that the speaker lacked when its turn began.
	// Until it has that, it leaves messages out, so the gap is not over.
	needs uint64
}

func (c *cursor) broken() bool { return c.speaker == nil && c.passedAt == 0 }

// Sink is one node as the home of subscriptions.
type Sink struct {
	patience time.Duration
	cursors  [slot.Ranges]cursor
	members  []*Upstream
	sessions uint64

	index   index[*Subscription]
	all     map[*Subscription]struct{}
	pending []*Subscription // those that are not yet ready
	version uint64          // grows with each change to the filters
	inForce uint64          // the newest version of a subscription that is ready

	lost    rangeSet // ranges whose subscribers are owed a gap
	owes    bool     // lost is not empty
	pressed []*Inbox // by the batch under way
	gaps    uint64
}

// NewSink returns a sink that waits for one feed to catch up with another for patience at most.
func NewSink(patience time.Duration) *Sink {
	return &Sink{patience: patience, all: map[*Subscription]struct{}{}}
}

// Gaps counts those that its inboxes have been given.
func (s *Sink) Gaps() uint64 { return s.gaps }

// Subscriptions counts them.
func (s *Sink) Subscriptions() int { return len(s.all) }

// Subscribe adds a subscription. Its filters must differ from each other.
func (s *Sink) Subscribe(inbox *Inbox, filters []proto.Filter) *Subscription {
	s.version++
	sub := &Subscription{Filters: filters, Ready: make(chan struct{}), inbox: inbox, version: s.version}
	s.all[sub], s.pending = struct{}{}, append(s.pending, sub)
	for _, f := range filters {
		s.change(f, append(s.index.listeners[f], sub))
	}
	return sub
}

// Cancel removes a subscription, if it has not been removed.
func (s *Sink) Cancel(sub *Subscription) {
	if _, ok := s.all[sub]; !ok {
		return
	}
	s.version++
	delete(s.all, sub)
	s.pending = without(s.pending, sub)
	for _, f := range sub.Filters {
		s.change(f, without(s.index.listeners[f], sub))
	}
}

func (s *Sink) change(f proto.Filter, subs []*Subscription) {
	s.index.set(f, subs)
	for _, u := range s.members {
		u.tell(f)
	}
}

// Members returns those that the sink has met. The caller must not change the slice.
func (s *Sink) Members() []*Upstream { return s.members }

// Member returns one that the sink has met, or nil.
func (s *Sink) Member(id proto.MemberID) *Upstream {
	if i := slices.IndexFunc(s.members, func(u *Upstream) bool { return u.Member == id }); i >= 0 {
		return s.members[i]
	}
	return nil
}

// Meet adds a member. A task must then send it each [Sink.Interest].
func (s *Sink) Meet(id proto.MemberID) *Upstream {
	u := &Upstream{Member: id, Wake: newWake()}
	s.members = append(s.members, u)
	s.reopen(u)
	return u
}

// Forget removes a member that has left the view. One that said no goodbye may be
// beyond a partition, where any topic can find a second owner.
func (s *Sink) Forget(u *Upstream, goodbye bool) {
	s.members, u.closed = without(s.members, u), true
	u.Wake.Send()
	s.breakOff(u)
	for id := slot.Range(0); id < slot.Ranges && !goodbye && u.opened; id++ {
		s.lose(id)
	}
}

// reopen starts a new session with a member.
func (s *Sink) reopen(u *Upstream) {
	s.sessions++
	s.breakOff(u)
	u.at, u.opened, u.untold = proto.FeedPosition{Session: s.sessions}, false, nil
	for f := range s.index.listeners {
		u.tell(f)
	}
	u.Probe()
}

// breakOff ends a member's turns, as the rest of its feed will never come.
func (s *Sink) breakOff(u *Upstream) {
	u.known, u.rivals, u.waitingAt = 0, rangeSet{}, 0
	for id := range slot.Range(slot.Ranges) {
		if c := &s.cursors[id]; c.speaker == u {
			c.speaker = nil
			s.lose(id)
		}
	}
}

// Interest returns what to tell a member next, if anything. Told must follow.
func (s *Sink) Interest(u *Upstream) (q proto.Interest, ok bool) {
	if !u.due {
		return q, false
	}
	q = proto.Interest{Session: u.at.Session, Opens: !u.opened}
	room := 24 << 10
	for f := range u.untold {
		q.Changes = append(q.Changes, proto.FilterCount{Filter: f, Count: len(s.index.listeners[f])})
		delete(u.untold, f)
		if room -= len(f.Text) + 16; room < 0 {
			break
		}
	}
	if len(u.untold) == 0 {
		u.untold, u.due, q.Version = nil, false, s.version
	}
	return q, true
}

// Told takes the reply to an interest, or Retry for the lack of one.
func (s *Sink) Told(u *Upstream, q *proto.Interest, st proto.Status) {
	switch {
	case u.closed || q.Session != u.at.Session:
	case st == proto.OK:
		u.opened = true
	case st == proto.Miss:
		s.reopen(u)
	default:
		for _, c := range q.Changes {
			u.tell(c.Filter)
		}
		u.due = true
	}
}

// Receive takes a batch of a member's feed, as far as it can. It stops at a turn that
// continues one whose end is still on its way, as those messages must come first.
func (s *Sink) Receive(u *Upstream, at proto.FeedPosition, items []byte, now clock.Time) (a proto.FeedReply) {
	if at.Session != u.at.Session || at.Run < u.at.Run {
		return proto.FeedReply{Offset: at.Offset} // the new session will replace it
	}
	if at.Run > u.at.Run {
		s.breakOff(u)
		u.at.Run, u.at.Offset = at.Run, 0
	}
	if at.Offset > u.at.Offset || u.at.Offset-at.Offset > uint64(len(items)) {
		s.reopen(u)
		return proto.FeedReply{Offset: at.Offset}
	}
	for in := proto.NewReader(items[u.at.Offset-at.Offset:]); in.More(); {
		it := in.FeedItem()
		if in.Bad() {
			s.reopen(u)
			break
		}
		if it.Kind < proto.TurnBegins {
			s.deliver(u, &it)
		} else if !s.follow(u, &it, now) {
			break
		}
		u.at.Offset = at.Offset + uint64(len(items)-len(in.Rest()))
	}
	s.activate()
	a.Offset, a.Ease = u.at.Offset, len(s.pressed) > 0 && len(items) >= batchBytes/8
	for _, b := range s.pressed {
		b.read = false
	}
	s.pressed = slices.Delete(s.pressed, 0, len(s.pressed))
	return a
}

func (s *Sink) deliver(from *Upstream, it *proto.FeedItem) {
	if c := &s.cursors[it.Range]; c.speaker != from || c.needs != 0 {
		return
	}
	s.announce()
	m, copied := Message{Kind: it.Kind}, false
	s.index.match(it, func(subs []*Subscription) {
		for _, sub := range subs {
			if !sub.active {
				continue
			}
			if !copied {
				var text strings.Builder
				text.Grow(len(it.Key.Name) + len(it.Payload))
				text.WriteString(it.Key.Name)
				text.WriteString(it.Payload)
				m.Name, m.Payload, copied = text.String()[:len(it.Key.Name)], text.String()[len(it.Key.Name):], true
			}
			m.For = sub
			if s.gaps += sub.inbox.push(m); sub.inbox.pressed() && len(s.pressed) < 8 && !slices.Contains(s.pressed, sub.inbox) {
				s.pressed = append(s.pressed, sub.inbox)
			}
		}
	})
}

// follow takes an item that is not for subscribers, or reports that it has to wait.
func (s *Sink) follow(u *Upstream, it *proto.FeedItem, now clock.Time) bool {
	switch id, c := it.Range, &s.cursors[it.Range]; {
	case it.Kind == proto.FiltersKnown:
		u.known = it.Number
		for id := range slot.Range(slot.Ranges) {
			s.confirm(id)
		}
		s.activate()
	case it.Kind == proto.TurnBegins || it.Kind == proto.TurnContinues:
		return s.begin(u, it, now)
	case c.speaker != u:
		u.rivals.remove(id)
	case it.Kind == proto.TurnPasses:
		c.speaker, c.passedAt = nil, now
	default:
		c.speaker = nil
		s.lose(id)
	}
	return true
}

func (s *Sink) begin(u *Upstream, it *proto.FeedItem, now clock.Time) bool {
	id, c := it.Range, &s.cursors[it.Range]
	continues := it.Kind == proto.TurnContinues && !c.broken()
	switch {
	case it.Number < c.turn || it.Number == c.turn && !c.broken():
		// It is an old turn that has been long on its way, or one from beyond a partition.
		u.rivals.add(id)
		return true
	case continues && c.speaker == nil && it.Number == c.turn+1:
	case continues && (u.waitingAt == 0 || now.Sub(u.waitingAt) < s.patience):
		if u.waitingAt == 0 {
			u.waitingAt = now
		}
		return false
	default:
		if c.speaker != nil && c.speaker != u {
			c.speaker.rivals.add(id)
		}
		c.needs = s.inForce
		s.lose(id)
	}
	c.speaker, c.turn, c.passedAt, u.waitingAt = u, it.Number, 0, 0
	u.rivals.remove(id)
	s.confirm(id)
	return true
}

// confirm ends a gap once the range's speaker knows all the filters.
func (s *Sink) confirm(id slot.Range) {
	if c := &s.cursors[id]; c.needs != 0 && c.speaker != nil && c.speaker.known >= c.needs {
		c.needs = 0
		s.lose(id)
	}
}

func (s *Sink) lose(id slot.Range) {
	s.lost.add(id)
	s.owes = true
}

// announce gives out the gaps that are owed. They gather until a message or a tick,
// so that a failover of hundreds of ranges does not make as many.
func (s *Sink) announce() {
	if !s.owes {
		return
	}
	for sub := range s.all {
		for id := range sub.ranges {
			if s.lost.has(id) && sub.active {
				s.gaps += sub.inbox.push(Message{})
				break
			}
		}
	}
	s.lost, s.owes = rangeSet{}, false
}

// activate makes ready the subscriptions that the speakers of all their ranges know of.
func (s *Sink) activate() {
	s.pending = slices.DeleteFunc(s.pending, func(sub *Subscription) bool {
		for id := range sub.ranges {
			if c := &s.cursors[id]; c.speaker == nil || c.speaker.known < sub.version || c.needs != 0 {
				return false
			}
		}
		s.announce()
		sub.active, s.inForce = true, max(s.inForce, sub.version)
		close(sub.Ready)
		return true
	})
}

// Tick gives up on turns that never came, and gives out the gaps that are owed.
func (s *Sink) Tick(now clock.Time) {
	for id := range slot.Range(slot.Ranges) {
		c := &s.cursors[id]
		if c.passedAt != 0 && now.Sub(c.passedAt) > 2*s.patience {
			c.passedAt = 0
			s.lose(id)
		}
		// A rival is all that is left. What it has queued may be older than what was
		// delivered, so it must start afresh.
		for i := 0; c.broken() && i < len(s.members); i++ {
			if u := s.members[i]; u.rivals.has(id) {
				s.heed(u)
			}
		}
	}
	for _, u := range s.members {
		if len(u.untold) > 2*len(s.index.listeners)+1<<16 { // it has been out of reach for long
			s.reopen(u)
		}
	}
	s.announce()
}

func (s *Sink) heed(rival *Upstream) {
	for id := range slot.Range(slot.Ranges) {
		if c := &s.cursors[id]; c.broken() && rival.rivals.has(id) {
			c.turn = 0
		}
	}
	s.reopen(rival)
}
