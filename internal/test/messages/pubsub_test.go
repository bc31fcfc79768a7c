package messages_test

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/pubsub"
)

type message = pubsub.Message[int]

func TestSubscribersGetWhatMatchesOnceFromTheMomentTheySubscribe(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		publish(c, 1, "news.a", -1)
		topics, pattern := subscribe[int](c, 0, "news.a", "sport", "news.a"), subscribePattern[int](c, 2, "news.[^c]")
		other, err := pubsub.New[int](c.Node(1), "another bus")
		require.NoError(t, err)
		require.NoError(t, other.Publish(t.Context(), "news.a", -2))
		for i, topic := range []string{"news.a", "news.b", "news.c", "sport"} {
			publish(c, i%3, topic, i+1)
		}
		require.ElementsMatch(t, []message{{Topic: "news.a", Value: 1}, {Topic: "sport", Value: 4}}, topics.take())
		require.ElementsMatch(t, []message{{Topic: "news.a", Value: 1}, {Topic: "news.b", Value: 2}}, pattern.take())
	})
}

func TestNoMessageIsLostOrReorderedThroughJoinsAndShutdowns(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		// What node 2 has yet to send to node 0 is overtaken by its successors' messages.
		c.Net.Delay(c.Host(2), c.Host(0), 30*time.Millisecond)
		var topics []string
		for i := range 8 {
			topics = append(topics, c.KeyOn(i%3, fmt.Sprint("topic", i, "-")))
		}
		tapes := []*tape[message]{subscribe[int](c, 0, topics...), subscribePattern[int](c, 0, "topic*"), subscribe[int](c, 1, topics...)}
		var stops []func() int
		for _, topic := range topics {
			b := bus[int](c, 1)
			stops = append(stops, repeat(t, func(ctx context.Context, n int) error { return b.Publish(ctx, topic, n) }))
		}
		joined := c.Join()
		late := subscribePattern[int](c, joined, "*")
		c.Join()
		c.Settle()
		c.Leave(2)
		c.Leave(joined + 1)
		c.Settle()
		var counts []int
		for _, stop := range stops {
			counts = append(counts, stop())
		}
		pass(3 * failAfter) // in which no gap may come either
		for _, tp := range tapes {
			got := tp.take()
			for i, topic := range topics {
				require.Equal(t, upTo(counts[i]), values(got, topic))
			}
		}
		got := late.take()
		for i, topic := range topics {
			seen := values(got, topic)
			require.NotEmpty(t, seen)
			require.Equal(t, upTo(counts[i])[counts[i]-len(seen):], seen)
		}
	})
}

func TestResetLinksCostNoMessageAndRepeatNone(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		// Those on node 1 share their requests, and the one on node 2 does not.
		tp, stops := subscribePattern[int](c, 2, "*"), map[string]func() int{}
		for i := range 4 {
			topic, b := c.KeyOn(0, fmt.Sprint("topic", i, "-")), bus[int](c, 1+i/3)
			stops[topic] = repeat(t, func(ctx context.Context, n int) error { return b.Publish(ctx, topic, n) })
		}
		for i := range 12 {
			pass(200*time.Millisecond + time.Duration(i)*370*time.Microsecond)
			c.Net.Reset(c.Host(0), c.Host(1+i%2))
		}
		sent := map[string]int{}
		for topic, stop := range stops {
			sent[topic] = stop()
		}
		pass(failAfter)
		got := tp.take()
		for topic, n := range sent {
			require.Equal(t, upTo(n), values(got, topic))
		}
	})
}

func TestPublishThatGivesUpSaysWhetherItMayHaveBeenSent(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		topic, b := c.KeyOn(0, "topic"), bus[int](c, 1)
		tp := subscribe[int](c, 0, topic)
		c.Net.Delay(c.Host(1), c.Host(0), 20*time.Millisecond)
		var wg sync.WaitGroup
		// The first goes alone and the second in a bundle, behind which the third waits.
		for i, want := range []error{shoal.ErrUnknownOutcome, shoal.ErrUnknownOutcome, shoal.ErrUnavailable} {
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
				defer cancel()
				assert.ErrorIs(t, b.Publish(ctx, topic, i+1), want)
			})
			pass(time.Millisecond)
		}
		publish(c, 1, topic, 4)
		wg.Wait()
		require.Equal(t, []int{1, 2, 4}, values(tp.take(), topic))
	})
}

func TestPublishThatMayHaveReachedADeadOwnerIsNotSentAgain(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		topic := c.KeyOn(0, "topic")
		tp := subscribe[int](c, 2, topic)
		c.Net.Delay(c.Host(0), c.Host(1), 100*time.Millisecond)
		result := make(chan error)
		go func() { result <- bus[int](c, 1).Publish(t.Context(), topic, 1) }()
		pass(50 * time.Millisecond)
		c.Crash(0)
		require.ErrorIs(t, <-result, shoal.ErrUnknownOutcome)
		c.Settle()
		got := tp.take()
		require.Equal(t, message{Topic: topic, Value: 1}, got[0])
		requireGapsThen(t, got[1:])
	})
}

func TestEveryLossIsAnnouncedAndTheSubscriptionMends(t *testing.T) {
	for name, fault := range map[string]func(c *cluster, topic string){
		"the owner crashes with a message": func(c *cluster, topic string) {
			c.Net.Cut(c.Host(0), c.Host(2))
			publish(c, 1, topic, 1)
			c.Crash(0)
		},
		"the subscriber is cut off": func(c *cluster, topic string) {
			c.Partition([]int{0, 1}, []int{2})
			pass(2 * failAfter)
			publish(c, 1, topic, 1)
			c.Net.Heal()
		},
		"the subscriber is paused": func(c *cluster, topic string) {
			c.Pause(2)
			pass(2 * failAfter)
			publish(c, 1, topic, 1)
			c.Resume(2)
		},
		"the topic finds a second owner": func(c *cluster, topic string) {
			c.Partition([]int{0, 2}, []int{1})
			pass(2 * failAfter)
			publish(c, 1, topic, 1)
			c.Net.Heal()
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, func(t *testing.T, c *cluster) {
				topic := c.KeyOn(0, "topic")
				tapes := []*tape[message]{subscribe[int](c, 2, topic), subscribePattern[int](c, 2, "*")}
				fault(c, topic)
				for _, tp := range tapes {
					tp.mu.Lock()
					tp.got = nil // a gap that came before the loss does not announce it
					tp.mu.Unlock()
				}
				pass(2 * failAfter)
				c.Settle()
				for _, tp := range tapes {
					requireGapsThen(t, tp.take())
				}
				publish(c, 1, topic, 2)
				pass(2 * failAfter)
				for _, tp := range tapes {
					require.Equal(t, []message{{Topic: topic, Value: 2}}, tp.take())
				}
			})
		})
	}
}

func heapInUse() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestSubscriberThatReadsNothingIsBoundedAndHoldsNobodyBack(t *testing.T) {
	rig.Bulky(t)
	run(t, 1, func(t *testing.T, c *cluster) {
		for _, size := range []int{2 << 10, 2 << 20} {
			ctx, cancel := context.WithCancel(t.Context())
			b, count, padding := bus[string](c, 0), 160<<20/size, strings.Repeat("x", size)
			stalled, err := b.Subscribe(ctx, "topic")
			require.NoError(t, err)
			reading, err := b.Subscribe(ctx, "topic")
			require.NoError(t, err)
			before, start := heapInUse(), time.Now()
			for n := range count {
				require.NoError(t, b.Publish(ctx, "topic", fmt.Sprint(n, padding)))
				require.False(t, (<-reading).Gap)
			}
			require.Less(t, time.Since(start), time.Duration(count)*time.Millisecond/4+100*time.Millisecond)
			require.Less(t, heapInUse()-before, int64(32<<20))

			next, gaps := 0, 0
			for announced := false; next < count; {
				m := <-stalled
				if m.Gap {
					announced, gaps = true, gaps+1
					continue
				}
				var n int
				_, _ = fmt.Sscanf(m.Value[:10], "%d", &n)
				require.True(t, n == next || n > next && announced, "%d came in place of %d", n, next)
				next, announced = n+1, false
			}
			require.Equal(t, 1, gaps)
			cancel()
		}
	})
}

func TestFloodOverASlowLinkSlowsPublishersAndLosesNothing(t *testing.T) {
	rig.Bulky(t)
	run(t, 2, func(t *testing.T, c *cluster) {
		const count = 3000
		topic, b := c.KeyOn(0, "topic"), bus[[]byte](c, 0)
		ch, err := bus[[]byte](c, 1).Subscribe(t.Context(), topic)
		require.NoError(t, err)
		c.Net.Throttle(c.Host(0), c.Host(1), 10<<20)
		var wg sync.WaitGroup
		wg.Go(func() {
			for range count {
				assert.NoError(t, b.Publish(t.Context(), topic, make([]byte, 10<<10)))
			}
		})
		cache, key := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{DisableNear: true}), c.KeyOn(0, "key")
		wg.Go(func() {
			for n := range 20 {
				pass(100 * time.Millisecond)
				start := time.Now()
				assert.NoError(t, cache(1).Set(t.Context(), key, n))
				assert.Less(t, time.Since(start), 50*time.Millisecond)
			}
		})
		for range count {
			require.False(t, (<-ch).Gap)
		}
		wg.Wait()
	})
}

func TestSilentNodeHoldsNoPublisherBackAndGetsAGap(t *testing.T) {
	rig.Bulky(t)
	run(t, 3, func(t *testing.T, c *cluster) {
		topic := c.KeyOn(0, "topic")
		tp := subscribe[string](c, 1, topic)
		c.Pause(1)
		start, large := time.Now(), strings.Repeat("x", 1<<20)
		for range 24 {
			publish(c, 0, topic, large)
		}
		require.Less(t, time.Since(start), failAfter/2)
		c.Resume(1)
		publish(c, 0, topic, "last")
		pass(failAfter)
		got := tp.take()
		require.Equal(t, "last", got[len(got)-1].Value)
		require.Less(t, len(got), 24)
		require.Contains(t, got, pubsub.Message[string]{Gap: true})
	})
}

func TestMessageCrossesTheNetworkOnceForEachSubscribedNode(t *testing.T) {
	run(t, 4, func(t *testing.T, c *cluster) {
		const size = 1 << 20
		topic := c.KeyOn(0, "topic")
		tapes := []*tape[pubsub.Message[string]]{subscribe[string](c, 2, topic), subscribe[string](c, 2, topic), subscribePattern[string](c, 2, "t*")}
		ctx, cancel := context.WithCancel(t.Context())
		_, err := bus[string](c, 3).Subscribe(ctx, topic)
		require.NoError(t, err)
		cancel()
		pass(time.Second)
		sent := func() (sum uint64) {
			for _, n := range c.Nodes() {
				sum += n.Stats().Network.SentBytes
			}
			return sum
		}
		before := sent()
		publish(c, 1, topic, strings.Repeat("x", size))
		for _, tp := range tapes {
			require.Len(t, tp.take(), 1)
		}
		require.InDelta(t, 2*size, sent()-before, size/10)
	})
}

func TestUndecodableMessageIsAGapForThatSubscriberAlone(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		numbers, texts := subscribe[int](c, 0, "topic"), subscribe[string](c, 0, "topic")
		publish(c, 1, "topic", "not a number")
		publish(c, 1, "topic", 7)
		require.Equal(t, []message{{Topic: "topic", Gap: true}, {Topic: "topic", Value: 7}}, numbers.take())
		got := texts.take()
		require.Len(t, got, 2)
		require.Equal(t, pubsub.Message[string]{Topic: "topic", Value: "not a number"}, got[0])
	})
}

func TestLargestMessageArrivesAndInputPastALimitIsRefused(t *testing.T) {
	rig.Bulky(t)
	run(t, 2, func(t *testing.T, c *cluster) {
		b, topic, long := bus[[]byte](c, 1), c.KeyOn(0, "topic"), strings.Repeat("k", 1<<16)
		ch, err := b.Subscribe(t.Context(), topic)
		require.NoError(t, err)
		large := make([]byte, 32<<20+1)
		require.ErrorIs(t, b.Publish(t.Context(), topic, large), shoal.ErrTooLarge)
		require.NoError(t, b.Publish(t.Context(), topic, large[1:]))
		require.Equal(t, 32<<20, len((<-ch).Value))

		require.ErrorIs(t, b.Publish(t.Context(), long, nil), shoal.ErrTooLarge)
		_, err = b.Subscribe(t.Context(), long)
		require.ErrorIs(t, err, shoal.ErrTooLarge)
		_, err = b.SubscribePattern(t.Context(), long[:1025])
		require.ErrorIs(t, err, shoal.ErrTooLarge)
		_, err = b.Subscribe(t.Context())
		require.ErrorContains(t, err, "no topic")
		_, err = pubsub.New[func()](c.Node(0), "bus")
		require.Error(t, err)
		_, err = pubsub.New[int](c.Node(0), "")
		require.ErrorContains(t, err, "name")
		_, err = pubsub.New[int](nil, "bus")
		require.ErrorContains(t, err, "needs a node")
	})
}

func TestChannelClosesWithItsContextOrItsNode(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		b, everywhere := bus[string](c, 0), addon.Engine(c.Node(1)).Messages()
		topic := proto.Key{Cache: proto.CacheIDOf("bus"), Name: "topic"}
		ctx, cancel := context.WithCancel(t.Context())
		first, err := b.Subscribe(ctx, topic.Name)
		require.NoError(t, err)
		second, err := b.SubscribePattern(t.Context(), "t*")
		require.NoError(t, err)
		pass(time.Second)
		require.Equal(t, 1, everywhere.Broker().Subscriptions(proto.Filter{Space: topic.Cache, Text: topic.Name}))

		cancel()
		_, open := <-first
		require.False(t, open)
		pass(time.Second)
		require.Empty(t, everywhere.Broker().Filters(topic.Cache, proto.TopicFilter))
		require.Equal(t, []string{"t*"}, everywhere.Broker().Filters(topic.Cache, proto.PatternFilter))
		count, err := everywhere.Publish(t.Context(), topic, "raw")
		require.NoError(t, err)
		require.Equal(t, 1, count)
		require.Equal(t, "raw", (<-second).Value)

		c.Leave(0)
		_, open = <-second
		require.False(t, open)
		require.ErrorIs(t, b.Publish(t.Context(), "topic", ""), shoal.ErrClosed)
		_, err = b.Subscribe(t.Context(), "topic")
		require.ErrorIs(t, err, shoal.ErrClosed)
		pass(time.Second)
		require.Empty(t, everywhere.Broker().Filters(topic.Cache, proto.PatternFilter))
	})
}

func TestSubscribeWaitsOnlyForItsTopicsOwners(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		well, paused := c.KeyOn(0, "topic"), c.KeyOn(2, "topic")
		c.Pause(2)
		start := time.Now()
		subscribe[int](c, 1, well)
		require.Less(t, time.Since(start), 50*time.Millisecond)

		tp := subscribe[int](c, 1, paused)
		publish(c, 0, paused, 1)
		require.Contains(t, tp.take(), message{Topic: paused, Value: 1})
	})
}
