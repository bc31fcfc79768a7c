package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// Keyspace is a cache of collections, as this node's callers use it.
type Keyspace struct {
	*Cache
	owner *collections
	proxy *collections
}

// Keyspace lets c hold collections, on which apply carries out requests.
func (e *Engine) Keyspace(c *Cache, apply kind.Func) *Keyspace {
	return &Keyspace{Cache: c, owner: e.collections(proto.CollectFunction, apply), proxy: e.collections(proto.ProxyFunction, proto.Proxy)}
}

func (k *Keyspace) check(keys []string, r kind.Request) error {
	if len(r) > kind.MaxRequest {
		return fmt.Errorf("%w (one call may carry %d MiB; send the elements in several)", proto.ErrTooLarge, kind.MaxRequest>>20)
	}
	if err := proto.CheckCallKeys(keys); err != nil {
		return err
	}
	return k.node.Require(proto.Wire2, "collections")
}

func (k *Keyspace) request(keys []string, r kind.Request) shard.Request {
	q := shard.Request{Request: r, Cache: k.Local, Keys: keys, Apply: k.owner.apply}
	if k.renewals != nil {
		q.Slide = k.renewals.TTL
	}
	return q
}

// In runs a request inside a function. o.TTL is that of a collection that it creates.
func (k *Keyspace) In(tx *shard.Tx, keys []string, r kind.Request, o proto.Options) (string, error) {
	if err := k.check(keys, r); err != nil {
		return "", err
	}
	return tx.Collect(new(k.request(keys, r)), &o, nil)
}

func (k *Keyspace) onOwner(ctx context.Context, keys []string, r kind.Request, o proto.Options) (string, error) {
	if err := k.check(keys, r); err != nil {
		return "", err
	}
	q := k.request(keys, r)
	if k.node.Owns(slot.RangeOf(keys[0])) && k.run.running() == nil && ctx.Err() == nil {
		if reply, ok := k.node.TryCollect(&q, &o, &proto.Delivery{}); ok {
			return reply, nil
		}
	}
	switch {
	case r.Waits():
		return k.wait(ctx, q, o)
	case r.Writes():
		return k.write(ctx, &q, o)
	}
	return k.read(ctx, &q)
}

func errNothingTaken(ctx context.Context) error {
	return fmt.Errorf("shoal: the wait ended with nothing taken: %w", ctx.Err())
}

func (k *Keyspace) encode(q *shard.Request, waited time.Duration) string {
	return proto.Collect{Cache: k.Local.ID, Waited: waited, Slide: q.Slide, Request: q.Request}.Encode()
}

func (k *Keyspace) read(ctx context.Context, q *shard.Request) (string, error) {
	id := slot.RangeOf(q.Keys[0])
	if k.node.Owns(id) && k.run.running() == nil && ctx.Err() == nil {
		if reply, ok := k.node.Inspect(q); ok {
			return reply, nil
		}
	}
	call := k.begin(ctx)
	defer call.end(meter.OpGet, k.Local.Name, q.Keys[0])
	for {
		l, err := call.reach(id, need{lane: admission.Reads, bytes: len(q.Request) + k.replySize(0)})
		if err != nil {
			return "", err
		}
		if l == nil {
			if reply, ok := k.node.Inspect(q); ok {
				return reply, nil
			}
		} else if st, reply := k.owner.fn.callThere(&call, l, q.Keys, k.encode(q, 0), proto.Options{}, &proto.Delivery{}); st != proto.Retry {
			k.stored.Note(len(reply))
			return reply, st.Err()
		}
		if err := call.pause(); err != nil {
			return "", err
		}
	}
}

func (k *Keyspace) write(ctx context.Context, q *shard.Request, o proto.Options) (string, error) {
	call := k.begin(ctx)
	defer call.end(meter.OpUpdate, k.Local.Name, q.Keys[0])
	return k.owner.fn.deliver(&call, q.Keys, k.encode(q, 0), o)
}

// wait runs a request until it finds something, through any change of owner.
func (k *Keyspace) wait(ctx context.Context, q shard.Request, o proto.Options) (string, error) {
	q.Keys = slices.Clone(q.Keys)
	for i, key := range q.Keys {
		q.Keys[i] = strings.Clone(key)
	}
	for began := k.node.Clock.Now(); ; {
		call, d := k.begin(ctx), proto.Call{Keys: q.Keys, Options: o}
		call.exempt, call.deadline = true, clock.Never
		var reply string
		st, err := call.deliver(slot.RangeOf(q.Keys[0]), &d.Delivery, delivering{identified: true, replicas: o.Replicas}, func(l *shard.Link) (st proto.Status) {
			waited := k.node.Clock.Now().Sub(began)
			if l == nil {
				w := k.node.NewWaiter(waited)
				st, reply = k.owner.await(ctx, &w, &q, &d, k.encode(&q, waited), nil)
			} else {
				st, reply = k.pollThere(&call, l, &d, k.encode(&q, waited))
			}
			return st
		})
		switch {
		case st == proto.Failed:
			return "", k.owner.fn.errs.Decode(reply)
		case err == nil && reply != "":
			return reply, nil
		case errors.Is(err, proto.ErrUnknownOutcome) && q.Writes():
			return "", err
		case ctx.Err() != nil:
			return "", errNothingTaken(ctx)
		case errors.Is(err, proto.ErrNoQuorum), errors.Is(err, proto.ErrNoReplicas):
			k.run.Await(ctx, k.node.Within(k.node.Config.Tick()), nil)
		case err != nil && !errors.Is(err, proto.ErrUnknownOutcome):
			return "", err
		}
	}
}

// pollThere has another node wait for a request. If the caller gives up, or this node
// stops, it says so and still takes the reply, in which an element may be on its way.
func (k *Keyspace) pollThere(call *call, l *shard.Link, q *proto.Call, arg string) (proto.Status, string) {
	head, conn := *q, connOf(l)
	head.Function = proto.CollectFunction
	pending, err := conn.Start(call.ctx, clock.Never, proto.OpCall, head.AppendHead(nil), arg)
	if err != nil {
		return proto.Retry, ""
	}
	answered := make(chan struct{})
	defer close(answered)
	stop := func() { // again and again, as it may overtake a large request
		for conn.Notify(proto.OpStopWaiting, proto.AppendID(nil, head.ID)) == nil {
			if k.run.Await(context.Background(), k.node.Within(k.node.Config.Tick()), answered) || k.run.ctx.Err() != nil {
				return
			}
		}
	}
	defer context.AfterFunc(call.ctx, stop)()
	defer context.AfterFunc(k.run.leaving, stop)()
	resp, err := pending.Wait(context.Background())
	// Had the request been applied much earlier, its reply would have come. So a long wait
	// does not make it older than its receipt could be.
	q.Since = max(q.Since, l.Heard().Add(-2*k.node.Config.Timeout))
	return resultOf(resp, err, &q.Delivery)
}
