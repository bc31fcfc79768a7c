package engine

import (
	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/wire"
)

const (
	// maxWaiting bounds the memory of callers' requests that could not be answered at once.
	maxWaiting = 128 << 20
	// requestOverhead is what one is taken to cost besides its body.
	requestOverhead = 8 << 10
)

// waitingReply is the reply to a request that counts against maxWaiting.
type waitingReply struct {
	reply  wire.Reply
	room   *semaphore.Weighted
	weight int64
}

// admitWaiting makes room for a request to wait. If there is none, it sends the
// empty reply that means "ask again".
func admitWaiting(room *semaphore.Weighted, body []byte, reply wire.Reply) (w waitingReply, ok bool) {
	w = waitingReply{reply, room, int64(len(body) + requestOverhead)}
	if ok = room.TryAcquire(w.weight); !ok {
		reply.Send(nil, "")
	}
	return w, ok
}

// moveTo counts the request against other room from now on, and reports whether there was any.
func (w *waitingReply) moveTo(room *semaphore.Weighted) bool {
	if !room.TryAcquire(w.weight) {
		return false
	}
	w.room.Release(w.weight)
	w.room = room
	return true
}

// send must be called exactly once.
func (w waitingReply) send(head []byte, tail string) {
	w.reply.Send(head, tail)
	w.room.Release(w.weight)
}
