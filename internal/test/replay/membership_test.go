package replay_test

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
)

// membership keeps package mesh's side of its contract with the engine, with the
// same intervals. Package mesh tests its own state machine.
type membership struct {
	peers    []*peer
	view     []proto.Member
	valid    clock.Cell
	quorate  clock.Time // until
	lastTick clock.Time
	wokeAt   clock.Time // zero once every peer has answered since
}

// peer is what one process knows of another.
type peer struct {
	*process
	conn      *conn
	heard     clock.Time
	confirmed clock.Time
	expected  bool       // another has named it, and it has had no link yet
	givenUp   bool       // by this process, whatever the others say
	left      bool       // it said goodbye
	reaches   []*process // as it last reported
}

func (p *process) View() []proto.Member  { return p.view }
func (p *process) HasQuorum() bool       { return p.time() < p.quorate }
func (p *process) Validity() *clock.Cell { return &p.valid }

func (p *process) FailAfters() (shortest, longest time.Duration) { return failAfter, failAfter }

func (p *process) peer(other *process) *peer {
	i := slices.IndexFunc(p.peers, func(q *peer) bool { return q.process == other })
	if i < 0 {
		i, p.peers = len(p.peers), append(p.peers, &peer{process: other, heard: p.time(), expected: true})
	}
	return p.peers[i]
}

// tick gives up on the silent, pings the rest, and dials whoever gossip would name.
func (p *process) tick() {
	now := p.time()
	slept := p.lastTick != 0 && now.Sub(p.lastTick) >= failAfter*3/5
	if slept {
		p.wokeAt = now
	}
	for _, q := range p.peers {
		if q.conn != nil {
			q.heard = max(q.heard, q.conn.heard)
		}
		if q.heard = min(q.heard.Add(max(now.Sub(p.lastTick)-tick, 0)), now); slept {
			q.heard = now
		}
		if now.Sub(q.heard) >= failAfter {
			p.giveUp(q)
		} else if q.conn != nil {
			p.ping(q.conn)
		}
	}
	p.lastTick = now
	p.node.Tick(now)
	for _, other := range p.w.processes {
		p.dial(other)
	}
	if d := p.disk; d != nil && p.oneIn(8) {
		d.synced = len(d.records)
	}
	p.review()
	p.After(tick, p.tick)
}

func (p *process) ping(c *conn) {
	sent := p.time()
	c.send(func(to *conn) {
		if !to.p.gone {
			to.send(func(*conn) {
				c.confirmed.Store(sent)
				c.heldUntil.Store(lease.TermOf(failAfter).HeldUntil(sent))
				p.peer(to.p).confirmed = sent
				p.revalidate()
			})
		}
	})
}

func (p *process) giveUp(q *peer) {
	if q.givenUp {
		return
	}
	if q.givenUp, q.expected, q.reaches = true, false, nil; q.conn != nil && !q.left {
		q.conn.close()
	}
	p.report()
	p.review()
}

// dial takes a round trip. Of a pair it is the older that makes the link.
func (p *process) dial(other *process) {
	linked := func(a, b *process) bool {
		return slices.ContainsFunc(a.peers, func(q *peer) bool { return q.process == b && (q.conn != nil || q.left) })
	}
	missed := slices.ContainsFunc(p.peers, func(q *peer) bool { return q.process == other && !q.givenUp })
	if other == p || p.gone || linked(p, other) || (other.stopped || other.gone) && !missed {
		return
	}
	there, back := p.w.path(p.machine, other.machine), p.w.path(other.machine, p.machine)
	p.After(there.delay+back.delay, func() {
		switch {
		case there.cut || back.cut || other.paused || p.gone || linked(p, other):
		case other.stopped || other.gone:
			p.giveUp(p.peer(other))
		case linked(other, p): // it has yet to notice that the last one ended
			if c := other.peer(p).conn; c != nil && c.far.closed {
				c.close()
				p.dial(other)
			}
		default:
			near, far := connect(p, other)
			other.peer(p).conn = far // so that no second dial crosses this one
			near.send(func(*conn) { other.linked(far) })
			p.linked(near)
		}
	})
}

// linked keeps the mesh's order: the view, Linked, the report, and then a ping.
func (p *process) linked(c *conn) {
	if p.gone {
		c.close()
		return
	}
	q := p.peer(c.far.p)
	q.conn, q.givenUp, q.expected, q.heard, c.heard = c, false, false, p.time(), p.time()
	p.review()
	c.link = p.control.Linked(c, q.node.Config.Self)
	p.report()
	p.ping(c)
}

func (p *process) unlinked(c *conn) {
	q := p.peer(c.far.p)
	if q.conn != c || p.stopped {
		return
	}
	q.conn, q.heard = nil, max(q.heard, c.heard)
	if p.revalidate(); c.link != nil {
		p.control.Unlinked(q.node.Config.Self.ID)
	}
	p.dial(q.process)
}

// report tells every peer whom this process reaches at first hand.
func (p *process) report() {
	var reached []*process
	for _, q := range p.peers {
		if !q.givenUp && !q.expected && (q.conn == nil || q.conn.link != nil) {
			reached = append(reached, q.process)
		}
	}
	for _, q := range p.peers {
		if q.conn == nil || q.conn.link == nil {
			continue
		}
		q.conn.send(func(to *conn) {
			if from := to.p.peer(p); !from.givenUp {
				from.reaches = reached
			}
			for _, other := range reached {
				if other != to.p && to.p.peer(other).expected {
					to.p.dial(other)
				}
			}
			to.p.review()
		})
	}
}

func (p *process) sayGoodbye() {
	p.gone = true
	p.revalidate()
	for _, q := range p.peers {
		if q.conn != nil {
			q.conn.send(func(to *conn) {
				from := to.p.peer(p)
				to.left, from.left = true, true
				to.p.giveUp(from)
			})
		}
	}
}

// review works out the view: a member is in it while this process, or one that it
// reaches, has not given it up.
func (p *process) review() {
	p.revalidate()
	view := []proto.Member{p.node.Config.Self}
	for _, q := range p.peers {
		vouched := slices.ContainsFunc(p.peers, func(by *peer) bool { return slices.Contains(by.reaches, q.process) })
		if !q.left && (!q.givenUp || vouched) {
			view = append(view, q.node.Config.Self)
		}
	}
	if slices.SortFunc(view, func(a, b proto.Member) int { return cmp.Compare(a.Born, b.Born) }); !p.gone && !slices.Equal(view, p.view) {
		p.view = view
		p.w.debug("%s sees %d members", p, len(view))
		p.node.Wake()
	}
}

func (p *process) revalidate() {
	var buf [8]clock.Time
	proven, answered := buf[:0], true
	for _, q := range p.peers {
		if answered = answered && (q.givenUp || q.confirmed >= p.wokeAt); !q.givenUp && q.conn != nil && q.conn.confirmed.Load() != 0 {
			proven = append(proven, q.confirmed)
		}
	}
	slices.Sort(proven)
	switch others := p.w.quorum - 1; {
	case others <= 0:
		p.quorate = clock.Never
	case len(proven) < others:
		p.quorate = 0
	default:
		p.quorate = proven[len(proven)-others].Add(failAfter * 3 / 8)
	}
	if p.valid.Store(0); answered && !p.gone {
		p.wokeAt = 0
		p.valid.Store(min(p.lastTick.Add(failAfter*3/5), p.quorate))
	}
}

// joined reports whether every process in reach has answered a ping.
func (p *process) joined() bool {
	for _, other := range p.w.processes {
		inReach := other != p && !other.stopped && !other.gone && !other.paused && !p.w.path(p.machine, other.machine).cut
		if inReach && !slices.ContainsFunc(p.peers, func(q *peer) bool { return q.process == other && q.confirmed != 0 }) {
			return false
		}
	}
	return !slices.ContainsFunc(p.peers, func(q *peer) bool { return q.expected })
}

const tick = min(failAfter/16, 125*time.Millisecond)
