package mesh

import "github.com/shoalcache/shoal/internal/clock"

// maxPeers bounds the members that reports can introduce.
const maxPeers = 8192

// telling is what this node last told its peers about a member.
type telling uint8

const (
	untold telling = iota
	toldUnsure
	toldSure
)

// reported takes in a report from the peer from. It stands until that peer
// changes it or is given up. In particular it outlives the link that carried
// it, so a reset costs no member that is known only at second hand.
func (s *state) reported(now clock.Time, from ID, serial uint64, r report) {
	if !s.current(from, serial) {
		return
	}
	dropped := r.Dropped
	if r.Full {
		dropped = s.unlisted(from, r)
	}
	for _, id := range dropped {
		s.retract(now, from, id)
		s.doubt(now, id)
	}
	for _, id := range r.Doubted {
		s.doubt(now, id)
	}
	for _, seen := range r.Reached {
		id := seen.Member.ID
		_, known := s.peers[id]
		if id == from || !s.admits(id) || !known && len(s.peers) >= maxPeers {
			continue
		}
		p := s.peer(now, seen.Member)
		p.vouchers[from] = seen.Sure
		if !known {
			s.seek(now, p)
		}
		// Only a member that is new or given up depends on its vouchers.
		s.dirty = s.dirty || !known || p.standing == givenUp && p.vouched() != p.visible
	}
}

// unlisted returns the members that from used to report and that r leaves out.
func (s *state) unlisted(from ID, r report) (ids []ID) {
	listed := make(map[ID]bool, len(r.Reached))
	for _, seen := range r.Reached {
		listed[seen.Member.ID] = true
	}
	for id, p := range s.peers {
		if _, ok := p.vouchers[from]; ok && !listed[id] {
			ids = append(ids, id)
		}
	}
	return ids
}

// retract notes that from no longer reaches id. An expected member goes with
// the last word for it, so that a newcomer does not prolong a dead member's stay.
func (s *state) retract(now clock.Time, from, id ID) {
	p := s.peers[id]
	if p == nil {
		return
	}
	if _, ok := p.vouchers[from]; !ok {
		return
	}
	delete(p.vouchers, from)
	p.disowned = p.disowned || p.via == from
	s.checkRelayed(now, p)
	if p.standing == expected && len(p.vouchers) == 0 {
		s.forget(p)
	}
	s.dirty = s.dirty || p.standing == givenUp && !p.vouched()
}

// discredit voids the report of a peer that has gone. The expected members in
// it stay: losing the messenger says nothing about them.
func (s *state) discredit(from ID) {
	for _, p := range s.peers {
		delete(p.vouchers, from)
	}
}

// vouched reports whether other peers' word puts p in the view.
func (p *peer) vouched() bool {
	for _, sure := range p.vouchers {
		if sure || p.visible {
			return true
		}
	}
	return false
}

// retell adds p to the outgoing changes if the peers' idea of it is out of
// date. Only first-hand knowledge is told, so no rumour keeps itself alive.
func (s *state) retell(p *peer) {
	tell := untold
	if p.standing == reached {
		tell = toldUnsure
		if p.link != 0 && p.confirmed >= s.wokeAt {
			tell = toldSure
		}
	}
	switch tell {
	case p.told:
	case untold:
		s.out.report.Dropped = append(s.out.report.Dropped, p.ID)
	default:
		s.out.report.Reached = append(s.out.report.Reached, sighting{p.Member, tell == toldSure})
	}
	p.told = tell
}

// fullReport is the first report for a new link.
func (s *state) fullReport(now clock.Time) report {
	r := report{Full: true}
	for _, p := range s.peers {
		if p.told != untold {
			r.Reached = append(r.Reached, sighting{p.Member, p.told == toldSure && !s.asleep(now)})
		}
	}
	return r
}
