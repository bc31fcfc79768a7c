package mesh

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// maxLost bounds the addresses that are redialled after a loss, and lostFor
	// is for how long.
	maxLost = 256
	lostFor = 12 * time.Hour
	// hintFor is how long an address is tried after gossip last named it.
	hintFor = 3 * surveyEvery
	// maxGreetings bounds the dials to new members that a node in a large cluster has under
	// way, not counting those that are taking long. All at once, they would time out.
	maxGreetings = 1
)

// target is an address to dial. Whoever answers there is linked.
type target struct {
	since clock.Time // redials slow down from here
	until clock.Time // it is dropped then, unless a member in the view needs it
	due   clock.Time
	tries int

	dialing  bool
	dialedAt clock.Time
	queued   bool // its first dial waits for others
	// stale marks a dial that began before the latest member at this address was
	// missed. It may have been refused before that member even listened.
	stale bool

	refused bool // nothing listened at the last dial
	lost    bool // a member here was given up
	awaited bool // gossip names a node here, and no dial has had a clear answer
}

// outcome is how a dial ended. The zero value, as for a timeout, proves nothing.
type outcome struct {
	refused bool // nothing listens there
	foreign bool // a node of another cluster does
	who     ID   // the node that answered
}

func (s *state) target(now clock.Time, addr string) *target {
	t := s.targets[addr]
	if t == nil {
		t = &target{since: now, due: now}
		s.targets[addr] = t
		s.out.dial = true
	}
	return t
}

// seek dials p at once, unless its links keep breaking as soon as they are made.
func (s *state) seek(now clock.Time, p *peer) {
	t := s.target(now, p.at)
	t.since, t.tries, t.stale = now, p.flaps, t.dialing
	t.due = now.Add(s.urgentDelay(t.tries))
	s.out.dial = true
}

// hint takes gossip's word that id is at addr.
func (s *state) hint(now clock.Time, id ID, addr string) {
	if p := s.peers[id]; !s.admits(id) || addr == s.at || p != nil && p.standing != givenUp {
		return
	}
	t := s.target(now, addr)
	if t.until == 0 && s.gone[id] == "" {
		t.awaited = true
	}
	t.until = max(t.until, now.Add(hintFor))
}

// mourn keeps the address of a member that was given up, to find it again
// after a restart or a partition.
func (s *state) mourn(now clock.Time, addr string) {
	t := s.target(now, addr)
	t.lost, t.awaited, t.since, t.until = true, false, now, now.Add(lostFor)
	var oldest *target
	count := 0
	for _, o := range s.targets {
		if !o.lost {
			continue
		}
		count++
		if oldest == nil || o.since < oldest.since {
			oldest = o
		}
	}
	if count > maxLost {
		oldest.lost, oldest.until = false, 0
	}
}

// residents sums up the members that advertise one address.
type residents struct {
	linked  bool // directly
	missing bool // one has no link and is not given up
	broken  bool // and it has had one
	vouched bool // one is relayed or unverified, or is given up yet in the view
}

// dials returns the addresses to dial now, each of which is owed a call of
// dialed, and when to ask again.
func (s *state) dials(now clock.Time) (addrs []string, next clock.Time) {
	next = clock.Never
	if len(s.targets) == 0 {
		return nil, next
	}
	at := make(map[string]residents, len(s.peers))
	for _, p := range s.peers {
		r := at[p.at]
		r.linked = r.linked || p.link != 0 && p.via == 0 && !p.unverified()
		r.missing = r.missing || p.link == 0 && p.standing != givenUp
		r.broken = r.broken || p.link == 0 && p.standing == reached
		r.vouched = r.vouched || p.standing == givenUp && p.visible || p.link != 0 && (p.via != 0 || p.unverified())
		at[p.at] = r
	}
	room := len(s.targets)
	if s.crowded() || len(s.targets) >= proto.Few {
		room = maxGreetings
		for _, t := range s.targets {
			if t.dialing && now.Sub(t.dialedAt) < s.pace/2+s.slack() {
				room--
			}
		}
	}
	for addr, t := range s.targets {
		r := at[addr]
		wanted := r.missing || !r.linked && addr != s.at && (r.vouched || now < t.until)
		switch {
		case t.dialing:
			t.awaited = t.awaited && wanted
		case !wanted:
			delete(s.targets, addr)
		case now < t.due:
			next = min(next, t.due)
		case room <= 0 && !r.broken && !t.lost:
			t.queued = t.tries == 0 // the end of a dial, or the next tick, makes room
		default:
			t.dialing, t.stale, t.queued, t.dialedAt, room = true, false, false, now, room-1
			t.tries++
			if r.missing || t.awaited && now.Sub(t.since) < s.failAfter {
				t.due = now.Add(s.urgentDelay(t.tries))
			} else {
				t.due = now.Add(patientDelay(now.Sub(t.since)))
			}
			addrs = append(addrs, addr)
		}
	}
	return addrs, next
}

// greeting reports whether a new member of a large cluster has yet to be given a fair try.
func (s *state) greeting(now clock.Time, p *peer) bool {
	if p.standing != expected || !s.crowded() {
		return false
	}
	t := s.targets[p.at]
	return t != nil && (t.queued || t.dialing && t.tries == 1 && now.Sub(t.dialedAt) < s.pace/2+s.slack())
}

// dialed ends a dial. An answer that rules out a member with no link gives it
// up at once.
func (s *state) dialed(now clock.Time, addr string, o outcome) {
	t := s.targets[addr]
	t.dialing, t.refused = false, o.refused
	s.out.dial = true
	if _, ok := s.seeds[addr]; ok && o.who != 0 {
		s.seeds[addr], s.stirred = o.who, true
	}
	if p := s.peers[o.who]; p != nil && p.at == addr {
		p.verified = true
	}
	if t.stale || o == (outcome{}) {
		return
	}
	why := causeReplaced
	if o.refused {
		why = causeRefused
	}
	for _, p := range s.peers {
		if p.at == addr && p.ID != o.who && p.link == 0 && p.standing != givenUp && !p.misplaced() && !s.lingers(now, p) {
			s.giveUp(now, p, why)
		}
	}
	p := s.peers[o.who]
	if o.who == 0 || p != nil || !s.admits(o.who) {
		t.awaited, s.stirred = false, true
	}
	if o.who == s.self.ID || p != nil && p.at != addr {
		t.lost, t.until = false, 0 // another name for a node that is known
	}
}

// misplaced reports whether p may be alive elsewhere than it is dialled. Until the
// first link it has not said whether its address is in doubt.
func (p *peer) misplaced() bool { return p.unverified() || p.standing == expected && p.witnessed() }

// urgentDelay is the time between dials for a member whose fate is open. The
// first few come at once, since a dying process may still accept one.
func (s *state) urgentDelay(tries int) time.Duration {
	const free = 3
	if tries < free {
		return 0
	}
	return min(2*time.Millisecond<<min(tries-free, 6), 100*time.Millisecond, s.interval())
}

// patientDelay is the time between dials of an address that has been out of
// reach for age.
func patientDelay(age time.Duration) time.Duration {
	if age >= 10*time.Minute {
		return 5 * time.Second
	}
	return min(max(age/100, 100*time.Millisecond), time.Second)
}

// joined reports whether every node that this one has heard of is linked and
// has answered a ping, or is known to be gone. A peer's report precedes its
// first pong, so the members that it reports are counted too.
func (s *state) joined() bool {
	for _, t := range s.targets {
		if t.awaited {
			return false
		}
	}
	for _, p := range s.peers {
		if p.standing != givenUp && !p.proven {
			return false
		}
	}
	return true
}
