package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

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
