package mesh

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/wire"
)

// Session is one link with one peer. A reconnect is a new Session. Closing it
// resets the link, and leaves the member in the view.
type Session struct {
	*wire.Link
	Member Member

	mesh      *Mesh
	carrier   *Session      // the session with its relay; nil if it is direct
	relays    bool          // the peer knows tunnels
	failAfter time.Duration // from its hello, or 0
	tunnels   tunnels
	confirmed clock.Cell
	heldUntil clock.Cell
	excusedAt clock.Cell // see watch
	reliedAt  clock.Cell
	leasable  atomic.Bool
	left      atomic.Bool
	released  atomic.Bool // the peer has sent opRelease or opGoodbye
	parting   atomic.Bool
	drained   chan struct{} // holds the peer's opDrained
	ended     chan struct{} // closed after Unlinked

	// These are written under the mesh's mu, by the link's own goroutine.
	serial    uint64 // 0 until the link is chosen
	announced bool   // Linked has returned

	told    uint64 // the serial of the last record sent; guarded by the mesh's mu
	sighted int    // how many of the mesh's sightings it has been told of; likewise
}

// Confirmed returns when the newest answered ping on this link was sent. Whatever
// the peer sent on the ordered lane before it saw that ping has been handled. It
// is 0 before the first answer.
func (s *Session) Confirmed() clock.Time { return s.confirmed.Load() }

// Heard returns when a byte last arrived or, if that is later, when the link was last
// resting with no answer owed.
func (s *Session) Heard() clock.Time { return max(s.Link.Heard(), s.excusedAt.Load()) }

// Rely keeps the link from resting for FailAfter, so that its leases are renewed.
func (s *Session) Rely() { s.reliedAt.Store(s.mesh.cfg.Clock.Now()) }

// needed reports whether this node relies on the link, or awaits a reply that is slow to come.
// It looks for the latter at every other turn.
func (s *Session) needed(now clock.Time, turn int) bool {
	relied, failAfter := s.reliedAt.Load(), s.mesh.cfg.FailAfter
	return relied != 0 && now.Sub(relied) < failAfter || turn%2 == 0 && now.Sub(s.Link.Heard()) > failAfter/16 && s.Awaits()
}

// HeldUntil holds when the leases that this node got on the link end. It is 0
// before the first pong, and once they have been released.
func (s *Session) HeldUntil() *clock.Cell { return &s.heldUntil }

// Leasable reports whether the peer's leases are known to end within this node's
// term. Once true, it stays so.
func (s *Session) Leasable() bool { return s.leasable.Load() }

// Left reports whether the peer has said goodbye on this link.
func (s *Session) Left() bool { return s.left.Load() }

// Released reports whether the peer has given up, for good, every lease that it
// got on this link.
func (s *Session) Released() bool { return s.released.Load() }

// release gives up this node's leases on a relayed link that is ending. Its peer
// stays a member, and would otherwise hold writes back until they had lapsed.
func (s *Session) release() {
	s.mesh.mu.Lock()
	defer s.mesh.mu.Unlock()
	s.heldUntil.Store(0) // no pong renews them, as the link is parting
	s.notify(opRelease, nil)
}

// notify drops the error: a link that cannot send has ended, which its reader
// reports.
func (s *Session) notify(op wire.Op, body []byte) { _ = s.Notify(op, body) }

// insist sends an encoded notice that later ones build on, so that the link
// cannot go on without it.
func (s *Session) insist(op wire.Op, body []byte, encodeErr error) {
	if encodeErr != nil || s.Notify(op, body) != nil {
		s.Close()
	}
}

// part ends the link after a goodbye from either side, or because its route is
// to change. Each side stops making calls, waits for its own to finish and says
// so. Only when both have, and the links that it carries have done the same, is
// it closed, so no call is left with an unknown outcome.
func (s *Session) part() {
	if s.parting.Swap(true) {
		return
	}
	s.mesh.running.Go(func() {
		defer s.Close()
		ctx, cancel := context.WithTimeout(s.mesh.ctx, s.mesh.cfg.FailAfter/2)
		defer cancel()
		s.mesh.partRiders(s)
		if s.carrier != nil {
			s.release() // before Drain, which waits until the peer has read it
		}
		if s.Drain(ctx) != nil {
			return
		}
		s.notify(opDrained, nil)
		s.tunnels.drain(ctx)
		select {
		case <-s.drained:
		case <-s.Done():
		case <-ctx.Done():
		}
	})
}

// Handler receives the messages of a session that are not the mesh's own.
type Handler interface {
	wire.Handler
	// CatchUp finishes with every message so far. It comes before Confirmed moves.
	CatchUp()
}

// receiver handles a link's incoming messages, on the link's own goroutine.
type receiver struct {
	session  *Session
	chosen   func()
	unchosen *time.Timer // set while the peer's choice is awaited
	engine   Handler     // set once Linked has been called
}

// open turns the link into a session, or closes it. The order is what peers
// rely on: the view, then Linked, then the report, and only then ping and pong.
func (r *receiver) open(serial uint64) {
	s, m := r.session, r.session.mesh
	if !m.adopt(s, serial) {
		s.Close()
		return
	}
	r.engine = m.events.Linked(s)
	m.update(func(now clock.Time) {
		s.announced, s.sighted = true, len(m.sightings)
		body, err := m.messages.Marshal(m.state.fullReport(now))
		s.insist(opReport, body, err)
		s.tellRecord()
		s.tellWhereabouts()
		s.notify(opPing, number(uint64(now)))
	})
	r.chosen()
}

// Request implements [wire.Handler].
func (r *receiver) Request(op wire.Op, body []byte, reply wire.Reply) {
	if r.engine != nil && op >= firstEngineOp {
		r.engine.Request(op, body, reply)
		return
	}
	var answer []byte
	if r.engine == nil {
		r.session.Close() // first, or the empty reply would pass for the engine's
	} else if op == opRelayed {
		answer, _ = codec.Marshal(r.session.mesh.Relayed()) // strings always encode
	}
	reply.Send(answer, "")
}

// Notice implements [wire.Handler].
func (r *receiver) Notice(op wire.Op, body []byte) {
	var err error
	switch {
	case r.engine != nil && op >= firstEngineOp:
		r.engine.Notice(op, body)
	case r.engine != nil:
		err = r.control(op, body)
	case r.unchosen != nil && op == opKeep:
		err = r.keep(body)
	}
	if err != nil {
		r.session.mesh.complain(r.session.Member.Addr, err)
		r.session.Close()
	}
}

func (r *receiver) keep(body []byte) error {
	inTime := r.unchosen.Stop()
	r.unchosen = nil
	serial, err := parseNumber(body)
	if err != nil || serial == 0 {
		return fmt.Errorf("%w: a link has no serial", errMalformed)
	}
	if inTime {
		r.open(serial)
	}
	return nil
}

// control handles the mesh's own ops. It ignores those of later versions.
func (r *receiver) control(op wire.Op, body []byte) error {
	s, m := r.session, r.session.mesh
	switch op {
	case opPing:
		return s.ping(body)
	case opPong:
		r.engine.CatchUp()
		return s.pong(body)
	case opReport:
		news, err := parseReport(&m.messages, body)
		if err != nil {
			return err
		}
		m.update(func(now clock.Time) {
			if m.state.reported(now, s.Member.ID, s.serial, news); len(news.Dropped)+len(news.Doubted) > 0 {
				s.tellSightings()
			}
		})
	case opGoodbye:
		s.released.Store(true)
		s.left.Store(true)
		m.update(func(clock.Time) {
			m.state.resigned(s.Member.ID, s.serial)
			m.state.goodbye(s.Member)
		})
		s.part()
	case opDrained:
		select {
		case s.drained <- struct{}{}:
		default:
		}
		s.part()
	case opRelease:
		s.released.Store(true)
	case opRecord:
		return s.hearRecord(body)
	case opWhereabouts:
		return s.hearWhereabouts(body)
	case opTunnel, opTunnelData, opTunnelRead, opTunnelEnd:
		return s.hearTunnel(op, body)
	}
	return nil
}

// ping answers under mu, where silence is judged. So a tick either comes first,
// and a peer that it gives up gets no pong, or sees that this ping was heard. A
// pong thus promises FailAfter of patience from when the ping was sent.
func (s *Session) ping(body []byte) error {
	stamp, err := parseNumber(body)
	if err != nil {
		return err
	}
	m := s.mesh
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.phase != active || !m.speaksTo(s) {
		return nil
	}
	m.state.pinged(s.Member.ID, clock.Time(stamp))
	s.leasable.Store(m.state.mayLease(m.state.peers[s.Member.ID]))
	pong := number(stamp)
	if len(body) > 8 && body[8] > 0 {
		m.state.asked(body[8])
		pong = m.state.appendContacts(pong, m.cfg.Clock.Now())
	}
	s.tellSightings()
	s.tellRecord()
	s.notify(opPong, pong)
	return nil
}

func (s *Session) pong(body []byte) error {
	stamp, err := parseNumber(body)
	if err != nil {
		return err
	}
	m, sent := s.mesh, clock.Time(stamp)
	if sent < s.Confirmed() || sent > m.cfg.Clock.Now() {
		return fmt.Errorf("%w: a pong answers no ping", errMalformed)
	}
	s.confirmed.Store(sent)
	m.update(func(now clock.Time) {
		m.state.timed(now.Sub(sent))
		if released := s.carrier != nil && s.parting.Load(); !released && m.speaksTo(s) {
			s.heldUntil.Store(lease.TermOf(m.state.shared(m.state.peers[s.Member.ID])).HeldUntil(sent))
		}
		m.state.pong(s.Member.ID, s.serial, sent)
		m.state.contacted(sent, body[8:])
	})
	return nil
}
