package engine

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/wire"
)

// conn is a session with a peer. It implements [shard.Conn].
type conn struct {
	*mesh.Session
	bundler bundler
	reads   [64]atomic.Pointer[sharedRead] // by range
	gates   gates
}

// connOf lets the client's frequent calls go to the wire directly. Through the
// interface their buffers would have to be allocated.
func connOf(l *shard.Link) *conn { return l.Conn.(*conn) }

func (c *conn) Ask(ctx context.Context, deadline clock.Time, op proto.Op, body []byte) ([]byte, error) {
	return c.AskWith(ctx, deadline, op, nil, proto.View(body))
}

func (c *conn) AskWith(ctx context.Context, deadline clock.Time, op proto.Op, head []byte, tail string) ([]byte, error) {
	resp, err := c.Call(ctx, deadline, op, head, tail)
	if err != nil {
		return nil, err
	}
	defer resp.Release()
	return bytes.Clone(resp.Bytes()), nil
}

func (c *conn) Reset(cause error) {
	if !errors.Is(cause, wire.ErrClosed) {
		c.Close()
	}
}

// sharedRead is a read of a popular key that other callers may join, as they all
// come at once when its near copy is revoked. They join only while the request
// has not left this node, so the owner's answer comes after each of them asked.
type sharedRead struct {
	cache    *shard.Cache
	read     proto.Read
	batches  uint64
	deadline clock.Time

	done chan struct{} // closed once item and ok are set
	item shard.Item
	ok   bool
}
