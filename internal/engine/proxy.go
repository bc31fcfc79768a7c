package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Do runs a request on its keys' owner, and returns the reply. If the owner has
// declared no keyspace, as in the deploy that brings the first, it runs here.
func (k *Keyspace) Do(ctx context.Context, keys []string, r kind.Request, o proto.Options) (reply string, err error) {
	var began clock.Time
	for woken := false; ; woken = true {
		if reply, err = k.onOwner(ctx, keys, r, o); !errors.Is(err, proto.ErrUnknownFunc) {
			return reply, err
		}
		if !woken {
			began = k.node.Clock.Now()
		}
		out, err := k.byProxy(ctx, keys, r, o, woken)
		switch {
		case r.Waits() && ctx.Err() != nil && (errors.Is(err, proto.ErrUnavailable) || out.Wait):
			return "", errNothingTaken(ctx)
		case err != nil || !out.Wait:
			return out.Reply, err
		}
		k.run.Await(ctx, k.node.Within(min(max(k.node.Clock.Now().Sub(began)/4, firstBackoff), maxBackoff)), nil)
	}
}

func (k *Keyspace) byProxy(ctx context.Context, names []string, r kind.Request, o proto.Options, woken bool) (out kind.Outcome, err error) {
	proxy, call := Keyspace{Cache: k.Cache, owner: k.proxy}, k.begin(ctx)
	if key := k.Local.Key(names[0]).Clone(); r.Writes() {
		if !k.node.BeginUpdate(ctx, call.deadline, key) {
			return out, call.failure()
		}
		defer k.node.EndUpdate(key)
	}
	for {
		reply, err := proxy.onOwner(ctx, names, proto.Fetch, o)
		if err != nil {
			return out, err
		}
		keys, now, ok := proto.Fetched(reply, names)
		if !ok {
			return out, k.errNoKeyspace(names[0])
		}
		out = k.owner.apply(r, keys, kind.Env{Now: now, Seed: rand.Uint64(), Woken: woken, Readds: k.Local.Mode == proto.Mirror})
		patches := proto.Patches(keys)
		if patches == "" {
			return out, nil
		}
		sending := ctx
		if r.Waits() { // a caller who gives up must not take an element along
			sending = context.WithoutCancel(ctx)
		}
		if reply, err = proxy.onOwner(sending, names, patches, o); err != nil || proto.Patched(reply) {
			return out, err
		}
		if k.node.Clock.Now() >= call.deadline {
			return kind.Outcome{}, call.failure()
		}
	}
}

func (k *Keyspace) errNoKeyspace(key string) error {
	var owner string
	if l := k.node.Route(slot.RangeOf(key)); l != nil {
		owner = l.Member.Name
	}
	return fmt.Errorf("%w (member %q has declared no keyspace, and so serves no collection of over %d MiB)", proto.ErrUpgrading, owner, proto.MaxProxied>>20)
}
