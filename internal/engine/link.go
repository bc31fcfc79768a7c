package engine

import (
	"sync"
	"sync/atomic"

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
	opDeliver
)

// link is the engine's state for one connection to a peer.
type link struct {
	*mesh.Session
	e    *Engine
	mark marks
	feed feed

	scratch []byte // for replies; belongs to the reader goroutine

	reads [64]atomic.Pointer[sharedRead] // by range

	late lateRevocations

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
	case opRevoke:
		l.serveRevoke(&in, reply)
	case opVoid:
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
		l.heedRevoke(&in)
	case opDeliver:
		l.serveDelivery(&in)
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

func (l *link) ended() bool { return closed(l.Done()) }
