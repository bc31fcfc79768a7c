package regions_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/ratelimit"
	"github.com/shoalcache/shoal/region"
)

var threeRegions = map[string]int{eu: 1, us: 1, asia: 1}

func TestValuesTravelWithTagsAndDeadlines(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: twoAndTwo, skew: map[string]time.Duration{us: time.Minute}}, func(t *testing.T, w *world) {
		a, b, large := w.in(eu), w.in(us), strings.Repeat("x", 1<<20)
		a.set("k", "v", shoal.WithTTL(10*time.Second), shoal.WithTags("t"))
		a.set("brief", "v")
		a.load("loaded", "v")
		time.Sleep(oneWay + 25*time.Millisecond)
		w.agree("k", "v")
		w.agree("loaded", "v")
		left, err := b.values.TTL(t.Context(), "k")
		require.NoError(t, err)
		require.InDelta(t, 10*time.Second, left, float64(2*oneWay))

		a.set("large", large)
		require.NoError(t, b.values.DeleteTag(t.Context(), "t"))
		require.NoError(t, b.values.Expire(t.Context(), "brief", time.Millisecond))
		w.catchUp()
		w.agree("k", miss)
		w.agree("brief", miss)
		require.Len(t, b.get("large"), len(large))
	})
}

func TestAWriteBeatsOneThatItSawWhateverTheClocks(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(_ *testing.T, w *world) {
		w.Cluster(eu).SetSkew(0, time.Minute)
		time.Sleep(time.Second)
		for _, name := range []string{eu, us, eu, us} {
			w.in(name).set("k", name)
			time.Sleep(oneWay + 10*time.Millisecond)
			w.agree("k", name)
		}
	})
}

func TestTheLastWriteWinsAfterAnOutage(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		a, b, ctx := w.in(eu), w.in(us), t.Context()
		a.set("untagged before", "first")
		w.catchUp()
		w.outage(eu, us)
		for _, key := range []string{"set", "deleted", "p:older", "evicted", "expired"} {
			a.set(key, "older")
		}
		a.set("tagged", "older", shoal.WithTags("t"))
		a.set("untagged before", "older", shoal.WithTags("t"))
		a.delete("rewritten")
		b.set("set", "newer")
		b.set("rewritten", "newer")
		b.set("written", "newer")
		b.delete("deleted")
		b.set("evicted", "newer")
		require.True(t, rig.Evict(b.node, "values", "evicted"))
		b.set("expired", "newer", shoal.WithTTL(time.Second))
		b.done(b.values.DeletePrefix(ctx, "p:"))
		b.done(b.values.DeleteTag(ctx, "t"))
		a.set("p:newer", "newer", shoal.WithTags("t"))
		a.load("written", "loaded later")
		time.Sleep(4 * outbox.Grace)
		w.heal()
		for _, key := range []string{"set", "rewritten", "p:newer", "written"} {
			w.agree(key, "newer")
		}
		for _, key := range []string{"deleted", "p:older", "evicted", "expired", "tagged", "untagged before"} {
			w.agree(key, miss)
		}
	})
}

func TestAnOlderWriteDoesNotReplaceAnEvictedOne(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: threeRegions}, func(t *testing.T, w *world) {
		w.Cut(asia, eu)
		w.outage(asia, us)
		w.in(asia).set("k", "older")
		w.in(eu).set("k", "newer")
		time.Sleep(time.Second)
		require.True(t, rig.Evict(w.in(us).node, "values", "k"))
		time.Sleep(4 * outbox.Grace)
		w.Heal()
		for range 300 {
			require.NotEqual(t, "older", w.in(us).get("k"))
			time.Sleep(20 * time.Millisecond)
		}
		require.Equal(t, []string{"newer", "newer"}, []string{w.in(eu).get("k"), w.in(asia).get("k")})
	})
}

func TestChangesGoRoundACutThroughAThirdRegion(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: threeRegions}, func(_ *testing.T, w *world) {
		w.outage(eu, asia)
		w.in(eu).set("k", "v")
		w.in(eu).incr("n", 1)
		w.in(asia).incr("n", 2)
		w.in(asia).add("s", "x")
		time.Sleep(time.Second)
		w.agree("k", "v")
		w.agreeOnCount("n", 3)
		w.agreeOnMembers("s", "x")
	})
}

func TestCountersAddUp(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		a, b, ctx := w.in(eu), w.in(us), t.Context()
		both := func(key string, opts ...shoal.WriteOption) {
			for range 10 {
				a.incr(key, 1, opts...)
				b.incr(key, 10, opts...)
				time.Sleep(20 * time.Millisecond)
			}
			w.catchUp()
		}
		both("n")
		w.agreeOnCount("n", 110)

		a.done(a.counters.Set(ctx, "n", 1000))
		w.catchUp()
		both("n")
		w.agreeOnCount("n", 1110)

		b.done(b.counters.Delete(ctx, "n"))
		w.catchUp()
		both("n")
		w.agreeOnCount("n", 110)

		require.True(t, rig.Evict(a.node, "counters", "n"))
		a.incr("n", 1)
		w.catchUp()
		w.agreeOnCount("n", 111)
	})
}

func TestABusyCounterStillExpiresAndStartsAgain(t *testing.T) {
	run(t, plan{mode: region.Mirror, cache: shoal.CacheConfig{TTL: time.Second}}, func(t *testing.T, w *world) {
		const perWindow = 2 * 100
		var most int64
		for range 500 {
			w.in(eu).incr("n", 1)
			w.in(us).incr("n", 1)
			most = max(most, w.in(eu).count("n"), w.in(us).count("n"))
			time.Sleep(10 * time.Millisecond)
		}
		require.InDelta(t, perWindow, most, perWindow/5)
	})
}

func TestAnAddBeatsAConcurrentRemove(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		a.add("s", "added again", "removed", "kept")
		a.add("emptied", "x")
		a.add("deleted", "x")
		w.catchUp()
		w.outage(eu, us)
		b.add("s", "added again", "unseen", "theirs")
		b.add("emptied", "y")
		a.add("s", "unseen", "ours")
		a.remove("s", "added again", "removed", "unseen")
		a.remove("emptied", "x")
		a.done(a.sets.Delete(t.Context(), "deleted"))
		b.add("deleted", "later")
		a.add("new", "a")
		b.add("new", "b")
		w.heal()
		w.agreeOnMembers("s", "added again", "kept", "ours", "theirs", "unseen")
		w.agreeOnMembers("emptied", "y")
		w.agreeOnMembers("deleted", "later")
		w.agreeOnMembers("new", "a", "b")
	})
}

func TestAnEvictedSetComesBackWhole(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		members := keys("member ", 5000)
		w.in(eu).add("s", members...)
		for _, writer := range []string{eu, us} {
			w.catchUp()
			require.True(t, rig.Evict(w.in(us).node, "sets", "s"))
			w.in(writer).add("s", writer)
			w.catchUp()
			members = append(members, writer)
			everywhere(w, len(members), func(s *site) int { return len(s.members("s")) })
		}
	})
}

func TestHitsInOneRegionKeepASlidingEntryInAll(t *testing.T) {
	run(t, plan{mode: region.Mirror, cache: shoal.CacheConfig{TTL: 2 * time.Second, Sliding: true}}, func(t *testing.T, w *world) {
		w.in(eu).set("session", "v")
		for range 12 {
			time.Sleep(500 * time.Millisecond)
			require.Equal(t, "v", w.in(eu).get("session"))
			require.True(t, rig.Holds(w.in(us).node, "values", "session"))
		}
		time.Sleep(3 * time.Second)
		w.agree("session", miss)
	})
}

func TestMirrorRefusesWhatItCannotMerge(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		err := w.in(eu).hashes.At("h").Set(t.Context(), "f", "v")
		require.ErrorIs(t, err, shoal.ErrWrongType)
		require.ErrorContains(t, err, "region.Mirror")
		_, err = ratelimit.New(w.in(eu).node, "values", ratelimit.Limit{Rate: 1, Per: time.Second, Burst: 1})
		require.ErrorContains(t, err, "region.Mirror")
	})
}

func TestANewOrEmptiedRegionFills(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: map[string]int{eu: 2, us: 0}, eager: true}, func(t *testing.T, w *world) {
		for _, key := range keys("k", 500) {
			w.in(eu).set(key, key)
		}
		w.in(eu).add("s", "x")
		require.NoError(t, w.Cluster(us).Grow(rig.Context(t), 1))
		for round := range int64(2) {
			w.in(us).incr("n", 1) // before its earlier share has come back
			w.catchUp()
			for _, key := range keys("k", 500) {
				w.agree(key, key)
			}
			w.agreeOnMembers("s", "x")
			w.agreeOnCount("n", round+1)
			require.NoError(t, w.Cluster(us).Restart(rig.Context(t), 0))
		}
	})
}

func TestAnOverflowLosesNoMirroredWrite(t *testing.T) {
	run(t, plan{mode: region.Mirror, buffer: 64 << 10}, func(t *testing.T, w *world) {
		w.in(eu).set("{k}deleted", "old")
		w.catchUp()
		w.outage(eu, us)
		w.in(eu).delete("{k}deleted")
		w.in(us).set("{k}theirs", "v")
		for _, key := range keys("{k}", 2000) {
			w.in(eu).set(key, "v")
		}
		w.heal()
		require.Contains(t, w.log.String(), "than the buffer holds")
		for _, key := range append(keys("{k}", 2000), "{k}theirs") {
			w.agree(key, "v")
		}
		w.agree("{k}deleted", miss)
	})
}

func TestDeletesHoldWhenTheirTombstonesAreLost(t *testing.T) {
	run(t, plan{mode: region.Mirror, buffer: 64 << 10}, func(_ *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		a.set("{k}deleted", "old")
		a.set("{k}kept", "v")
		a.add("{k}", "removed", "kept")
		w.catchUp()
		w.outage(eu, us)
		b.set("{k}overwritten", "older")
		a.delete("{k}deleted")
		a.delete("{k}overwritten")
		a.remove("{k}", "removed")
		for _, key := range keys("{k}", 1000) {
			a.delete(key)
		}
		b.set("{k}later", "v")
		w.heal()
		w.agree("{k}deleted", miss)
		w.agree("{k}overwritten", miss)
		w.agree("{k}kept", "v")
		w.agree("{k}later", "v")
		w.agreeOnMembers("{k}", "kept")
	})
}

func TestWhatWaitsSurvivesARestartFromDisk(t *testing.T) {
	dirs := map[string]string{eu: t.TempDir(), us: t.TempDir()}
	p := plan{mode: region.Mirror, config: func(name string, _ int, cfg *shoal.Config) { cfg.Dir = dirs[name] }}
	run(t, p, func(t *testing.T, w *world) {
		w.in(eu).incr("n", 1)
		w.catchUp()
		w.outage(eu, us)
		for _, key := range []string{"in the snapshot", "in the log"} {
			w.in(us).set(key, "older")
			w.in(us).set("deleted "+key, "older")
			w.in(eu).set(key, "newer")
			w.in(eu).delete("deleted " + key)
			if w.in(eu).incr("n", 1); key == "in the snapshot" {
				require.NoError(t, w.in(eu).node.Snapshot(rig.Context(t)))
			}
		}
		require.NoError(t, w.Cluster(eu).Shutdown(rig.Context(t), 0))
		require.NoError(t, w.Cluster(eu).Start(rig.Context(t), 0))
		w.in(us).incr("n", 10)
		w.heal()
		for _, key := range []string{"in the snapshot", "in the log"} {
			w.agree(key, "newer")
			w.agree("deleted "+key, miss)
		}
		w.agreeOnCount("n", 13)
	})
}

func TestTheDeployThatBringsMirrorIn(t *testing.T) {
	p := plan{mode: region.Mirror, nodes: map[string]int{eu: 2, us: 1}, eager: true, bridge: func(name string, i int, _ *region.Config) bool { return name == us || i >= 2 }}
	run(t, p, func(_ *testing.T, w *world) {
		for _, key := range keys("k", 50) {
			w.in(eu).set("ours "+key, "v")
			w.in(us).set("theirs "+key, "v")
		}
		w.in(eu).add("s", "x")
		w.in(us).add("s", "y")
		w.in(eu).incr("n", 1)
		w.in(us).incr("n", 2)
		w.deploy(eu)
		w.catchUp()
		for _, key := range keys("k", 50) {
			w.agree("ours "+key, "v")
			w.agree("theirs "+key, "v")
		}
		w.agreeOnMembers("s", "x", "y")
		w.agreeOnCount("n", 3)
	})
}

func TestOfTwoUpdatesAtOnceOnlyTheLaterIsKept(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		for _, name := range []string{us, eu} {
			_, err := w.in(name).values.Update(t.Context(), "k", func(old string, _ bool) (string, error) { return old + name, nil })
			w.in(name).done(err)
		}
		w.catchUp()
		w.agree("k", eu)
	})
}

func TestTheLastOfManyQuickWritesArrivesThoughItsOwnerCrashes(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: map[string]int{eu: 2, us: 1}}, func(_ *testing.T, w *world) {
		write := func(values ...string) {
			for _, value := range values {
				for _, key := range keys("k", 20) {
					w.in(eu).set(key, value, shoal.WaitInSync())
				}
			}
		}
		write("1", "2", "3")
		time.Sleep(oneWay)
		w.Cut(eu, us)
		time.Sleep(oneWay)
		write("4", "5")
		w.Cluster(eu).Crash(0)
		w.heal()
		for _, key := range keys("k", 20) {
			w.agree(key, "5")
		}
	})
}
