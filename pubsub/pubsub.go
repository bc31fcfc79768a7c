// Package pubsub sends messages between the nodes of a cluster.
//
// While nothing fails, and through joins and Shutdowns, each subscriber gets each
// message once, in the order in which each publisher sent them to each topic. Messages
// are not stored. After a crash or a partition, or if a subscriber falls 16 MiB behind,
// it gets a [Message] with Gap set in place of what was lost, and goes on. No
// message comes twice or out of order, whatever fails.
package pubsub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unsafe"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
)

// Bus is a set of topics whose messages have one type. A topic is any string of up
// to 65,535 bytes. A Bus is safe for concurrent use.
type Bus[V any] struct {
	node     *engine.Engine
	name     string
	messages engine.Messages
	id       proto.CacheID
	codec    *codec.Codec[V]
	decimals *codec.Decimals // set if V is an integer
	advice   *engine.Advice
}

// Message is a value that was published, or a gap.
type Message[V any] struct {
	// Topic is empty in a gap, unless that stands for one message which could not be decoded.
	Topic string
	Value V
	// Gap says that there is no value, and that messages may be missing here.
	Gap bool
}

// New returns the named bus, before or after n has started. Buses with one name
// share their topics. Values are encoded as in a cache, except that integers travel as
// decimal text, for Redis's clients. A V that could not be restored is refused.
func New[V any](n *shoal.Node, name string) (*Bus[V], error) {
	if n == nil || addon.Engine(n) == nil {
		return nil, errors.New("pubsub: a bus needs a node; make one with shoal.New")
	}
	if name == "" || len(name) > addon.MaxName {
		return nil, fmt.Errorf("pubsub: a bus's name has %d bytes; use 1 to %d", len(name), addon.MaxName)
	}
	c, err := codec.For[V](nil)
	if err != nil {
		return nil, fmt.Errorf("bus %q: %w", name, err)
	}
	e, name := addon.Engine(n), strings.Clone(name)
	b := &Bus[V]{node: e, name: name, messages: e.Messages(), id: proto.CacheIDOf(name), codec: c, advice: e.NewAdvice("bus", name)}
	if b.messages.Broker().NoteBus(b.id); c.Form() == codec.Integer {
		b.decimals = new(codec.NewDecimals())
	}
	if fields := c.Unexported(); len(fields) > 0 {
		b.advice.Warn("pubsub: unexported fields are not sent, and arrive zero; export them, or tag them `msgpack:\"-\"` if that is meant", "fields", fields)
	}
	return b, nil
}

// Publish sends v to topic's subscribers, and returns once the topic's owner has
// queued it for them. A value of over 32 MiB is [shoal.ErrTooLarge]. If the owner fails
// during the call, the error is [shoal.ErrUnknownOutcome].
func (b *Bus[V]) Publish(ctx context.Context, topic string, v V) (err error) {
	if b.node.Observed() {
		defer b.node.Begin(&ctx, observe.Call{Op: "Publish", Target: b.name}, topic, 1).End(&err)
	}
	payload, err := b.borrow(v)
	if err == nil {
		_, err = b.messages.Publish(ctx, proto.Key{Cache: b.id, Name: topic}, payload)
	}
	return err
}

// borrow returns v's encoding to a caller who is done with it before v can change.
func (b *Bus[V]) borrow(v V) (string, error) {
	switch b.codec.Kind() {
	case codec.String:
		return *(*string)(unsafe.Pointer(&v)), nil
	case codec.Bytes:
		return proto.View(*(*[]byte)(unsafe.Pointer(&v))), nil
	}
	encoded, err := b.codec.Append(nil, v)
	if b.decimals != nil && err == nil {
		return b.decimals.Text(proto.View(encoded)), nil
	}
	return proto.View(encoded), err
}

// Subscribe gives the messages of the topics, from the moment that it returns. The
// channel is closed when ctx ends or the node stops. [shoal.Config.Timeout] bounds the call.
func (b *Bus[V]) Subscribe(ctx context.Context, topics ...string) (<-chan Message[V], error) {
	if len(topics) == 0 {
		return nil, errors.New(`pubsub: Subscribe was given no topic; name some, or use SubscribePattern with "*"`)
	}
	return b.listen(ctx, proto.TopicFilter, slices.Compact(slices.Sorted(slices.Values(topics)))...)
}

// SubscribePattern is [Bus.Subscribe] for the topics that match a glob of up to 1,024
// bytes. As in Redis, * is any run of bytes, ? is one, [a-c] and [^a-c] are sets, and
// \ quotes what follows it.
func (b *Bus[V]) SubscribePattern(ctx context.Context, glob string) (<-chan Message[V], error) {
	return b.listen(ctx, proto.PatternFilter, glob)
}

func (b *Bus[V]) listen(ctx context.Context, kind proto.FilterKind, texts ...string) (_ <-chan Message[V], err error) {
	if b.node.Observed() {
		defer b.node.Begin(&ctx, observe.Call{Op: "Subscribe", Target: b.name, Kind: observe.Cluster}, texts[0], len(texts)).End(&err)
	}
	filters := make([]proto.Filter, len(texts))
	for i, text := range texts {
		filters[i] = proto.Filter{Space: b.id, Kind: kind, Text: strings.Clone(text)}
	}
	return engine.Listen(ctx, b.messages, filters, b.decode)
}

func (b *Bus[V]) value(payload string) (v V, err error) {
	if b.decimals != nil {
		var ok bool
		if payload, ok = b.decimals.Stored(payload); !ok {
			return v, errors.New("it is no integer in decimal")
		}
	}
	return b.codec.Decode(payload)
}

func (b *Bus[V]) decode(m *messaging.Message) Message[V] {
	if m.Gap() {
		return Message[V]{Gap: true}
	}
	v, err := b.value(m.Payload)
	if err != nil && b.advice.First("undecodable") {
		b.advice.Warn("pubsub: a message is not of this bus's type, so its subscriber gets a gap; give each type its own bus", "error", err)
	}
	return Message[V]{Topic: m.Name, Value: v, Gap: err != nil}
}
