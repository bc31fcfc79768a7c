package mesh

import (
	"iter"
	"math"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/majority"
)

// Majority is the [Config.Quorum] that follows the members. To the packages that
// only ask whether there is a quorum, and whether it is over half, it says yes.
const Majority = math.MaxInt

// electoral is the part of a state that follows the members, under [Majority].
type electoral struct {
	agreement *majority.Agreement // nil under any other quorum
	stirred   bool                // it has an event to act on
	// seeds holds the addresses behind the seeds, and who last answered at each.
	// It is nil while they are not known.
	seeds      map[string]ID
	unresolved int  // names with no record, each of which counts as a seed out of reach
	sponsored  bool // an outsider has said that it has its quorum
}

// countQuorum returns when the quorum lapses, given when members were last known
// to be in reach, each by itself and all together.
func (s *state) countQuorum(one func(ID) clock.Time, all iter.Seq2[ID, clock.Time]) clock.Time {
	if s.agreement != nil {
		return s.agreement.Until(func(id ID) clock.Time { return s.countsUntil(one(id)) })
	}
	others := s.quorum - 1
	if others <= 0 {
		return clock.Never
	}
	s.newest = s.newest[:0]
	for _, at := range all {
		s.newest = append(s.newest, at)
	}
	if len(s.newest) < others {
		return 0
	}
	slices.Sort(s.newest)
	return s.countsUntil(s.newest[len(s.newest)-others])
}

func (s *state) countsUntil(reached clock.Time) clock.Time {
	if reached == 0 {
		return 0
	}
	return reached.Add(s.pace / 8 * 3)
}

// answered returns when the newest ping that a peer answered on its open link was
// sent, or zero. The peer heard it no earlier, however long its pong was held up.
func (s *state) answered(id ID) clock.Time {
	if p := s.peers[id]; p != nil && p.proven {
		return p.confirmed
	}
	return 0
}

// answers yields what answered returns, for the peers that have.
func (s *state) answers(yield func(ID, clock.Time) bool) {
	for id, p := range s.peers {
		if p.proven && !yield(id, p.confirmed) {
			return
		}
	}
}

// needed returns how many members make the quorum, or 0 if none have been agreed.
func (s *state) needed() int {
	if s.agreement == nil {
		return s.quorum
	}
	if n := len(s.agreement.Voters()); n > 0 {
		return n/2 + 1
	}
	return 0
}

// voted takes a peer's record.
func (s *state) voted(from ID, serial uint64, r majority.Record) {
	if s.agreement != nil && s.current(from, serial) {
		s.agreement.Hear(from, r)
		s.peers[from].votes, s.stirred = true, true
	}
}

// resigned follows a goodbye that came on a link. If that is the open one, no
// record of the peer's has been missed.
func (s *state) resigned(id ID, serial uint64) {
	if s.agreement != nil && s.current(id, serial) {
		s.agreement.Left(id)
	}
}

// elect lets the agreement act on the events so far.
func (s *state) elect(now clock.Time, view []Member) {
	linked := 0
	for _, p := range s.peers {
		if p.proven {
			linked++
		}
	}
	members := make([]majority.Member, len(view))
	for i, m := range view {
		members[i] = majority.Member{Voter: majority.Voter{ID: m.ID, Addr: s.at}, Linked: true}
		if p := s.peers[m.ID]; p != nil {
			members[i].Addr, members[i].Linked = p.at, p.proven
			members[i].Known = len(p.vouchers) >= linked-1 || now.Sub(p.linkedAt) >= s.pace/2
		}
	}
	s.out.audience = s.agreement.Step(now, majority.Surroundings{
		View:     members,
		Until:    func(id ID) clock.Time { return s.countsUntil(s.answered(id)) },
		MayFound: s.joined() && (s.sponsored || s.reachesSeeds()),
		Refuses:  func(addr string) bool { return s.targets[addr] != nil && s.targets[addr].refused },
	})
	s.stirred, s.sponsored = false, s.sponsored && s.quorumBound <= now
}

// seeded takes the addresses behind the seeds, for a node that has no quorum. It
// dials those that may be another address of a member, to see who answers.
func (s *state) seeded(now clock.Time, addrs []string, unresolved int) {
	seeds := make(map[string]ID, len(addrs))
	for _, addr := range addrs {
		if seeds[addr] = s.seeds[addr]; !s.reachesSeed(addr) {
			t := s.target(now, addr)
			t.until = max(t.until, now.Add(hintFor))
		}
	}
	s.seeds, s.unresolved, s.stirred = seeds, unresolved, true
}

// probing reports whether a node with no quorum awaits the first answer from a seed.
func (s *state) probing(now clock.Time) bool {
	for addr := range s.seeds {
		if t := s.targets[addr]; t != nil && (t.tries == 0 || t.tries == 1 && t.dialing) {
			return s.quorumBound <= now
		}
	}
	return false
}

func (s *state) reachesSeed(addr string) bool {
	who := s.seeds[addr]
	if addr == s.at || who == s.self.ID {
		return true
	}
	for _, p := range s.peers {
		if p.proven && (p.at == addr || p.ID == who) {
			return true
		}
	}
	return false
}

// reachesSeeds reports whether this node reaches most of its seeds, or has none.
func (s *state) reachesSeeds() bool {
	reached, all := 0, len(s.seeds)+s.unresolved
	for addr := range s.seeds {
		if s.reachesSeed(addr) {
			reached++
		}
	}
	return s.seeds != nil && (all == 0 || 2*reached > all)
}

// missing returns the addresses of the voters that are out of reach.
func (s *state) missing() (addrs []string) {
	for _, v := range s.agreement.Voters() {
		if p := s.peers[v.ID]; v.ID != s.self.ID && (p == nil || !p.proven) {
			addrs = append(addrs, v.Addr)
		}
	}
	return addrs
}
