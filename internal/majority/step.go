package majority

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Step acts on the records heard and on the view. It follows each change to
// either, and each tick.
func (a *Agreement) Step(now clock.Time, s Surroundings) Audience {
	r, was := &a.record, a.record
	a.learn(now, s)
	if !r.Agreed.is(&was.Agreed) {
		a.wantedAt = 0
	}
	if r.Promised != was.Promised {
		a.promisedAt = now
	}
	changed, led := !r.Agreed.is(&was.Agreed) || r.Promised != was.Promised || r.Proposed != was.Proposed, false
	for a.lead(now, s) {
		led = true
	}
	r.Quorate = now < a.Until(s.Until)
	r.Bound = r.Bound || r.Quorate
	a.forget(s.View)

	if changed || led || r.Quorate != was.Quorate {
		a.serial++
	}
	switch {
	case led || r.Agreed.Founding != was.Agreed.Founding:
		return Audience{All: true}
	case changed:
		return Audience{One: r.Promised.By}
	}
	return Audience{}
}

// lead takes one step in founding or changing the electorate, and reports whether it did.
func (a *Agreement) lead(now clock.Time, s Surroundings) bool {
	r := &a.record
	quorate := now < a.Until(s.Until)
	switch mine := r.Promised.By == a.self; {
	case mine && r.Proposed == r.Promised && a.carried(s.View, func(o *Record) bool { return o.Proposed == r.Promised }):
		r.agree(r.Next)
	case mine && r.Proposed != r.Promised && quorate && a.carried(s.View, func(*Record) bool { return true }):
		// An earlier proposal may have been carried, so it comes first.
		if r.Proposed = r.Promised; r.Next.Version == 0 {
			r.Next = Electorate{r.Agreed.Founding, r.Agreed.Version + 1, r.Promised, a.wanted(s.View)}
		}
	case !quorate && s.MayFound && a.abandoned(now, s):
		if !a.turn(now, s.View, 0) {
			return false
		}
		e := Electorate{Founding: Ballot{r.Agreed.Founding.N + 1, a.self}, Version: 1}
		for _, m := range s.View {
			if m.Linked {
				e.Voters = append(e.Voters, m.Voter)
			}
		}
		*r, a.joinedAt = Record{Agreed: e}, now
	case !mine && quorate && (r.Next.Version != 0 || !slices.Equal(a.wanted(s.View), r.Agreed.Voters)):
		var after clock.Time
		if inView(s.View, r.Promised.By) {
			after = a.promisedAt.Add(a.patience)
		}
		if !a.turn(now, s.View, after) {
			return false
		}
		r.Promised = Ballot{r.Promised.N + 1, a.self}
	default:
		a.wantedAt = 0
		return false
	}
	a.wantedAt = 0
	return true
}

// turn reports whether this node has waited long enough, from when it first asked
// or from after. Older members wait less, so two seldom act at once.
func (a *Agreement) turn(now clock.Time, view []Member, after clock.Time) bool {
	if a.wantedAt == 0 {
		a.wantedAt = now
	}
	var wait time.Duration
	for _, m := range view {
		if m.ID == a.self {
			break
		}
		if m.Linked && a.heard[m.ID] != nil {
			wait += a.patience / 16
		}
	}
	return now >= max(a.wantedAt, after).Add(wait)
}

// wanted returns the voters that the view calls for. Only a member that nobody
// reaches is dropped, and only one that this node reaches is added, so nodes with
// different links do not undo each other's changes.
func (a *Agreement) wanted(view []Member) (voters []Voter) {
	agreed := &a.record.Agreed
	for _, m := range view {
		if agreed.has(m.ID) || m.ID == a.self || m.Linked && m.Known && a.inLine(m.ID) {
			voters = append(voters, m.Voter)
		}
	}
	if len(voters) == len(agreed.Voters) && !slices.ContainsFunc(voters, func(v Voter) bool { return !agreed.has(v.ID) }) {
		return agreed.Voters // nodes may differ over an address
	}
	return voters
}

// carried reports whether most voters have promised this node's ballot, and
// satisfy ok. Outsiders cannot keep two ballots apart, so they count only once
// every other linked member has answered.
func (a *Agreement) carried(view []Member, ok func(*Record) bool) bool {
	r := &a.record
	votes, granted, unanimous := 0, 0, true
	for _, m := range view {
		o, seats := a.heard[m.ID], 0
		if r.Agreed.has(m.ID) {
			seats = 1
		}
		switch {
		case m.ID == a.self || o != nil && o.Agreed.is(&r.Agreed) && o.Promised == r.Promised && ok(o):
			votes += seats
		case m.Linked && o == nil:
			granted += seats
		case m.Linked:
			unanimous = false
		}
	}
	if unanimous {
		votes += granted
	}
	return 2*votes > len(a.Voters())
}

// abandoned reports whether a node with no quorum may give its line up. It may
// if nobody in reach has served in it. Otherwise the voters that are missing must
// be known to be dead, since they could be serving on the far side of a partition:
// another node answers at the address of each, or nothing does. A firewall can
// feign the latter, so it will do only for a minority.
func (a *Agreement) abandoned(now clock.Time, s Surroundings) bool {
	r := &a.record
	bound := r.Bound || slices.ContainsFunc(s.View, func(m Member) bool {
		o := a.heard[m.ID]
		return m.Linked && o != nil && o.Bound && a.inLine(m.ID)
	})
	if !bound {
		return r.Agreed.Version == 0 || now >= a.joinedAt.Add(a.patience/2) // a new line needs a moment
	}
	replaced := false
	for _, voters := range [...][]Voter{a.Voters(), r.Next.Voters} {
		refusing := 0
		for _, v := range voters {
			switch {
			case inView(s.View, v.ID) || a.left[v.ID]:
			case slices.ContainsFunc(s.View, func(m Member) bool { return m.Linked && m.Addr == v.Addr }):
				replaced = true
			case s.Refuses(v.Addr):
				refusing++
			default:
				return false
			}
		}
		if refusing > 0 && 2*refusing >= len(voters) {
			return false
		}
	}
	return replaced || len(a.Voters()) == 0
}
