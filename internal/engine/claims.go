package engine

import (
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
)

// There is no shared table of owners. Each node tells its peers what it owns,
// and each works out its routes from what it has been told.

// cluster is what a node knows of the others. Engine.mu guards it.
type cluster struct {
	peers        map[mesh.ID]*peer // everyone alive, this node included
	members      []*peer           // the same, oldest first, as of the last control round
	table        []route           // by range
	lostAt       clock.Time        // when a member last vanished without a goodbye
	lastRound    clock.Time        // when the control loop last looked over the ranges
	lapsing      bool              // and found something that will lapse
	converged    bool              // this node has nothing left to copy, move or drop
	replan       bool              // as coordinator: ranges have changed hands unplanned
	short        int               // owned ranges that lack copies since a member was lost
	suspiciousAt clock.Time        // since when ranges have been suspect, or zero
	hadDisk      bool              // Start read copies from disk
}

// peer is a live member.
type peer struct {
	mesh.Member
	link       *link // nil while it is down, and for this node
	last       *link // the newest link, up or down
	unlinkedAt clock.Time
	announced  bool // claims has come over the present link
	leaving    bool
	claims     map[slot.Range]claim
	plan       *plan // the last one that it made as coordinator
}

func newPeer(m mesh.Member) *peer { return &peer{Member: m, claims: map[slot.Range]claim{}} }

// claim is a member's word that it owns a range, or holds a copy of it that no
// owner is feeding. One with no Line takes that word back.
type claim struct {
	Range    slot.Range
	Line     uint64
	Root     uint64
	Epoch    uint32
	Orphan   bool
	Replicas []mesh.ID // those in sync
	Origin   lineage.Origin
}

func (c *claim) equal(d *claim) bool {
	return c.Line == d.Line && c.Epoch == d.Epoch && c.Orphan == d.Orphan && slices.Equal(c.Replicas, d.Replicas)
}

type claimsNotice struct {
	All     bool // these replace every earlier claim
	Leaving bool
	Claims  []claim
}

// route is what the claims say of one range.
type route struct {
	owner    *peer // nil if nobody claims it
	claim    claim // the owner's, or the last one's
	disputed bool  // histories that have parted both lay claim to it
	orphans  bool
	former   *peer // the last owner, if there is none
	vacantAt clock.Time

	// A claim with this root, or with any if it is zero, is not believed until then.
	doubted   uint64
	doubtTill clock.Time
}

// The caller of every method below holds e.mu, unless it says otherwise.

// peer returns the record of m, adding one if need be.
func (e *Engine) peer(m mesh.Member) *peer {
	p := e.peers[m.ID]
	if p == nil {
		p = newPeer(m)
		p.unlinkedAt = e.clock.Now()
		e.peers[m.ID] = p
	}
	return p
}

// present reports whether p's claims are up to date.
func (e *Engine) present(p *peer) bool { return p == e.self || p.announced }

func (e *Engine) allPresent() bool {
	return !slices.ContainsFunc(e.members, func(p *peer) bool { return !e.present(p) })
}

func (e *Engine) links() (links []*link) {
	for _, p := range e.peers {
		if p.link != nil {
			links = append(links, p.link)
		}
	}
	return links
}

func (e *Engine) allClaims() claimsNotice {
	return claimsNotice{All: true, Leaving: e.self.leaving, Claims: slices.Collect(maps.Values(e.self.claims))}
}

// claim fills c with this node's claim, reusing its slice. The caller holds mu.
func (r *span) claim(c *claim) {
	*c = claim{Range: r.id, Replicas: c.Replicas[:0]}
	if r.role != roleOwner && !r.orphaned {
		return
	}
	h := r.at.History
	c.Line, c.Root, c.Origin, c.Epoch, c.Orphan = h.Current().ID, h.Root, h.Origin, r.at.Offset.Epoch(), r.orphaned
	for _, fo := range r.followers {
		if fo.synced {
			c.Replicas = append(c.Replicas, fo.id)
		}
	}
}

// news collects the changes in this node's claims.
type news struct {
	claims  []claim
	scratch claim
}

// gather notes r's claim if it has changed. The caller holds r.mu too.
func (n *news) gather(r *span) {
	if r.role != roleOwner && !r.orphaned && !r.claimed {
		return
	}
	r.claim(&n.scratch)
	r.claimed = n.scratch.Line != 0
	if old := r.e.self.claims[r.id]; !old.equal(&n.scratch) {
		c := n.scratch
		c.Replicas = slices.Clone(c.Replicas)
		n.claims = append(n.claims, c)
	}
}

// publish tells everyone the news, this node included.
func (e *Engine) publish(n *news) {
	if len(n.claims) > 0 {
		notice := claimsNotice{Leaving: e.self.leaving, Claims: n.claims}
		announce(opClaims, notice, e.links()...)
		e.record(e.self, notice)
	}
}

// takeClaims handles a peer's claims. The caller does not hold e.mu.
func (l *link) takeClaims(notice claimsNotice) error {
	if slices.ContainsFunc(notice.Claims, func(c claim) bool { return c.Range >= slot.Ranges }) {
		return errMalformed
	}
	e := l.e
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.peers[l.Member.ID]
	if p == nil || p.link != l {
		return nil
	}
	p.announced = true
	e.record(p, notice)

	var n news
	for _, c := range notice.Claims {
		r := &e.spans[c.Range]
		r.mu.Lock()
		switch owns := c.Line != 0 && !c.Orphan; {
		case !owns && r.leader == l:
			r.fed = false
		case owns && r.role == roleOwner && r.mute && c.Line == r.at.History.Current().ID && c.Epoch > r.at.Offset.Epoch():
			// A hand-over is over once the heir claims the range, which comes
			// before its reply and before it asks this node to follow.
			r.become(roleReplica, l)
			e.totals.moves.Add(1)
			n.gather(r)
		}
		r.mu.Unlock()
	}
	e.publish(&n)
	return nil
}

// record applies a notice from p, and reroutes what it touches.
func (e *Engine) record(p *peer, notice claimsNotice) {
	var old map[slot.Range]claim
	if notice.All {
		old, p.claims = p.claims, make(map[slot.Range]claim, len(notice.Claims))
	}
	p.leaving = notice.Leaving
	for _, c := range notice.Claims {
		if notice.All {
			e.doubt(c)
		}
		if c.Line == 0 {
			delete(p.claims, c.Range)
		} else {
			p.claims[c.Range] = c
		}
		e.reroute(&e.spans[c.Range])
	}
	e.rerouteClaims(old)
	e.stir()
}

func (e *Engine) rerouteClaims(claims map[slot.Range]claim) {
	for id := range claims {
		e.reroute(&e.spans[id])
	}
	e.changed.fire()
	e.wakeLeader.send()
}

// reroute works out who answers for r. Within one line the higher epoch wins.
// Between lines nobody does, and calls wait for the coordinator to merge them.
func (e *Engine) reroute(r *span) {
	rt := &e.table[r.id]
	next := e.weigh(r.id)
	if next.owner == nil {
		next.claim, next.former, next.vacantAt = rt.claim, rt.former, rt.vacantAt
		if rt.owner != nil {
			next.former, next.vacantAt = rt.owner, e.clock.Now()
		}
	}
	next.doubted, next.doubtTill = rt.doubted, rt.doubtTill
	next.disputed = next.disputed || next.owner != nil && rt.doubtTill != 0 && (rt.doubted == 0 || rt.doubted == next.claim.Root)
	*rt = next

	var to *link
	if rt.owner != nil && rt.owner.announced && !rt.disputed && !e.stopping() {
		to = rt.owner.link
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if via := &e.routes[r.id]; via.Load() != to {
		via.Store(nil)
		r.dropAllNear() // their leases came over the old link
		via.Store(to)
	}
	r.undisputed = rt.owner == e.self && !rt.disputed
	r.refresh()
}

func (e *Engine) weigh(id slot.Range) (rt route) {
	type word struct {
		by *peer
		claim
	}
	var buf [4]word
	words := buf[:0]
	for _, p := range e.peers {
		if c, ok := p.claims[id]; ok {
			words = append(words, word{p, c})
		}
	}
	for _, w := range words {
		switch present := e.present(w.by); {
		case w.Orphan:
		case rt.owner == nil, present && !e.present(rt.owner), present == e.present(rt.owner) && w.Epoch > rt.claim.Epoch:
			rt.owner, rt.claim = w.by, w.claim
		}
	}
	for _, w := range words {
		present := e.present(w.by)
		// A new owner lists the replicas that it has inherited before it calls them.
		rt.orphans = rt.orphans || w.Orphan && present && !slices.Contains(rt.claim.Replicas, w.by.ID)
		if rt.owner == nil || w.Line == rt.claim.Line {
			continue
		}
		// An owner must not answer beside another, nor if it started empty and a warm
		// copy is in sight, nor once anyone has told of a successor.
		rt.disputed = rt.disputed || present && (!w.Orphan || w.Root != rt.claim.Root) || w.Epoch > rt.claim.Epoch
	}
	return rt
}

// routed reports whether every range that can have an owner yet has one, and
// this node's disk has been weighed. The caller does not hold e.mu.
func (e *Engine) routed() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	patient := e.awaitingDisks(e.clock.Now())
	for i := range e.table {
		rt := &e.table[i]
		if rt.owner == nil && !patient || rt.disputed || e.self.claims[slot.Range(i)].Orphan {
			return false
		}
	}
	return true
}

// awaitingDisks reports whether members that restart with this one may still
// bring ranges that are missing.
func (e *Engine) awaitingDisks(now clock.Time) bool {
	return e.hadDisk && e.mesh.Load() != nil && now < clock.Time(e.life.startedAt.Load()).Add(e.cfg.FailAfter)
}
