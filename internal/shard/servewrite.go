package shard

import (
	"context"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is another node's write on the owner. The link's reader calls
// TryServe. If that fails it calls Hold for a write that AwaitsHolders, and hands
// any other to ServeWrites on a task that may block.

// TryServe applies the first write of a request, if it is the only one and nothing
// stands in its way, and reports whether it did.
func (n *Node) TryServe(w *Write, only bool) bool {
	id := slot.RangeOf(w.Key)
	r := n.prefetch(w.Cache, store.Data(id), w.Key)
	if w.Released {
		r.released(w.Cache, w.Key, w.From)
	}
	if !only || !n.Prompt(&w.Mutation) || !n.TryApply(id, w) {
		return false
	}
	n.refill(r, w)
	return true
}

// refill leases the value that w stored to its sender, if that asked. The result
// says so by carrying the version.
func (n *Node) refill(r *Range, w *Write) {
	if en := w.edits[0].Entry; w.Refill && w.Result.Status == proto.OK && en != nil && r.grant(w.Cache, en, w.From, n.Clock.Now()) {
		w.Result.Number = int64(en.Version())
	}
}

// AwaitsHolders reports whether w waits only for near copies to be revoked.
func (w *Write) AwaitsHolders() bool { return w.awaitsHolders }

// HeldWrite is a write that waits for a revocation. That is the usual wait, so it
// takes no goroutine: the last answer completes the write.
type HeldWrite struct {
	Write
	Deadline clock.Time
	// Replier is told, once, when Result is final.
	Replier interface{ Reply(proto.Result) }

	node       *Node
	revocation *pendingRevocation
}

// Hold revokes the leases that stand in h's way, and then applies it.
func (n *Node) Hold(h *HeldWrite) {
	// The request's buffer is about to be reused.
	if en := h.edits[0].Entry; en != nil {
		h.Key, h.Value, h.Tags = en.Key(), en.Value(), en.Tags()
	} else {
		h.Key, h.Value, h.Tags = strings.Clone(h.Key), "", ""
	}
	h.node, h.delayed = n, true
	r := n.rangeOf(h.Key)
	r.mu.Lock()
	h.revocation = r.joinRevocation(h.Cache, h.Key, h.Pushable())
	h.revocation.unlockAndHold(h)
}

func (h *HeldWrite) resume() {
	n := h.node
	r := n.rangeOf(h.Key)
	if n.afterRevocation(r, &h.Write, h.revocation, n.Clock.Now() < h.Deadline) {
		h.reply(r)
	} else if !n.Go(func() {
		n.applyWaiting(n.Context(), h.Deadline, r, &h.Write)
		h.reply(r)
	}) {
		h.Result.Status = proto.Retry
		h.reply(r)
	}
}

func (h *HeldWrite) reply(r *Range) {
	h.node.refill(r, &h.Write)
	h.Replier.Reply(h.Result)
}

// ServeWrites applies the mutations of a request, and returns the reply.
func (n *Node) ServeWrites(ctx context.Context, from *Link, c *Cache, mutations []byte, deadline clock.Time, p Parking) (reply []byte) {
	var writes []Write
	for in := proto.NewReader(mutations); in.More(); {
		if writes = append(writes, Write{Mutation: in.Mutation(), Cache: c, From: from, delayed: true}); in.Bad() {
			return nil
		}
	}
	n.ApplyAll(ctx, deadline, writes, p)
	for i := range writes {
		reply = writes[i].Result.Append(reply)
	}
	return reply
}
