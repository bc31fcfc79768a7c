package dashboard

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/pubsub"
	"github.com/shoalcache/shoal/shoaltest"
	"github.com/shoalcache/shoal/stats"
)

// look opens the page on a node for the first time.
func look(t *testing.T, n *shoal.Node) report {
	return decode[report](t, get(Handler(n), "/?format=json"))
}

// whom lists those that an event of some kind befell.
func (r report) whom(kind stats.EventKind) (members []string) {
	for _, e := range r.Events {
		if e.Kind == kind {
			members = append(members, e.Member)
		}
	}
	slices.Sort(members)
	return members
}

func TestCrashesAndLostSlotsAreThereForWhoeverLooksLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 4)
		c.Shutdown(3)
		c.WaitSettled()
		r := look(t, c.Node(0))
		assert.Empty(t, slices.Concat(r.whom(stats.EventCrashed), r.whom(stats.EventSilent), r.whom(stats.EventLost)), "a start and a goodbye lose nothing")
		assert.Equal(t, []string{"node-0", "node-1", "node-2", "node-3"}, r.whom(stats.EventJoined), "each once, however many saw it")
		doomed := 0
		for _, run := range r.Slots {
			if run.Owner != "node-0" && !slices.Contains(run.Replicas, "node-0") {
				doomed += run.Last - run.First + 1
			}
		}
		c.Pause(1) // so that neither can hand anything on
		c.Crash(2)
		c.Crash(1)
		time.Sleep(5 * time.Minute)

		r = look(t, c.Node(0))
		assert.Equal(t, []string{"node-1", "node-2"}, r.whom(stats.EventCrashed))
		assert.Equal(t, []string{"node-3"}, r.whom(stats.EventLeft))
		i := slices.IndexFunc(r.Events, func(e event) bool { return e.Kind == stats.EventLost })
		require.NotEqual(t, -1, i)
		assert.Equal(t, doomed, r.Events[i].Slots)
		s := c.Node(0).Stats()
		assert.EqualValues(t, doomed, s.Slots.Lost)
		assert.EqualValues(t, 2, s.MembersLost)
		assert.Less(t, s.Members, s.Copies)
	})
}

func TestSlotsThatRefuseWritesAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 2, shoaltest.WithConfig(func(_ int, cfg *shoal.Config) { cfg.MinReplicas = 1 }))
		assert.Zero(t, c.Node(0).Stats().Slots.Refusing)
		c.Shutdown(1)
		c.WaitSettled()
		require.ErrorIs(t, shoaltest.Cache[int](c, 0, "users", shoal.CacheConfig{}).Set(t.Context(), "k", 1), shoal.ErrNoReplicas)
		assert.Equal(t, 16384, c.Node(0).Stats().Slots.Refusing)
	})
}

func TestACutLinkIsNoCrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		c.Cut(0, 1)
		c.Cut(1, 0)
		time.Sleep(20 * time.Second)
		c.Heal()
		time.Sleep(time.Minute)
		r := look(t, c.Node(2))
		assert.Empty(t, slices.Concat(r.whom(stats.EventCrashed), r.whom(stats.EventSilent)))
		assert.Equal(t, []string{"node-0", "node-1"}, r.whom(stats.EventRelayed))
		assert.Equal(t, []string{"node-0", "node-1"}, r.whom(stats.EventDirect))
	})
}

func TestASeedThatRejectsTheNodeIsNamedWhileItDoes(t *testing.T) {
	for _, setting := range []string{"Secrets", "Cluster"} {
		synctest.Test(t, func(t *testing.T) {
			c := rig.New(t, 1, testcluster.Options{Config: func(_ int, cfg *shoal.Config) {
				cfg.Insecure, cfg.Secrets = false, []string{"the secret of the right cluster"}
			}})
			c.Join(func(cfg *shoal.Config) {
				if setting == "Cluster" {
					cfg.Cluster = "other"
				} else {
					cfg.Secrets = []string{"the secret of some other cluster"}
				}
			})
			for range 60 {
				time.Sleep(time.Second)
				require.Equal(t, []stats.Rejection{{Seed: c.Addr(0), Setting: setting}}, c.Node(1).Stats().Rejections)
			}
			c.Crash(0)
			time.Sleep(time.Minute)
			assert.Empty(t, c.Node(1).Stats().Rejections)
		})
	}
}

func TestTheServingNodeSaysWhatBecameOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		n := c.Node(0)
		assert.Equal(t, stats.StateRunning, look(t, n).State)
		c.Pause(0)
		time.Sleep(10 * time.Second)
		assert.Equal(t, stats.StateWaking, look(t, n).State)
		c.Resume(0)
		c.WaitSettled()
		r := look(t, n)
		assert.Equal(t, stats.StateRunning, r.State)
		assert.Equal(t, []string{"node-0"}, r.whom(stats.EventPaused))
		assert.Equal(t, []string{"node-0"}, r.whom(stats.EventSilent), "its peers are not blamed")

		c.Shutdown(0)
		r = look(t, n)
		assert.Equal(t, stats.StateShutDown, r.State)
		assert.Equal(t, []string{"node-0"}, r.whom(stats.EventLeft))
		assert.Empty(t, r.whom(stats.EventCrashed))
	})
}

// pausedOnce is a node whose process stops during its first round of questions.
type pausedOnce struct{ fakeNode }

func (p *pausedOnce) ClusterStats(ctx context.Context) []stats.Member {
	if p.silent = p.rounds.Load() == 0; p.silent {
		time.Sleep(10 * time.Second)
	}
	return p.fakeNode.ClusterStats(ctx)
}

func TestARoundThatThisNodeSleptThroughIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		assert.Empty(t, decode[report](t, get(newHandler(&pausedOnce{}), "/?format=json")).Members[1].Err)
	})
}

func TestAHotKeysRateIsThatOfTheWholeCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		// Each node reads so many keys of a cache in turn, each key ten times a second.
		read := func(cache, prefix string, keys int, d time.Duration) {
			var wg sync.WaitGroup
			for i := range 3 {
				values := shoaltest.Cache[int](c, i, cache, shoal.CacheConfig{})
				wg.Go(func() {
					for range d / (100 * time.Millisecond) {
						for _, k := range rand.New(rand.NewPCG(uint64(i), 0)).Perm(keys) {
							_, err := values.GetOrLoad(t.Context(), fmt.Sprint(prefix, k), func(context.Context) (int, error) { return 0, nil })
							assert.NoError(t, err)
						}
						time.Sleep(100 * time.Millisecond)
					}
				})
			}
			wg.Wait()
		}
		first := func(cache string) hotKey { return look(t, c.Node(0)).HotKeys[cache][0] }

		read("few", "a", 25, 20*time.Second)
		for _, k := range look(t, c.Node(0)).HotKeys["few"] {
			assert.InEpsilon(t, 30, k.Rate, 0.15, "the members rank %s differently", k.Key)
		}
		time.Sleep(time.Minute)
		read("few", "b", 1, 3*time.Second)
		assert.InEpsilon(t, 30, first("few").Rate, 0.15, "it has only just become hot")
	})
}

func TestAKeyThatAMemberHasNoRoomToListGetsARange(t *testing.T) {
	crowded := make([]stats.HotKey, meter.HotTracked)
	for i := range crowded {
		crowded[i] = stats.HotKey{Key: stats.Key(fmt.Sprint("k", i)), Rate: 4}
	}
	keys := mergeHotKeys([]*stats.Node{
		{Caches: []stats.Cache{{HotKeys: crowded[:10], WarmKeys: crowded[10:]}}},
		{Caches: []stats.Cache{{HotKeys: []stats.HotKey{{Key: "unlisted", Rate: 20}, {Key: "k20", Rate: 10}}}}},
	})[""]
	assert.Equal(t, []hotKey{{stats.HotKey{Key: "unlisted", Rate: 20}, 24}, {stats.HotKey{Key: "k20", Rate: 14}, 14}}, keys[:2])
}

func TestLongKeysWithOneStartStayApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 2)
		for i := range 2 {
			for _, end := range []string{"a", "b"} {
				values, key := shoaltest.Cache[string](c, i, "long", shoal.CacheConfig{}), strings.Repeat("k", 300)+end
				require.NoError(t, values.Set(t.Context(), key, "v", shoal.WaitReplicas(1)))
				_, err := values.Get(t.Context(), key)
				require.NoError(t, err)
			}
		}
		r := look(t, c.Node(0))
		assert.Len(t, r.HotKeys["long"], 2)
		big := r.Members[0].Stats.Caches[0].BigKeys
		assert.NotEqual(t, big[0].Digest, big[1].Digest)
		assert.ElementsMatch(t, big, r.Members[1].Stats.Caches[0].BigKeys)
	})
}

func TestThePlotsHaveTheirHistoryWhenThePageOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 2)
		for range 600 { // a minute of 10 misses a second on each node, and one of none
			for i := range 2 {
				_, err := shoaltest.Cache[int](c, i, "users", shoal.CacheConfig{}).Get(t.Context(), "k")
				require.ErrorIs(t, err, shoal.ErrNotFound)
			}
			time.Sleep(100 * time.Millisecond)
		}
		time.Sleep(time.Minute)
		samples := decode[past](t, get(Handler(c.Node(1)), "/?format=history")).Samples
		ago := func(d time.Duration) history.CacheSample {
			return samples[len(samples)-1-int(d/history.Step)].Caches[0]
		}
		assert.InDelta(t, 20, ago(90 * time.Second).Rates[2], 0.5)
		assert.Empty(t, ago(30*time.Second).Rates)
	})
}

func TestCollectionsWaitersSubscribersAndGapsAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx := rig.New(t, 2, testcluster.Options{}), t.Context()
		assert.Nil(t, c.Node(0).Stats().Messages)
		lists, err := collection.NewLists[string](c.Node(0), "jobs", shoal.CacheConfig{})
		require.NoError(t, err)
		long, empty := c.KeyOn(0, "long"), c.KeyOn(0, "empty")
		_, err = lists.At(long).PushBack(ctx, strings.Repeat("v", 5000))
		require.NoError(t, err)
		for range 3 {
			go func() { _, _ = lists.At(empty).WaitPopFront(ctx) }()
		}
		bus, err := pubsub.New[int](c.Node(0), "news")
		require.NoError(t, err)
		_, err = bus.SubscribePattern(ctx, "*")
		require.NoError(t, err)
		require.NoError(t, bus.Publish(ctx, long, 1))
		synctest.Wait()

		s := c.Node(0).Stats()
		jobs := s.Caches[0]
		require.Len(t, jobs.Collections, 2)
		assert.Equal(t, "list", jobs.Collections[0].Kind)
		assert.Greater(t, jobs.Collections[0].Bytes, 5000)
		assert.Equal(t, stats.Collection{Key: stats.Key(empty), Waiters: 3}, jobs.Collections[1])
		assert.Equal(t, 3, jobs.Waiters)
		assert.Equal(t, &stats.Messages{Subscriptions: 1, Published: 1}, s.Messages)
		c.Crash(1)
		rig.Until(t, "the subscriber has a gap", func() bool { return c.Node(0).Stats().Messages.Gaps > 0 })
	})
}
