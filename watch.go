package shoal

import (
	"context"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
)

// Event is one thing that happened to a key.
type Event struct {
	Kind EventKind
	// Key is empty in a gap.
	Key string
}

// EventKind says what happened.
type EventKind int

const (
	// EventSet is any write that stores a value, a loader's included. A new TTL alone is none.
	EventSet EventKind = iota + 1
	// EventDelete is a removal that a caller asked for, by key, prefix or tag.
	EventDelete
	// EventExpire comes within a second of the end of the key's TTL, and of its
	// [CacheConfig.StaleFor] if it has one.
	EventExpire
	// EventEvict is a removal to make room.
	EventEvict
	// EventGap says that events may be missing here, for any of the watched keys.
	EventGap
)

// String returns "set", "delete", "expire", "evict" or "gap".
func (k EventKind) String() string {
	if k < EventSet || k > EventGap {
		return "EventKind(" + strconv.Itoa(int(k)) + ")"
	}
	return [...]string{"set", "delete", "expire", "evict", "gap"}[k-EventSet]
}

// Watch reports what happens to the keys with the given prefix, anywhere in the
// cluster, from the moment that it returns. Each event comes once, in its key's order.
// After a crash or a partition, or if the reader falls 16 MiB behind, an [EventGap]
// comes in place of what was lost. No write waits for a watcher.
//
// The channel is closed when ctx ends or the node stops. [Config.Timeout] bounds the call.
func (c *Cache[V]) Watch(ctx context.Context, prefix string) (_ <-chan Event, err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveAll(&ctx, "Watch", prefix).End(&err)
	}
	filter := proto.Filter{Space: c.raw.Local.ID, Kind: proto.PrefixFilter, Text: strings.Clone(prefix)}
	return engine.Listen(ctx, c.raw.Messages(), []proto.Filter{filter}, eventOf)
}

func eventOf(m *messaging.Message) Event {
	if m.Gap() {
		return Event{Kind: EventGap}
	}
	return Event{Kind: EventSet + EventKind(m.Kind-proto.KeySet), Key: m.Name}
}
