package engine

import (
	"bytes"
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/wire"
)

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
