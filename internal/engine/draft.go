package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// offReader runs each of other nodes' calls on a goroutine.
type offReader struct{}

func (offReader) answer(*peerCall) (string, bool) { return "", false }
func (offReader) stopWaiting(uint64)              {}

func (offReader) serve(j *job) {
	if !j.fn.node.Go(j.submit) {
		j.finish(proto.Retry, "")
	}
}

// DeclareLong declares a reserved function that may take long. It holds its keys' latches
// meanwhile, and no executor or link's reader. A second declaration gives the first.
func (e *Engine) DeclareLong(name string, body func(*shard.Tx, string) (string, error)) *Function {
	f, _ := e.functions.declare(&Function{client: &e.client, name: name, body: body, server: offReader{}}, nil)
	return f
}

func serveDraft(tx *shard.Tx, arg string) (string, error) {
	q, ok := proto.DecodeDraftRequest(arg)
	if !ok {
		return "", proto.ErrMalformed
	}
	a, err := tx.Serve(&q)
	if err != nil {
		return "", err
	}
	result, ok := a.Encode()
	if !ok {
		return "", fmt.Errorf("%w (the keys hold over %d MiB, and their owner cannot run this call itself; have every member run the same program)",
			proto.ErrTooLarge, proto.MaxFetched>>20)
	}
	return result, nil
}

// Draft takes a request to the owner of keys, which lie in one slot.
func (e *Engine) Draft(ctx context.Context, keys []string, q *proto.DraftRequest) (proto.DraftReply, error) {
	result, err := e.functions.get(proto.DraftFunction).Call(ctx, keys, q.Encode(), proto.Options{})
	if errors.Is(err, proto.ErrUnknownFunc) {
		var owner string
		if l := e.node.Route(slot.RangeOf(keys[0])); l != nil {
			owner = l.Member.Name
		}
		err = fmt.Errorf("%w (member %q owns the key)", proto.ErrUpgrading, owner)
	}
	a, ok := proto.DecodeDraftReply(result)
	if err == nil && (!ok || a.Failed == 0 && len(a.States) != len(q.Fetches)) {
		err = proto.ErrMalformed
	}
	return a, err
}

// Open returns a cache that this node holds, whoever has declared it, or nil.
func (e *Engine) Open(name string) *Cache {
	c := e.node.Cache(proto.CacheIDOf(name))
	if c == nil || c.Name != name {
		return nil
	}
	return &Cache{client: &e.client, node: e.node, Local: c, Advice: e.NewAdvice("cache", name)}
}
