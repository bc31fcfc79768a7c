package worker

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/pubsub"
)

// bus is a library that carries messages.
type bus interface {
	// subscribe has hear called with each message, by one goroutine. A loss is an empty one.
	subscribe(ctx context.Context, topics []string, hear func(message string)) (publish func(topic, message string) error, err error)
}

func (b *shoalBackend) subscribe(ctx context.Context, topics []string, hear func(string)) (func(topic, message string) error, error) {
	bus, err := pubsub.New[string](b.node, "bench")
	if err != nil {
		return nil, err
	}
	messages, err := bus.Subscribe(ctx, topics...)
	if err != nil {
		return nil, err
	}
	go func() {
		for m := range messages {
			hear(m.Value)
		}
	}()
	return func(topic, message string) error { return bus.Publish(ctx, topic, message) }, nil
}

// subscribe uses hooks, which run on the connection's reader, and so are rueidis's fastest way to listen.
func (b *rueidisBackend) subscribe(ctx context.Context, topics []string, hear func(string)) (func(topic, message string) error, error) {
	c := b.client
	listener, _ := c.Dedicate() // it lasts as long as the process
	listener.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) { hear(m.Message) }})
	return func(topic, message string) error {
		return c.Do(ctx, c.B().Publish().Channel(topic).Message(message).Build()).Error()
	}, listener.Do(ctx, listener.B().Subscribe().Channel(topics...).Build()).Error()
}

// Heard is what a process's subscriber was given in a round.
type Heard struct {
	Messages uint64
	Delay    load.Histogram // from when each fell due, in an open loop
	Last     time.Time      // when the count was first seen to be complete
}

// audience is a process's subscriber. A message starts with the time at which it fell due, or with zeros.
type audience struct {
	size int

	mu    sync.Mutex
	heard Heard
	wrong int
}

const stampSize = 8

func listen(ctx context.Context, b bus, d *load.Data) (*audience, load.Calls, error) {
	a, topics, unstamped := &audience{size: d.ValueSize}, make([]string, d.Keys), make([]string, d.Keys)
	for i := range topics {
		topics[i], unstamped[i] = d.Key(i), string(make([]byte, stampSize))+d.Value(i)[stampSize:]
	}
	publish, err := b.subscribe(ctx, topics, a.hear)
	return a, load.Calls{
		Read: func(i int) error { return publish(topics[i], unstamped[i]) },
		Due: func(i int, due time.Time) error {
			var stamp [stampSize]byte
			binary.LittleEndian.PutUint64(stamp[:], uint64(due.UnixNano()))
			return publish(topics[i], string(stamp[:])+unstamped[i][stampSize:])
		},
	}, err
}

func (a *audience) hear(message string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(message) != a.size {
		a.wrong++
		return
	}
	a.heard.Messages++
	if due := int64(binary.LittleEndian.Uint64([]byte(message[:stampSize]))); due != 0 {
		a.heard.Delay.Add(time.Duration(time.Now().UnixNano() - due))
	}
}

// Hear waits until the subscriber has had the messages of a round, and no others.
func (w *Worker) Hear(published uint64, heard *Heard) error {
	a := w.audience
	return child.Await(context.Background(), "every message", func() (bool, error) {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.wrong > 0 || a.heard.Messages > published {
			return false, fmt.Errorf("%d of %d messages came, and %d gaps or wrong ones", a.heard.Messages, published, a.wrong)
		}
		if a.heard.Messages < published {
			return false, nil
		}
		*heard, a.heard = a.heard, Heard{}
		heard.Last = time.Now()
		return true, nil
	})
}
