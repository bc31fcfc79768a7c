package mesh

import (
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/majority"
)

// maxGone bounds the memory of departed members. It only has to outlast the
// reports and gossip that still name them.
const maxGone = 4096

// standing is what this node's own evidence says of a member.
type standing uint8

const (
	expected standing = iota // a peer reports it, and the first link is still to come
	reached                  // it is linked, or was and is being redialled
	givenUp
)

// cause is why a member was given up.
type cause string

const (
	causeSilent   cause = "it was silent for FailAfter"
	causeRefused  cause = "it has no link and its port refuses connections"
	causeReplaced cause = "it has no link and another node answers at its address"
	causeDisowned cause = "it has no link and its relay has given it up"
	causeGoodbye  cause = "it said goodbye"
)

// peer is the record of one other member.
type peer struct {
	Member
	standing standing
	visible  bool // in the view

	link     uint64 // serial of the open link, or 0
	lastLink uint64 // highest serial so far
	linkedAt clock.Time
	flaps    int // links in a row that lasted less than a tick

	heard     clock.Time // silence counts from here
	confirmed clock.Time // when the newest answered ping was sent, on any link
	proven    bool       // confirmed was set by the open link

	// vouchers holds the peers that report this one, and whether they are sure.
	// All of them have the standing reached.
	vouchers map[ID]bool
	told     telling
	clashed  bool // its duplicate name has been logged

	votes bool // it has told a record, so it is no outsider

	at                 string // where it is dialled
	doubtful, verified bool   // see whereabouts

	route
	tempo
	watch
}

// state makes every decision about who is alive, whom to dial and whether this
// node may serve. It has no lock, socket or timer: each method is an event at a
// given time, and settle returns what is to be done about those so far.
type state struct {
	self      Member
	at        string // where it is dialled
	failAfter time.Duration
	quorum    int

	pace, longest time.Duration // the least and the most FailAfter of any member

	peers     map[ID]*peer
	gone      map[ID]cause
	goneOrder []ID
	targets   map[string]*target
	serial    uint64 // of the last link that this node chose

	validity
	electoral
	rota

	dirty bool // the view or this node's report may have changed
	out   effects
}

// effects is the work that a state hands to its owner.
type effects struct {
	roster *roster  // the new view, if it has changed
	report report   // changes to tell every peer
	cut    []ID     // members whose links are to be closed
	dial   bool     // a dial may have come due
	found  []string // lost addresses that answer again
	joined []Member
	lost   []loss
	gone   []loss        // those that have left the view
	paused time.Duration // for which this node did not run

	rerouted []rerouting
	audience majority.Audience // for this node's record
}

// rerouting is a change of a member's relay, which is zero for a direct link.
type rerouting struct{ member, relay Member }

type loss struct {
	Member
	cause cause
}

// roster is an immutable snapshot of the view.
type roster struct {
	members []Member // oldest first
	reaches map[ID]bool
	moved   map[ID]string // the addresses that differ from a Member's

	pace, longest time.Duration
}

func newState(self Member, failAfter time.Duration, quorum int) *state {
	s := &state{
		self: self, at: self.Addr, failAfter: failAfter, pace: failAfter, longest: failAfter, quorum: quorum,
		peers:   map[ID]*peer{},
		gone:    map[ID]cause{},
		targets: map[string]*target{},
	}
	s.heardOf = map[ID]clock.Time{}
	if quorum == Majority {
		s.agreement = majority.New(self.ID, failAfter)
	}
	return s
}

// interval is the time between ticks, and so between pings.
func (s *state) interval() time.Duration { return max(s.pace/16, 1) }

// admits reports whether a link with id could be of use.
func (s *state) admits(id ID) bool { return id != s.self.ID && s.gone[id] != causeGoodbye }

// current reports whether serial is the open link with id.
func (s *state) current(id ID, serial uint64) bool {
	p := s.peers[id]
	return p != nil && p.link == serial
}

// choose decides, on the node with the lower boot id, whether a new connection
// becomes the link with id, and numbers it. Of two dials that cross the first
// wins. But a peer dials only when it has no link, so if the link here has
// also gone quiet it is half open, and gives way. heard is its last byte.
func (s *state) choose(now clock.Time, id ID, heard clock.Time) (serial uint64, ok bool) {
	if p := s.peers[id]; p != nil && p.link != 0 && now.Sub(max(heard, p.linkedAt)) < s.patience(p)/4 {
		return 0, false
	}
	s.serial++
	return s.serial, true
}

// linked makes serial the link with m, in place of any other. It refuses a
// choice that a later one has overtaken on its way here.
func (s *state) linked(now clock.Time, m Member, serial uint64) bool {
	if !s.admits(m.ID) || serial == 0 {
		return false
	}
	p := s.peer(now, m)
	if serial <= p.lastLink {
		return false
	}
	if t := s.targets[p.at]; t != nil && t.lost {
		t.lost = false
		s.out.found = append(s.out.found, p.at)
	}
	p.standing, p.link, p.lastLink = reached, serial, serial
	p.linkedAt, p.heard, p.proven, p.pings, p.pingedAt = now, now, false, 0, now
	s.dirty = true
	return true
}

// unlinked notes the end of a link, whose last byte came at heard. That alone
// says nothing about the member: the redial will.
func (s *state) unlinked(now clock.Time, id ID, serial uint64, heard clock.Time) {
	if !s.current(id, serial) {
		return
	}
	p := s.peers[id]
	p.link, p.proven, p.heard = 0, false, max(p.heard, heard)
	if now.Sub(p.linkedAt) < s.interval() {
		p.flaps++
	} else {
		p.flaps = 0
	}
	s.seek(now, p)
	s.checkRelayed(now, p)
	s.dirty = true
}

// goodbye takes m out of the view for good. Its link is left open to drain.
func (s *state) goodbye(m Member) {
	if !s.admits(m.ID) {
		return
	}
	s.remember(m.ID, causeGoodbye)
	p := s.peers[m.ID]
	if p == nil {
		return
	}
	s.out.lost = append(s.out.lost, loss{p.Member, causeGoodbye})
	if p.visible {
		s.out.gone = append(s.out.gone, loss{p.Member, causeGoodbye})
	}
	if t := s.targets[p.at]; t != nil {
		t.lost, t.until = false, 0
	}
	s.discredit(p.ID)
	s.forget(p)
}

// tick renews the pause bound and gives up on the silent. It alone judges
// silence, and first discounts any time for which this node did not run. heard
// gives the last byte on a member's open link.
func (s *state) tick(now clock.Time, heard func(ID) clock.Time) {
	if gap := now.Sub(s.lastTick); s.lastTick != 0 && gap >= s.pace/5*3 {
		s.out.paused = gap
	}
	slept := s.advance(now)
	s.forgetContacts(now)
	s.nextTick, s.stirred = now.Add(s.interval()), true
	for _, p := range s.peers {
		if p.standing == givenUp {
			continue
		}
		if p.link != 0 && p.excusedAt > p.pingedAt {
			p.heard = max(p.heard, p.excusedAt)
		} else if p.link != 0 {
			p.heard = max(p.heard, heard(p.ID))
		}
		if s.greeting(now, p) {
			p.heard = now
		}
		p.heard = min(p.heard.Add(slept), now)
		if now.Sub(p.heard) >= s.patience(p)+s.slackFor(p) {
			s.giveUp(now, p, causeSilent)
		}
	}
	if s.rests() {
		s.takeTurns(now)
	}
}

func (s *state) giveUp(now clock.Time, p *peer, why cause) {
	if p.link != 0 {
		s.out.cut = append(s.out.cut, p.ID)
	}
	p.standing, p.link, p.proven = givenUp, 0, false
	s.out.lost = append(s.out.lost, loss{p.Member, why})
	s.remember(p.ID, why)
	s.discredit(p.ID)
	s.mourn(now, p.at)
	s.dirty = true
}

// peer returns m's record, making one if need be.
func (s *state) peer(now clock.Time, m Member) *peer {
	p := s.peers[m.ID]
	if p == nil {
		p = &peer{Member: m, at: m.Addr, heard: now, vouchers: map[ID]bool{}}
		if s.gone[m.ID] != "" {
			p.standing = givenUp
		}
		s.peers[m.ID] = p
	}
	return p
}

func (s *state) forget(p *peer) {
	if p.told != untold {
		s.out.report.Dropped = append(s.out.report.Dropped, p.ID)
	}
	delete(s.peers, p.ID)
	s.dirty = true
}

func (s *state) remember(id ID, why cause) {
	if s.gone[id] == "" {
		if len(s.goneOrder) == maxGone {
			delete(s.gone, s.goneOrder[0])
			s.goneOrder = s.goneOrder[1:]
		}
		s.goneOrder = append(s.goneOrder, id)
	}
	s.gone[id] = why
}

// settle draws the conclusions from the events so far. last is the roster that
// it returned most recently.
func (s *state) settle(now clock.Time, last *roster) effects {
	if s.dirty {
		if r := s.review(); !r.equal(last) {
			s.out.roster, last = r, r
		}
		s.dirty, s.stirred, s.ring = false, true, nil
	}
	if s.agreement != nil && s.stirred {
		s.elect(now, last.members)
	}
	s.revalidate(now)
	out := s.out
	s.out = effects{}
	return out
}

// review works out the view and the changes to this node's report.
func (s *state) review() *roster {
	r := &roster{members: []Member{s.self}, reaches: map[ID]bool{s.self.ID: true}, moved: map[ID]string{}}
	if s.at != s.self.Addr {
		r.moved[s.self.ID] = s.at
	}
	for _, p := range s.peers {
		s.retell(p)
		alive := p.standing != givenUp || p.vouched()
		if alive && !p.visible {
			s.out.joined = append(s.out.joined, p.Member)
		} else if !alive && p.visible {
			s.out.gone = append(s.out.gone, loss{p.Member, s.gone[p.ID]})
		}
		p.visible = alive
		if alive {
			r.members = append(r.members, p.Member)
			r.reaches[p.ID] = p.standing != givenUp
			if p.at != p.Addr {
				r.moved[p.ID] = p.at
			}
		} else if len(p.vouchers) == 0 {
			s.forget(p)
		}
	}
	slices.SortFunc(r.members, Seniority)
	s.repace()
	r.pace, r.longest = s.pace, s.longest
	return r
}

func (r *roster) equal(o *roster) bool {
	return o != nil && r.pace == o.pace && r.longest == o.longest && maps.Equal(r.moved, o.moved) && slices.EqualFunc(r.members, o.members, func(a, b Member) bool {
		return a.ID == b.ID && r.reaches[a.ID] == o.reaches[a.ID]
	})
}

// clashes returns, once each, the members that share a name with another. Both
// must have answered since both were linked, or a restart would be taken for a
// clash with the run before it.
func (s *state) clashes() (pairs [][2]Member) {
	named := map[string]*peer{s.self.Name: {Member: s.self, confirmed: clock.Never}}
	for _, p := range s.peers {
		if !p.proven {
			continue
		}
		o := named[p.Name]
		if o == nil {
			named[p.Name] = p
		} else if (!p.clashed || !o.clashed && o.ID != s.self.ID) && min(p.confirmed, o.confirmed) > max(p.linkedAt, o.linkedAt) {
			p.clashed, o.clashed = true, true
			pairs = append(pairs, [2]Member{o.Member, p.Member})
		}
	}
	return pairs
}
