package engine

import (
	"bytes"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/broker"
	"github.com/shoalcache/shoal/internal/control"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/stats"
)

// server answers peers. It implements [mesh.Events].
type server struct {
	node       *shard.Node
	control    *control.Controller
	broker     *broker.Broker
	bridge     Bridge // nil unless the node has one
	functions  *functions
	dir        *disk.Dir // nil if nothing is saved
	stats      func(proto.StatsRequest) stats.Node
	history    func(proto.HistoryRequest) []history.Sample
	shedder    *shedder
	waiting    *semaphore.Weighted
	waitingOwn *semaphore.Weighted // for shoal's own functions, which wait for locks
}

func (s *server) Linked(session *mesh.Session) mesh.Handler {
	c := &conn{Session: session}
	s.shedder.linked(&c.gates, session)
	h := &handler{server: s, session: session, link: s.control.Linked(c, session.Member)}
	h.parking.init(func(lane admission.Lane, l admission.Load) {
		_ = session.Notify(proto.OpParked, proto.Parked{Lane: uint8(lane), Calls: l.Calls, Bytes: int(l.Bytes)}.Append(nil)) // else the link has ended
	})
	s.broker.Linked(h.link)
	return h
}

func (s *server) Unlinked(session *mesh.Session) {
	s.shedder.unlinked(session)
	s.control.Unlinked(session.Member.ID)
}

func (s *server) Changed() { s.node.Wake() }

// handler takes one link's messages, on its reader, which must never block. What
// can be answered from memory is answered there, with no goroutine.
type handler struct {
	*server
	session *mesh.Session
	link    *shard.Link
	scratch []byte // for replies
	parking parkings
	call    peerCall

	// The revocations of hot keys are put off. The reply cannot leave before the
	// link's next write, so until then callers may as well go on reading the copy.
	lateMu sync.Mutex // held while they are carried out
	late   []lateRevoke
}

type lateRevoke struct {
	proto.Revoke
	reply wire.Reply
}

func (h *handler) Notice(op proto.Op, body []byte) {
	switch op {
	case proto.OpParked:
		connOf(h.link).gates.hearParked(body)
	case proto.OpStopWaiting:
		if f, in := h.functions.get(proto.CollectFunction), proto.NewReader(body); f != nil && f.server != nil {
			f.server.stopWaiting(in.ID())
		}
	default:
		h.control.Hear(h.link, op, body)
	}
}

func (h *handler) Request(op proto.Op, body []byte, reply wire.Reply) {
	n := h.node
	switch op {
	case proto.OpRead:
		head, tail := n.ServeRead(h.link, body, h.scratch[:0])
		if reply.Send(head, tail); cap(head) <= 64<<10 {
			h.scratch = head
		}
	case proto.OpWrite, proto.OpTimedWrite:
		h.serveWrite(body, reply, op == proto.OpTimedWrite)
	case proto.OpCall:
		h.serveCall(body, reply)
	case proto.OpRecords:
		h.serveRecords(body, reply)
	case proto.OpRevoke:
		h.serveRevoke(body, reply)
	case proto.OpRevokeRanges, proto.OpRangeHeat:
		n.Hear(h.link, op, body)
		reply.Send(nil, "")
	case proto.OpPublish, proto.OpPublishBundle, proto.OpInterest, proto.OpFeed:
		serveMessages(n, h.broker, h.link.Peer(), op, body, reply)
	case proto.OpImport:
		if h.bridge == nil {
			reply.Send([]byte{byte(proto.UnknownFunc)}, "")
		} else {
			h.later(body, reply, h.bridge.Serve)
		}
	case proto.OpReserve:
		reply.Send(n.ServeReserve(h.link, body), "")
	case proto.OpKeys, proto.OpDeletePrefix, proto.OpDeleteTag, proto.OpStats, proto.OpHistory, proto.OpSettle, proto.OpCopies, proto.OpDump, proto.OpLoad:
		h.later(body, reply, func(body []byte) []byte { return h.serveQuery(op, body) })
	case proto.OpFollow, proto.OpTransfer, proto.OpPrepare, proto.OpDivergence, proto.OpCommit:
		// These keep the cluster going, and a peer sends few at a time, so they are never turned away.
		body := bytes.Clone(body)
		if !n.Go(func() { reply.Send(nil, proto.View(h.control.Serve(h.link, op, body))) }) {
			reply.Send(nil, "")
		}
	default:
		reply.Send(nil, "")
	}
}

// later answers a caller's request on a goroutine, from a copy of its body.
func (h *handler) later(body []byte, reply wire.Reply, serve func(body []byte) []byte) {
	if w, ok := admitWaiting(h.waiting, body, reply); ok {
		body := wire.Keep(body)
		if !h.node.Go(func() { w.send(nil, proto.View(serve(body))) }) {
			w.send(nil, "")
		}
	}
}

func (h *handler) serveQuery(op proto.Op, body []byte) []byte {
	switch n := h.node; op {
	case proto.OpKeys:
		return shard.Answer(body, n.ServeKeys)
	case proto.OpDeletePrefix:
		return shard.Answer(body, func(q proto.DeletePrefixRequest) proto.DeletePrefixReply { return n.ServeDeletePrefix(n.Context(), q) })
	case proto.OpDeleteTag:
		return shard.Answer(body, func(q proto.DeletePrefixRequest) proto.DeletePrefixReply { return n.ServeDeleteTag(n.Context(), q) })
	case proto.OpCopies:
		return shard.Answer(body, func(q proto.CopiesRequest) proto.CopiesReply { return n.ServeCopies(n.Context(), q) })
	case proto.OpDump:
		return n.AnswerDump(body)
	case proto.OpLoad:
		return n.ServeLoad(n.Context(), h.link, body)
	case proto.OpHistory:
		return shard.Answer(body, h.history)
	case proto.OpStats:
		return shard.Answer(body, h.stats)
	}
	return h.control.Serve(h.link, op, body)
}

func (h *handler) serveWrite(body []byte, reply wire.Reply, timed bool) {
	n, in := h.node, proto.NewReader(body)
	header := in.WriteHeader()
	mutations, c := in.Rest(), n.Cache(header.Cache)
	var w shard.Write
	if w.Mutation, w.Cache, w.From = in.Mutation(), c, h.link; c == nil || in.Bad() {
		reply.Send(nil, "")
		return
	}
	// A huge value takes long to copy, and pings come through this reader too.
	if n.TryServe(&w, !in.More() && len(w.Value) <= admission.Huge) {
		var buf [16]byte
		reply.Send(w.Result.Append(buf[:0]), "")
		return
	}
	deadline := n.Within(header.Allowed)
	size := w.Size() + len(in.Rest())
	parking := h.parking.of(admission.Writes, size)
	if !w.AwaitsHolders() {
		h.later(mutations, reply, func(body []byte) []byte {
			if !timed {
				return n.ServeWrites(n.Context(), h.link, c, body, deadline, parking)
			}
			t := observe.Noting(n.Context())
			results := n.ServeWrites(t, h.link, c, body, deadline, parking)
			if waited := t.Notes().Waited[observe.ForLease]; waited > 0 {
				results = proto.AppendWait(results, waited)
			}
			return results
		})
	} else if waiting, ok := admitWaiting(h.waiting, mutations, reply); ok {
		held := &heldWrite{reply: waiting, parking: parking, size: size}
		if parking.Park(size); timed {
			held.since = time.Now()
		}
		held.Write, held.Deadline, held.Replier = w, deadline, held
		n.Hold(&held.HeldWrite)
	}
}

type heldWrite struct {
	shard.HeldWrite
	reply   waitingReply
	parking *parking
	size    int
	since   time.Time // zero unless its caller wants to know how long it waited
}

func (w *heldWrite) Reply(res proto.Result) {
	var buf [32]byte
	reply := res.Append(buf[:0])
	if !w.since.IsZero() {
		reply = proto.AppendWait(reply, time.Since(w.since))
	}
	w.reply.send(reply, "")
	w.parking.Unpark(w.size)
}

func (h *handler) serveCall(body []byte, reply wire.Reply) {
	n, in := h.node, proto.NewReader(body)
	h.call.Call = in.Call(h.call.oneKey[:0])
	fn := h.functions.get(h.call.Function)
	var result string
	var answered bool
	if !in.Bad() && fn != nil && fn.server != nil {
		result, answered = fn.server.answer(&h.call)
	}
	if h.call = (peerCall{}); answered {
		reply.Send([]byte{byte(proto.OK)}, result)
		return
	} else if in.Bad() {
		reply.Send(nil, "")
		return
	}

	in = proto.NewReader(wire.Keep(body))
	j := &job{ctx: n.Context(), parking: &h.parking}
	q := in.Call(j.oneKey[:0])
	j.fn, j.arg, j.deadline = fn, q.Arg, n.Within(q.Allowed)
	room, ok := h.waiting, false
	if j.fn != nil && j.fn.inline {
		room = h.waitingOwn
	}
	if j.reply, ok = admitWaiting(room, body, reply); !ok {
		return
	}
	j.tx.Deliver(q.Delivery, h.link)
	switch j.id = j.tx.Init(n, q.Keys, q.Options); {
	case !n.Owns(j.id):
		j.finish(proto.Retry, "")
	case j.fn == nil:
		j.finish(proto.UnknownFunc, "")
	case j.fn.server != nil:
		j.fn.server.serve(j)
	default:
		j.join(q.TraceParent)
		j.submit()
	}
}

// serveRecords applies a batch, on the reader as far as that is quick.
func (h *handler) serveRecords(body []byte, reply wire.Reply) {
	const small = 32 << 10
	n := h.node
	b, records := n.NewBatch(h.link, body)
	if len(body) <= small && !n.DiskCongested() {
		if records = b.Apply(records, true); len(records) == 0 {
			h.acknowledge(b.Reply, b.Sync, reply)
			return
		}
	}
	slow, rest := b, wire.Keep(records)
	if !n.Go(func() {
		if h.dir != nil {
			_ = h.dir.Throttle(n.Context(), n.Within(n.Config.Timeout)) // past that, the log fails and says so
		}
		slow.Apply(rest, false)
		h.acknowledge(slow.Reply, slow.Sync, reply)
	}) {
		reply.Send(nil, "")
	}
}

func (h *handler) acknowledge(out []byte, sync bool, reply wire.Reply) {
	if sync && h.dir != nil {
		// If this disk is failing the owner's still holds the writes.
		h.dir.After(h.dir.Last(), func(error) { reply.Send(out, "") })
	} else {
		reply.Send(out, "")
	}
}

func (h *handler) serveRevoke(body []byte, reply wire.Reply) {
	in := proto.NewReader(body)
	if v := (lateRevoke{in.Revoke(), reply}); in.Bad() {
		reply.Send(nil, "")
	} else if !v.WillPush || !h.node.Hot(v.Key) || !h.putOff(v) {
		h.revoke(v)
	}
}

func (h *handler) revoke(v lateRevoke) {
	var buf [24]byte
	v.reply.Send(h.node.Revoke(h.link, v.Revoke, buf[:0]), "")
}

func (h *handler) putOff(v lateRevoke) bool {
	const maxLate = 64
	h.lateMu.Lock()
	defer h.lateMu.Unlock()
	if len(h.late) == maxLate {
		return false
	}
	v.Key = v.Key.Clone()
	if h.late = append(h.late, v); len(h.late) == 1 {
		h.session.BeforeWrite(h.CatchUp)
	}
	return true
}

// CatchUp carries out the revocations that were put off. It also runs before the
// answer to a ping renews the leases.
func (h *handler) CatchUp() {
	h.lateMu.Lock()
	defer h.lateMu.Unlock()
	for _, v := range h.late {
		h.revoke(v)
	}
	clear(h.late)
	h.late = h.late[:0]
}
