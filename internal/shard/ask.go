package shard

import (
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
)

// Ask sends a msgpack request on l, or serves it here if l is nil.
func Ask[Q, A any](ctx context.Context, deadline clock.Time, l *Link, op proto.Op, q Q, serve func(Q) A) (a A, err error) {
	if l == nil {
		return serve(q), nil
	}
	request, err := l.Messages.Marshal(q)
	if err != nil {
		return a, err
	}
	reply, err := l.Conn.Ask(ctx, deadline, op, request)
	if err != nil {
		return a, err
	}
	if len(reply) == 0 { // the peer was too busy, or does not know the op
		return a, proto.ErrNotSent
	}
	return a, l.Messages.Unmarshal(reply, &a)
}

// Answer serves a msgpack request. The reply is empty if it cannot be decoded.
func Answer[Q, A any](body []byte, serve func(Q) A) []byte {
	var q Q
	if codec.Unmarshal(body, &q) != nil {
		return nil
	}
	reply, _ := codec.Marshal(serve(q)) // on failure it is empty too
	return reply
}

// Announce sends a msgpack notice.
func Announce[N proto.CacheNotice | proto.ClaimUpdate | proto.Condition | *proto.Plan](op proto.Op, n N, to ...*Link) {
	if len(to) == 0 {
		return
	}
	body, _ := to[0].Messages.Marshal(n) // these types always encode
	for _, l := range to {
		l.notify(op, body)
	}
}
