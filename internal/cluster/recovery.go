package cluster

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Recovery is one round in which the coordinator puts ranges right. Whatever is
// wrong with a range, be it no owner, two, or a stray copy, the steps are the same.
// Each goes to every [Participant], and ends before the next begins:
//
//  1. Prepare: members fence the ranges, and describe their copies.
//  2. [Recovery.Decide] picks the base of each range.
//  3. Divergence: losing copies name the keys that they changed apart from the base.
//  4. Promote: each base takes its range, and removes those keys.
//  5. [Recovery.Release]: the losers are dropped, and the fences lifted.
//
// After a step that fails only the last is taken. The coordinator keeps no state
// that matters, so a round that is cut short is simply run again.
type Recovery[L Link] struct {
	Participants []*Participant[L]

	token, view uint64
	ids         digest // the source of new ids
	self        *Participant[L]
	ranges      []slot.Range
	last        map[slot.Range]proto.Claim // what each range's last owner claimed, if known
	family      uint64                     // of the cluster's other ranges, if there are any
	exclusive   bool                       // the quorum is a majority
	patient     bool                       // start no range empty yet
	diverged    int                        // participants with losing copies that changed keys
}

// Participant is a member in one round. Its replies may be taken beside those of the others.
type Participant[L Link] struct {
	ID   proto.MemberID
	Link L // none for this node

	copies     []proto.CopyReport
	divergence []proto.RangeDivergence
	purges     []*proto.Purge // where the answers to divergence go
	promotions []proto.Promotion
	drops      []proto.Drop
	taken      []slot.Range
	done       step // the last that succeeded
}

type step uint8

const (
	prepared step = iota + 1
	compared
	promoted
)

// Review returns the round that is due, or how long to wait for one. The caller
// leads. patient says that members may still bring missing ranges from their
// disks, and seed is a random number.
func Review[L Link](t *Table[L], patient bool, seed uint64, now clock.Time) (*Recovery[L], time.Duration) {
	r := &Recovery[L]{token: seed | 1, ids: digest(seed), patient: patient, exclusive: t.cfg.Quorum > len(t.members)/2}
	for i := range t.routes {
		rt := &t.routes[i]
		if rt.Claim.Timeline != 0 {
			r.family = rt.Claim.Origin.Family
		}
		switch {
		case rt.healthy():
		case rt.Owner == nil && !rt.orphans && patient:
		case rt.Owner == nil && rt.former != nil && t.Peer(rt.former.ID) != nil && now.Sub(rt.vacantAt) < t.cfg.Tick:
			// A transfer: the transferee's claim is on its way.
		default:
			r.ranges = append(r.ranges, slot.Range(i))
		}
	}
	if len(r.ranges) == 0 {
		return nil, 0
	}
	// A lost member may be behind a firewall, and serve until its quorum lapses.
	if wait := t.lostAt.Add(t.cfg.FailAfter * 3 / 8).Sub(now); t.cfg.Quorum > 1 && t.lostAt != 0 && wait > 0 {
		return nil, wait
	}
	view := make([]proto.Member, len(t.members))
	for i, m := range t.members {
		p := &Participant[L]{ID: m.ID, Link: m.Link}
		if view[i], r.Participants = m.Member, append(r.Participants, p); m == t.self {
			r.self = p
		}
	}
	r.view, r.last = ViewDigest(view), make(map[slot.Range]proto.Claim, len(r.ranges))
	for _, id := range r.ranges {
		r.last[id] = t.routes[id].Claim
	}
	return r, 0
}

func (r *Recovery[L]) all(s step) bool {
	return !slices.ContainsFunc(r.Participants, func(p *Participant[L]) bool { return p.done < s })
}

func (r *Recovery[L]) newID() uint64 {
	r.ids.add(r.token >> 1)
	return uint64(r.ids) | 1
}

// Prepare returns the first request, which is the same for everyone.
func (r *Recovery[L]) Prepare() proto.PrepareRequest {
	return proto.PrepareRequest{Token: r.token, View: r.view, Ranges: r.ranges}
}

// Prepared takes the reply to it.
func (p *Participant[L]) Prepared(a proto.PrepareReply) {
	if a.Agreed {
		p.copies, p.done = a.Copies, prepared
	}
}

// holding is one member's copy of a range.
type holding[L Link] struct {
	by *Participant[L]
	proto.CopyReport
}

// Decide works out what each participant is to do, and reports false unless all
// are prepared. slack is how far apart in time they may have described their copies.
func (r *Recovery[L]) Decide(slack time.Duration) bool {
	if !r.all(prepared) {
		return false
	}
	type share struct {
		id     slot.Range
		family uint64
	}
	held, counted := map[slot.Range][]holding[L]{}, map[share]int{}
	j := lineage.Judge{Warmth: map[uint64]int{}, Slack: slack, Exclusive: r.exclusive}
	for _, p := range r.Participants {
		for _, c := range p.copies {
			held[c.Range] = append(held[c.Range], holding[L]{p, c})
			s := share{c.Range, c.Copy.Position.History.Origin.Family}
			if more := c.Copy.Entries - counted[s]; more > 0 {
				counted[s], j.Warmth[s.family] = c.Copy.Entries, j.Warmth[s.family]+more
			}
			if r.family == 0 {
				r.family = s.family
			}
		}
	}
	first := lineage.Origin{Family: r.family, Depth: lineage.UnknownDepth}
	if r.family == 0 {
		first = lineage.Origin{Family: r.newID()}
	}
	for _, id := range r.ranges {
		if len(held[id]) > 0 {
			decideRange(j, held[id], r.last[id].Epoch)
		} else if !r.patient {
			r.found(id, first)
		}
	}
	for _, p := range r.Participants {
		if len(p.divergence) > 0 {
			r.diverged++
		} else {
			p.done = compared
		}
	}
	return true
}

// found has the coordinator start a range empty.
func (r *Recovery[L]) found(id slot.Range, origin lineage.Origin) {
	last := r.last[id]
	if last.Timeline != 0 {
		origin = lineage.Origin{Family: last.Origin.Family, Depth: last.Origin.Depth + 1}
	}
	h := lineage.Found(r.newID(), origin, last.Epoch)
	r.self.promotions = append(r.self.promotions, proto.Promotion{Range: id, Found: &h})
}

// decideRange picks a base, whose epoch is to pass any that a copy or the last
// known owner has used.
func decideRange[L Link](j lineage.Judge, held []holding[L], lastEpoch uint32) {
	copies := make([]lineage.Copy, len(held))
	for i, h := range held {
		copies[i] = h.Copy
	}
	base := held[j.Base(copies)]
	at := base.Copy.Position
	promotion := proto.Promotion{Range: base.Range, Epoch: max(at.Offset.Epoch(), lastEpoch) + 1}
	fork := !base.Copy.Owner
	for _, h := range held {
		if h.by == base.by {
			continue
		}
		other := h.Copy.Position
		promotion.Epoch = max(promotion.Epoch, other.Offset.Epoch()+1)
		fork = fork || h.Copy.Owner || other.Offset.Epoch() > at.Offset.Epoch()
		if d, diverged := j.Diverged(base.Copy, h.Copy); diverged {
			purge := &proto.Purge{}
			if d.Older {
				purge.UpTo = d.Since
			}
			promotion.Purges, fork = append(promotion.Purges, purge), true
			h.by.divergence, h.by.purges = append(h.by.divergence, proto.RangeDivergence{Range: h.Range, Divergence: d}), append(h.by.purges, purge)
		}
		switch {
		case h.Copy.Owner || !other.Within(at) || h.Orphan && base.Copy.Owner:
			h.by.drops = append(h.by.drops, proto.Drop{Range: h.Range, Timeline: other.History.Current().ID, Writes: other.Writes})
		case !base.Copy.Owner && other.Offset == at.Offset && other.PrefixOf(at):
			promotion.Followers = append(promotion.Followers, h.by.ID)
		}
	}
	if fork {
		base.by.promotions = append(base.by.promotions, promotion)
	}
}

// Divergence returns the request for p's divergent keys, if it has any.
func (r *Recovery[L]) Divergence(p *Participant[L]) (q proto.DivergenceRequest, ok bool) {
	const maxKeys = 5 << 20 // of all members, as one message may have to carry them
	if len(p.divergence) == 0 {
		return q, false
	}
	return proto.DivergenceRequest{Ranges: p.divergence, MaxKeys: maxKeys / r.diverged}, true
}

// Diverged takes the reply to it.
func (p *Participant[L]) Diverged(a proto.DivergenceReply) {
	if len(a.Changes) == len(p.purges) {
		for i, purge := range p.purges {
			purge.Changes = a.Changes[i]
		}
		p.done = compared
	}
}

// Compared reports whether every divergent key is known, so that promotions may begin.
func (r *Recovery[L]) Compared() bool { return r.all(compared) }

// Promote returns the request that has p take the ranges of which its copy is the
// base, if there are any.
func (r *Recovery[L]) Promote(p *Participant[L]) (q proto.CommitRequest, ok bool) {
	return proto.CommitRequest{Token: r.token, View: r.view, Promotions: p.promotions}, len(p.promotions) > 0
}

// Promoted takes the reply to it.
func (p *Participant[L]) Promoted(a proto.CommitReply) {
	if p.taken = a.Taken; len(a.Taken) == len(p.promotions) {
		p.done = promoted
	}
}

// Succeeded reports whether every range of the round has been put right.
func (r *Recovery[L]) Succeeded() bool {
	return r.Compared() && !slices.ContainsFunc(r.Participants, func(p *Participant[L]) bool {
		return len(p.promotions) > 0 && p.done < promoted
	})
}

// Release returns the last request for each participant, in their order. A copy
// is dropped only if its range's base has removed the keys on which they differ.
func (r *Recovery[L]) Release() []proto.CommitRequest {
	untaken := map[slot.Range]bool{}
	for _, p := range r.Participants {
		for _, promotion := range p.promotions {
			untaken[promotion.Range] = true
		}
		for _, id := range p.taken {
			delete(untaken, id)
		}
	}
	requests, compared, succeeded := make([]proto.CommitRequest, len(r.Participants)), r.Compared(), r.Succeeded()
	for i, p := range r.Participants {
		if requests[i] = (proto.CommitRequest{Token: r.token, Release: r.ranges, Succeeded: succeeded}); compared {
			requests[i].Drops = slices.DeleteFunc(slices.Clone(p.drops), func(d proto.Drop) bool { return untaken[d.Range] })
		}
	}
	return requests
}
