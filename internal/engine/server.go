package engine

import (
	"bytes"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/control"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/stats"
)

// server answers peers. It implements [mesh.Events].
type server struct {
	node      *shard.Node
	control   *control.Controller
	functions *functions
	dir       *disk.Dir // nil if nothing is saved
	stats     func(proto.StatsRequest) stats.Node
	waiting   *semaphore.Weighted
}

func (s *server) Linked(session *mesh.Session) mesh.Handler {
	return &handler{server: s, session: session, link: s.control.Linked(&conn{Session: session}, session.Member)}
}

func (s *server) Unlinked(session *mesh.Session) { s.control.Unlinked(session.Member.ID) }

func (s *server) Changed() { s.node.Wake() }

// handler takes one link's messages, on its reader, which must never block. What
// can be answered from memory is answered there, with no goroutine.
type handler struct {
	*server
	session *mesh.Session
	link    *shard.Link
	scratch []byte // for replies

	// The revocations of hot keys are put off. The reply cannot leave before the
	// link's next write, so until then callers may as well go on reading the copy.
	lateMu sync.Mutex // held while they are carried out
	late   []lateRevoke
}

type lateRevoke struct {
	proto.Revoke
	reply wire.Reply
}

func (h *handler) Notice(op proto.Op, body []byte) { h.control.Hear(h.link, op, body) }

func (h *handler) Request(op proto.Op, body []byte, reply wire.Reply) {
	n := h.node
	switch op {
	case proto.OpRead:
		head, tail := n.ServeRead(h.link, body, h.scratch[:0])
		if reply.Send(head, tail); cap(head) <= 64<<10 {
			h.scratch = head
		}
	case proto.OpWrite:
		h.serveWrite(body, reply)
	case proto.OpCall:
		h.serveCall(body, reply)
	case proto.OpRecords:
		h.serveRecords(body, reply)
	case proto.OpRevoke:
		h.serveRevoke(body, reply)
	case proto.OpRevokeRanges:
		n.Hear(h.link, op, body)
		reply.Send(nil, "")
	case proto.OpReserve:
		reply.Send(n.ServeReserve(h.link, body), "")
	case proto.OpKeys, proto.OpDeletePrefix, proto.OpStats, proto.OpSettle:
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
		body := bytes.Clone(body)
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
	case proto.OpStats:
		return shard.Answer(body, h.stats)
	}
	return h.control.Serve(h.link, op, body)
}

func (h *handler) serveWrite(body []byte, reply wire.Reply) {
	n, in := h.node, proto.NewReader(body)
	header := in.WriteHeader()
	mutations, c := in.Rest(), n.Cache(header.Cache)
	var w shard.Write
	if w.Mutation, w.Cache, w.From = in.Mutation(), c, h.link; c == nil || in.Bad() {
		reply.Send(nil, "")
		return
	}
	if n.TryServe(&w, !in.More()) {
		var buf [16]byte
		reply.Send(w.Result.Append(buf[:0]), "")
		return
	}
	deadline := n.Within(header.Allowed)
	if !w.AwaitsHolders() {
		h.later(mutations, reply, func(body []byte) []byte { return n.ServeWrites(h.link, c, body, deadline) })
	} else if waiting, ok := admitWaiting(h.waiting, mutations, reply); ok {
		held := &heldWrite{reply: waiting}
		held.Write, held.Deadline, held.Replier = w, deadline, held
		n.Hold(&held.HeldWrite)
	}
}

type heldWrite struct {
	shard.HeldWrite
	reply waitingReply
}

func (w *heldWrite) Reply(res proto.Result) {
	var buf [16]byte
	w.reply.send(res.Append(buf[:0]), "")
}

func (h *handler) serveCall(body []byte, reply wire.Reply) {
	waiting, ok := admitWaiting(h.waiting, body, reply)
	if !ok {
		return
	}
	n, in := h.node, proto.NewReader(bytes.Clone(body))
	j := &job{ctx: n.Context(), reply: waiting}
	q := in.Call(j.oneKey[:0])
	if in.Bad() {
		waiting.send(nil, "")
		return
	}
	j.fn, j.arg, j.deadline = h.functions.get(q.Function), q.Arg, n.Within(q.Allowed)
	j.tx.Deliver(q.Delivery, h.link)
	switch j.id = j.tx.Init(n, q.Keys, q.Options); {
	case !n.Owns(j.id):
		j.finish(proto.Retry, "")
	case j.fn == nil:
		j.finish(proto.UnknownFunc, "")
	default:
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
	slow, rest := b, bytes.Clone(records)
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
