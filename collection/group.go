package collection

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// Group shares a stream's entries among consumers. Each entry goes to one of them,
// and is pending until it is acknowledged. If that consumer dies, another claims it.
//
// A group is part of its stream's key, and goes when that is deleted, expires or is
// evicted. Reading from a group that does not exist is [shoal.ErrNotFound].
type Group[V any] struct {
	stream Stream[V]
	name   string
}

// Delivery is an entry that a consumer has not acknowledged.
type Delivery struct {
	ID       ID
	Consumer string
	Idle     time.Duration // since it was last delivered
	Count    int           // how often it has been delivered
}

// Group returns a handle on one of the stream's groups, which need not exist.
func (s Stream[V]) Group(name string) Group[V] { return Group[V]{s, name} }

func (g Group[V]) request(op datatype.Op) datatype.Builder { return datatype.New(op).Text(g.name) }

// Create makes the group, and the stream if need be. The group will deliver the
// entries after an ID: all of them for the zero ID. A group that exists is left as it
// is, so every consumer may call Create as it starts.
func (g Group[V]) Create(ctx context.Context, after ID) error {
	err := g.stream.do(ctx, g.request(datatype.GroupCreate).Bool(true).ID(datatype.ID(after)).Nil()).err()
	if errors.Is(err, errGroupExists) {
		return nil
	}
	return err
}

// Delete removes the group, or returns [shoal.ErrNotFound] if there is no stream.
func (g Group[V]) Delete(ctx context.Context) error {
	return g.stream.do(ctx, g.request(datatype.GroupDestroy)).err()
}

func (g Group[V]) reading(consumer string, limit int) datatype.Builder {
	return g.request(datatype.GroupRead).Text(consumer).Bool(false).Int(orAll(limit))
}

// Read gives a consumer up to limit entries that the group has not yet delivered. It
// waits for one until ctx ends; [shoal.Config.Timeout] does not apply.
func (g Group[V]) Read(ctx context.Context, consumer string, limit int) ([]Entry[V], error) {
	r := g.stream.do(ctx, g.reading(consumer, limit).Nil().With(kind.FlagWaits))
	es := entries[V]{values: g.stream.values}
	es.readOne(&r)
	return es.result(&r)
}

// Reread gives a consumer the first limit of its own pending entries again, as after
// a restart. It acknowledges those that are no longer in the stream.
func (g Group[V]) Reread(ctx context.Context, consumer string, limit int) ([]Entry[V], error) {
	for {
		r := g.stream.do(ctx, g.reading(consumer, limit).ID(datatype.ID{}))
		es := entries[V]{values: g.stream.values}
		if es.readOne(&r); len(es.deleted) > 0 {
			if _, err := g.Ack(ctx, es.deleted...); err != nil {
				return nil, err
			}
		}
		if len(es.all) > 0 || len(es.deleted) == 0 {
			return es.result(&r)
		}
	}
}

// Ack marks entries as done, and returns how many of them were pending.
func (g Group[V]) Ack(ctx context.Context, ids ...ID) (int, error) {
	return g.stream.do(ctx, withIDs(g.request(datatype.GroupAck), ids)).int()
}

// Claim gives a consumer up to limit of the oldest entries that have been pending, with
// any consumer, for at least minIdle since their last delivery. It returns none only if
// there are none. It does not wait, and drops entries that are no longer in the stream.
func (g Group[V]) Claim(ctx context.Context, consumer string, minIdle time.Duration, limit int) ([]Entry[V], error) {
	es := entries[V]{values: g.stream.values}
	for from := (datatype.ID{}); ; {
		r := g.stream.do(ctx, g.request(datatype.GroupAutoClaim).Text(consumer).Int64(minIdle.Milliseconds()).Bool(false).ID(from).Int(orAll(limit)))
		r.Array()
		es.read(&r)
		for range r.Array() {
			r.ID()
		}
		if from = r.ID(); from == (datatype.ID{}) || len(es.all) > 0 {
			return es.result(&r)
		}
	}
}

// Pending describes the first limit entries that have not been acknowledged.
func (g Group[V]) Pending(ctx context.Context, limit int) ([]Delivery, error) {
	b := g.request(datatype.GroupPending).Nil().Int(0).ID(datatype.ID{}).ID(datatype.MaxID()).Int(orAll(limit))
	return array(g.stream.do(ctx, b), 1, func(r *reply) Delivery {
		r.Array()
		return Delivery{ID(r.ID()), r.Text(), time.Duration(r.Int64()) * time.Millisecond, r.Int()}
	})
}

// Backlog returns how many entries the group has yet to deliver, and how many are pending.
func (g Group[V]) Backlog(ctx context.Context) (unread, pending int, err error) {
	r := g.stream.do(ctx, datatype.New(datatype.GroupList))
	for range r.Array() {
		r.Array()
		name, _, pending, _ := r.Text(), r.Int(), r.Int(), r.ID()
		for range 2 { // Redis's estimates
			if !r.Nil() {
				r.Int()
			}
		}
		if unread := r.Int(); name == g.name && r.err() == nil {
			return unread, pending, nil
		}
	}
	r.fail(translate(datatype.ErrNoGroup))
	return 0, 0, r.err()
}

// RemoveConsumer forgets a consumer, and returns how many entries it had pending.
// Those are never delivered again, so claim them first.
func (g Group[V]) RemoveConsumer(ctx context.Context, consumer string) (int, error) {
	return g.stream.do(ctx, g.request(datatype.GroupRemoveConsumer).Text(consumer)).int()
}
