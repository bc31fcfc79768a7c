package compat_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/pubsub"
)

func TestMessagesWaitForTheUpgradeAndASlotOnAReleasedNodeIsAGap(t *testing.T) {
	ctx, l := rig.Context(t), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	bus, err := pubsub.New[int](l.Node, "bus")
	require.NoError(t, err)
	messages, err := bus.SubscribePattern(ctx, "*")
	require.NoError(t, err)
	events, err := l.counters.Watch(ctx, "")
	require.NoError(t, err)

	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	key := l.keyOn(old.name)
	require.Equal(t, shoal.Event{Kind: shoal.EventGap}, <-events)
	require.True(t, (<-messages).Gap)
	_, subscribeErr := bus.Subscribe(ctx, key)
	_, watchErr := l.counters.Watch(ctx, "")
	for _, err := range []error{subscribeErr, watchErr, bus.Publish(ctx, key, 1), bus.Publish(ctx, l.keyOn(l.Name()), 1)} {
		require.ErrorIs(t, err, shoal.ErrUpgrading)
		require.ErrorContains(t, err, old.name)
	}

	old.do(request{Op: "shutdown"})
	await(t, "it has left", func() bool { return len(l.Members()) == 1 })
	require.NoError(t, bus.Publish(ctx, key, 2))
	require.NoError(t, l.counters.Set(ctx, key, 2))
	m, e := <-messages, <-events
	require.True(t, m.Gap && e.Kind == shoal.EventGap, "the slot's return ends the loss, so it is a gap too")
	for m.Gap {
		m = <-messages
	}
	for e.Kind == shoal.EventGap {
		e = <-events
	}
	require.Equal(t, pubsub.Message[int]{Topic: key, Value: 2}, m)
	require.Equal(t, shoal.Event{Kind: shoal.EventSet, Key: key}, e)
}
