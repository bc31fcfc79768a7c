package engine

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/proto"
)

// This file puts locks around the gates of package admission. admit.go takes a call through one.

// gate admits this node's calls of one lane to one owner.
type gate struct {
	mu      sync.Mutex
	state   admission.Gate
	callers atomic.Int32 // state.Callers, rounded down so that it seldom changes
	clock   clock.Clock
	session *mesh.Session // nil if the owner is this node
}

func (g *gate) unlock() {
	if n := int32(g.state.Callers() &^ 7); n != g.callers.Load() {
		g.callers.Store(n)
	}
	g.mu.Unlock()
}

func (g *gate) heardSince(t clock.Time) bool { return g.session == nil || g.session.Heard() > t }

// ended is closed when the link to the owner ends.
func (g *gate) ended() <-chan struct{} {
	if g.session == nil {
		return nil
	}
	return g.session.Done()
}

func (g *gate) setParked(l admission.Load) {
	g.mu.Lock()
	defer g.unlock()
	g.state.SetParked(l, g.clock.Now())
}

// gates is the way to one owner.
type gates [admission.Lanes]gate

func (gs *gates) init(c clock.Clock, session *mesh.Session) {
	for i := range gs {
		gs[i].clock, gs[i].session = c, session
	}
}

// hearParked takes a notice of OpParked.
func (gs *gates) hearParked(body []byte) {
	in := proto.NewReader(body)
	if p := in.Parked(); !in.Bad() && int(p.Lane) < len(gs) {
		gs[p.Lane].setParked(admission.Load{Calls: p.Calls, Bytes: int64(p.Bytes)})
	}
}

// pass is a call's place at a gate. The zero value is none.
type pass struct {
	gate    *gate
	call    admission.Call
	waiter  *admission.Waiter // nil if it did not have to wait
	resting bool              // it counts as a caller, but has nothing in flight
}

// rest gives the room back while the caller waits to ask again.
func (p *pass) rest() {
	if p.gate != nil && !p.resting {
		p.vacate(1)
		p.resting = true
	}
}

func (p *pass) leave() {
	if p.gate != nil {
		p.vacate(0)
		*p = pass{}
	}
}

// vacate takes the call out of its gate, and leaves so many callers counted.
func (p *pass) vacate(callers int) {
	g := p.gate
	g.mu.Lock()
	defer g.unlock()
	switch {
	case p.resting:
		callers--
	case p.waiter != nil:
		g.state.Quit(p.waiter, g.clock.Now())
	case g.state.Busy():
		g.state.Leave(p.call, g.clock.Now())
	default:
		g.state.Leave(p.call, 0)
	}
	g.state.Count(callers)
}

// shedder is what the gates of a node have in common.
type shedder struct {
	own     gates
	parking parkings      // of this node's callers
	silence time.Duration // after which an owner's callers are taken to wait for a failover

	mu    sync.RWMutex
	peers []*gates

	shed   atomic.Uint64
	shedAt clock.Cell
}

func newShedder(c clock.Clock, failAfter time.Duration) *shedder {
	s := &shedder{silence: failAfter / 8}
	s.own.init(c, nil)
	s.parking.init(func(lane admission.Lane, l admission.Load) { s.own[lane].setParked(l) })
	return s
}

func (s *shedder) linked(gs *gates, session *mesh.Session) {
	gs.init(s.own[0].clock, session)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peers = append(s.peers, gs)
}

func (s *shedder) unlinked(session *mesh.Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peers = slices.DeleteFunc(s.peers, func(gs *gates) bool { return gs[0].session == session })
}

// callers counts the node's callers as a call at g must: without those of other
// owners that have fallen silent. The caller holds g.mu.
func (s *shedder) callers(g *gate, now clock.Time) int {
	n := g.state.Callers()
	add := func(gs *gates) {
		for i := range gs {
			if &gs[i] != g {
				n += int(gs[i].callers.Load())
			}
		}
	}
	add(&s.own)
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, gs := range s.peers {
		if gs[0].heardSince(now.Add(-s.silence)) {
			add(gs)
		}
	}
	return n
}

// shedding reports whether a call has been refused, or has timed out in a queue,
// since a second before t.
func (s *shedder) shedding(t clock.Time) bool {
	at := s.shedAt.Load()
	return at != 0 && t.Sub(at) < time.Second
}

// parking counts one node's calls of one lane that wait here for something other
// than capacity, and tells their gate. It implements [shard.Parking].
type parking struct {
	mu     sync.Mutex // held while telling, so that the latest sum arrives last
	parked admission.Parked
	lane   admission.Lane
	tell   func(admission.Lane, admission.Load)
}

func (p *parking) Park(bytes int)   { p.add(admission.Weight(bytes)) }
func (p *parking) Unpark(bytes int) { p.add(-admission.Weight(bytes)) }

func (p *parking) add(weight int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l, tell := p.parked.Add(weight); tell {
		p.tell(p.lane, l)
	}
}

type parkings [admission.Lanes]parking

func (ps *parkings) init(tell func(admission.Lane, admission.Load)) {
	for i := range ps {
		ps[i].lane, ps[i].tell = admission.Lane(i), tell
	}
}

// of returns the parking of a call of lane's kind that carries so many bytes.
func (ps *parkings) of(lane admission.Lane, bytes int) *parking { return &ps[lane.For(bytes)] }

// Sizes remembers how large some kind of value has been, for the calls that
// must take their turn before they know.
type Sizes struct{ last atomic.Uint64 }

// Note adds a value's size.
func (s *Sizes) Note(bytes int) {
	if old := admission.Sizes(s.last.Load()); old.After(bytes) != old {
		s.last.Store(uint64(old.After(bytes)))
	}
}

func (s *Sizes) next() int { return admission.Sizes(s.last.Load()).Next() }

// Large reports whether the next n values are worth waiting for room before they are encoded.
func (s *Sizes) Large(n int) bool { return int64(n)*int64(s.next()) > admission.Bulk }
