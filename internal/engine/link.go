package engine

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/wire"
)

// The engine's messages. Their values are part of the wire format. The frequent
// ones are hand-written binary, and the rest are msgpack.
const (
	// Calls on behalf of a caller.
	opRead wire.Op = iota + 16
	opWrite
	opCall
	opKeys
	opCut
	opStats
	opSettle
	// Calls between the holders of a range.
	opRevoke
	opVoid
	opBorrow
	opFollow
	opRecords
	opHandOver
	// Calls from the coordinator.
	opSurvey
	opDebts
	opVerdict
	// Notices, which nothing sent later overtakes.
	opCache
	opClaims
	opPlan
	opDropped
	opHeat
	opLoadEnded
)

// link is the engine's state for one connection to a peer.
type link struct {
	*mesh.Session
	e    *Engine
	mark marks
	feed feed

	scratch []byte // for replies; belongs to the reader goroutine

	reads [64]atomic.Pointer[sharedRead] // by range

	heatMu sync.Mutex
	heat   []byte
}

// Request runs on the link's reader. What can be answered from memory is
// answered here, with no goroutine.
func (l *link) Request(op wire.Op, body []byte, reply wire.Reply) {
	e, in := l.e, reader{rest: body}
	switch op {
	case opRead:
		l.serveRead(&in, reply)
	case opWrite:
		l.serveWrite(body, reply)
	case opCall:
		l.serveCall(body, reply)
	case opRecords:
		l.serveRecords(body, reply)
	case opRevoke, opVoid:
		l.Notice(op, body)
		reply.Send(nil, "")
	case opBorrow:
		reply.Send(l.serveBorrow(&in), "")
	case opKeys:
		answer(l, body, reply, e.serveKeys)
	case opCut:
		answer(l, body, reply, e.serveCut)
	case opStats:
		answer(l, body, reply, e.serveStats)
	case opSettle:
		answer(l, body, reply, e.serveSettle)
	case opFollow:
		answer(l, body, reply, l.serveFollow)
	case opHandOver:
		answer(l, body, reply, l.serveHandOver)
	case opSurvey:
		answer(l, body, reply, e.serveSurvey)
	case opDebts:
		answer(l, body, reply, e.serveDebts)
	case opVerdict:
		answer(l, body, reply, e.serveVerdict)
	default:
		reply.Send(nil, "")
	}
}

// Notice runs on the link's reader, so each takes effect before the next
// heartbeat is seen.
func (l *link) Notice(op wire.Op, body []byte) {
	in := reader{rest: body}
	switch op {
	case opRevoke:
		l.serveRevoke(&in)
	case opVoid:
		l.serveVoid(&in)
	case opDropped:
		l.serveDropped(&in)
	case opHeat:
		l.serveHeat(&in)
	case opLoadEnded:
		l.serveLoadEnded(&in)
	case opCache:
		heed(l, body, l.e.adopt)
	case opClaims:
		heed(l, body, l.takeClaims)
	case opPlan:
		heed(l, body, l.takePlan)
	}
}

func (l *link) keepScratch(b []byte) {
	if cap(b) <= 64<<10 {
		l.scratch = b
	}
}

// notify sends a notice. If that fails the link has ended, and the next one
// starts by saying everything again.
func (l *link) notify(op wire.Op, body []byte) { _ = l.Notify(op, body) }

// requestOverhead is what a waiting request is taken to cost besides its body.
const requestOverhead = 8 << 10

// later answers a caller's request on a goroutine. If too many are waiting
// already the reply is empty, which means "ask again".
func (l *link) later(body []byte, reply wire.Reply, serve func(*reader) []byte) {
	weight := int64(len(body) + requestOverhead)
	if !l.e.waiting.TryAcquire(weight) {
		reply.Send(nil, "")
		return
	}
	l.detach(body, reply, func(in *reader) []byte {
		defer l.e.waiting.Release(weight)
		return serve(in)
	})
}

// detach answers a request on a goroutine, from a copy of its body.
func (l *link) detach(body []byte, reply wire.Reply, serve func(*reader) []byte) {
	in := &reader{rest: bytes.Clone(body)}
	if !l.e.spawn(func() { reply.Send(nil, View(serve(in))) }) {
		reply.Send(nil, "")
	}
}

// question is a msgpack request.
type question interface {
	// forCaller tells requests that callers make, in any number, from those that
	// keep the cluster going, which each peer sends one at a time.
	forCaller() bool
}

type fromCaller struct{}
type fromCluster struct{}

func (fromCaller) forCaller() bool  { return true }
func (fromCluster) forCaller() bool { return false }

// answer serves a msgpack request.
func answer[Q question, A any](l *link, body []byte, reply wire.Reply, serve func(Q) A) {
	run := func(in *reader) []byte {
		var q Q
		if codec.Unmarshal(in.rest, &q) != nil {
			return nil
		}
		out, _ := codec.Marshal(serve(q)) // on failure it is empty, as is the reply
		return out
	}
	if q := *new(Q); q.forCaller() {
		l.later(body, reply, run)
	} else {
		l.detach(body, reply, run)
	}
}

// ask sends a msgpack request, or serves it here if l is nil.
func ask[Q question, A any](ctx context.Context, deadline clock.Time, l *link, op wire.Op, q Q, serve func(Q) A) (a A, err error) {
	if l == nil {
		return serve(q), nil
	}
	request, err := codec.Marshal(q)
	if err != nil {
		return a, err
	}
	resp, err := l.Call(ctx, deadline, op, nil, View(request))
	if err != nil {
		return a, err
	}
	defer resp.Release()
	if len(resp.Bytes()) == 0 {
		return a, wire.ErrNotSent
	}
	return a, codec.Unmarshal(resp.Bytes(), &a)
}

// heed handles a msgpack notice.
func heed[N any](l *link, body []byte, handle func(N) error) {
	var n N
	err := codec.Unmarshal(body, &n)
	if err == nil {
		err = handle(n)
	}
	if err != nil {
		l.e.log.Error("shoal: ignoring a message from a peer", "member", l.Member.Name, "error", err)
	}
}

// notice is a msgpack notice.
type notice interface {
	cacheNotice | claimsNotice | *plan
}

func announce[N notice](op wire.Op, n N, to ...*link) {
	if len(to) == 0 {
		return
	}
	body, _ := codec.Marshal(n) // these types always encode
	for _, l := range to {
		l.notify(op, body)
	}
}

// events receives the mesh's news.
type events struct{ e *Engine }

// Linked tells a new link everything. Its first heartbeat follows, so a node
// that wakes from a pause learns that it has been replaced before it serves.
func (ev events) Linked(s *mesh.Session) wire.Handler {
	e := ev.e
	l := &link{Session: s, e: e}
	l.feed.init(l)

	e.mu.Lock()
	defer e.mu.Unlock()
	e.enrol(l)
	if !e.mesh.Load().HasQuorum() {
		e.suspectAll()
	}
	p := e.peer(s.Member)
	p.link, p.last, p.announced = l, l, false
	for _, c := range *e.caches.Load() {
		announce(opCache, cacheNotice{Settings: *c.settings.Load(), Declared: c.reading.Load() != nil}, l)
	}
	announce(opClaims, e.allClaims(), l)
	if e.self.plan != nil {
		announce(opPlan, e.self.plan, l)
	}
	e.spawn(l.feed.run)
	e.stir()
	return l
}

// Unlinked stops routing through a link. Whether its peer is gone is for the
// view to say.
func (ev events) Unlinked(s *mesh.Session) {
	e := ev.e
	e.mu.Lock()
	defer e.mu.Unlock()
	if p := e.peers[s.Member.ID]; p != nil && p.link != nil && p.link.Session == s {
		p.link, p.announced, p.unlinkedAt = nil, false, e.clock.Now()
		e.rerouteClaims(p.claims)
	}
	e.stir()
}

// Changed has the control loop read the view.
func (ev events) Changed() { ev.e.stir() }

// enrol gives a link the least used mark. The caller holds e.mu.
func (e *Engine) enrol(l *link) {
	holders := *e.holders.Load()
	var users [holderBits]int
	for i := range users {
		for _, other := range holders {
			if other.mark == 1<<i {
				users[i]++
			}
		}
	}
	l.mark = 1 << slices.Index(users[:], slices.Min(users[:]))
	holders = append(slices.Clone(holders), l)
	e.holders.Store(&holders)
}

// forgetLapsed drops the links that have ended and whose leases have lapsed. The
// caller holds e.mu.
func (e *Engine) forgetLapsed(now clock.Time) {
	lapsed := func(l *link) bool { return l.ended() && now > l.Heard().Add(e.lease) }
	if holders := *e.holders.Load(); slices.ContainsFunc(holders, lapsed) {
		holders = slices.DeleteFunc(slices.Clone(holders), lapsed)
		e.holders.Store(&holders)
	}
}

func (l *link) ended() bool { return closed(l.Done()) }
