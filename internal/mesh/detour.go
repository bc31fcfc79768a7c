package mesh

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
)

// route is the part of a peer that says how it is reached.
type route struct {
	relays   bool // its hello says that it knows tunnels
	via      ID   // the relay of its latest link, or 0 if that was direct
	disowned bool // that relay has given it up since

	strandedAt clock.Time // since when others have had a link with it and this node none, or 0
	detourDue  clock.Time
	detours    int // tried in this round
	detouring  bool
}

// detour is an attempt to link with far through relay.
type detour struct {
	relay ID
	tunnelRequest
}

// routed notes how the link with id that has just been made runs. relay is zero
// for a direct one.
func (s *state) routed(now clock.Time, id ID, relay Member, relays bool) {
	p := s.peers[id]
	if p.via != relay.ID {
		s.out.rerouted = append(s.out.rerouted, rerouting{p.Member, relay})
	}
	p.route = route{relays: relays, via: relay.ID, detouring: p.detouring}
	if p.via != 0 {
		s.target(now, p.at).awaited = false // it is dialled until the cut heals
	}
}

// checkRelayed gives up on a member whose relay has, since this node cannot ask
// its port. The end of a tunnel, or of the relay, is no such evidence.
func (s *state) checkRelayed(now clock.Time, p *peer) {
	if p.disowned && p.link == 0 && p.standing == reached && !s.lingers(now, p) {
		s.giveUp(now, p, causeDisowned)
	}
}

// carries reports whether the link with id is fit to carry a tunnel.
func (s *state) carries(now clock.Time, id ID, directOnly bool) bool {
	p := s.peers[id]
	return p != nil && p.relays && p.proven && now.Sub(max(p.confirmed, p.excusedAt)) < s.failAfter/2 && (p.via == 0 || !directOnly)
}

// detoursDue returns the detours to try now, each of which is owed a call of
// detoured. stranded says that for some member they have been of no help.
func (s *state) detoursDue(now clock.Time) (due []detour, stranded bool) {
	for _, p := range s.peers {
		if p.link != 0 || s.greeting(now, p) || !p.witnessed() {
			p.strandedAt = 0
			continue
		}
		if p.strandedAt == 0 {
			p.strandedAt, p.detourDue, p.detours = now, now, 0
			if p.via == 0 {
				// A direct dial gets a start, so a reset, a crash or a join needs no relay.
				t := s.target(now, p.at)
				t.due, p.detourDue = min(t.due, now), now.Add(s.pace/8+s.slack())
			}
		}
		stranded = stranded || p.standing == givenUp && now.Sub(p.strandedAt) >= s.failAfter/4
		// Word of a crash takes a while to come from all of a large cluster.
		crashed := s.crowded() && s.targets[p.at] != nil && s.targets[p.at].refused && now.Sub(p.strandedAt) < s.pace/2+s.slack()
		if p.detouring || now < p.detourDue || crashed {
			continue
		}
		if ways := s.ways(now, p); p.detours < len(ways) {
			due = append(due, ways[p.detours])
			p.detours, p.detouring = p.detours+1, true
		} else {
			p.detours, p.detourDue = 0, now.Add(s.pace/8)
		}
	}
	return due, stranded
}

// witnessed reports whether some peer is sure of its link with p.
func (p *peer) witnessed() bool {
	for _, sure := range p.vouchers {
		if sure {
			return true
		}
	}
	return false
}

// ways lists the detours to p, those over two direct links first. Each pair of
// members has its own order of relays, which spreads the load.
func (s *state) ways(now clock.Time, p *peer) (ways []detour) {
	pair := s.self.ID ^ p.ID
	for _, directOnly := range [...]bool{true, false} {
		first := len(ways)
		for id, sure := range p.vouchers {
			if sure && s.carries(now, id, directOnly) {
				ways = append(ways, detour{id, tunnelRequest{p.ID, directOnly}})
			}
		}
		slices.SortFunc(ways[first:], func(a, b detour) int { return cmp.Compare(a.relay^pair, b.relay^pair) })
	}
	return ways
}

// detoured ends an attempt to reach id through a relay.
func (s *state) detoured(id ID) {
	if p := s.peers[id]; p != nil {
		p.detouring, s.out.dial = false, true
	}
}
