package regions_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/region"
)

var twoAndTwo = map[string]int{eu: 2, us: 2}

func TestWritesRemoveTheKeyElsewhere(t *testing.T) {
	run(t, plan{mode: region.Invalidate, nodes: twoAndTwo}, func(t *testing.T, w *world) {
		a, b, ctx := w.in(eu), w.in(us), t.Context()
		both, err := shoal.NewFunc(a.node, "both", func(tx *shoal.Tx, _ int) (int, error) {
			require.NoError(t, a.values.In(tx).Set(tx.Keys()[0], "new"))
			return 0, a.values.In(tx).Delete(tx.Keys()[1])
		})
		require.NoError(t, err)
		slot := "{" + keys("f", 50)[slices.IndexFunc(keys("f", 50), func(key string) bool { return rig.Owns(a.node, key) })] + "}"
		gone := []string{"set", "deleted", "updated", "shortened", "user:1", "tagged", slot + "a", slot + "b"}
		for _, key := range append(gone, "kept") {
			b.load(key, "old", shoal.WithTags(key))
			for range 3 { // so that there are near copies
				w.on(us, 0).get(key)
				w.on(us, 1).get(key)
			}
		}
		a.load("shortened", "old")

		a.set("set", "new")
		a.delete("deleted")
		_, err = a.values.Update(ctx, "updated", func(string, bool) (string, error) { return "new", nil })
		require.NoError(t, err)
		require.NoError(t, a.values.Expire(ctx, "shortened", time.Hour))
		require.NoError(t, a.values.DeletePrefix(ctx, "user:"))
		require.NoError(t, a.values.DeleteTag(ctx, "tagged"))
		_, err = both.Call(ctx, []string{slot + "a", slot + "b"}, 0)
		require.NoError(t, err)

		time.Sleep(oneWay + 25*time.Millisecond)
		for _, key := range gone {
			require.Equal(t, []string{miss, miss}, []string{w.on(us, 0).get(key), w.on(us, 1).get(key)}, key)
		}
		w.catchUp()
		require.Equal(t, "old", b.get("kept"))
		require.Equal(t, "new", a.get("set"), "the removal came back")
	})
}

func TestLoadsEvictionsAndExpiryStayInTheirRegion(t *testing.T) {
	run(t, plan{mode: region.Invalidate}, func(t *testing.T, w *world) {
		a, b, all := w.in(eu), w.in(us), []string{"loaded", "evicted", "expired", "prolonged"}
		for _, key := range all {
			b.load(key, "theirs")
			a.load(key, "ours", shoal.WithTTL(time.Second))
		}
		require.True(t, rig.Evict(a.node, "values", "evicted"))
		require.NoError(t, a.values.Expire(t.Context(), "prolonged", time.Hour))
		require.NoError(t, b.local.Set(t.Context(), "k", "theirs"))
		require.NoError(t, a.local.Set(t.Context(), "k", "ours"))
		time.Sleep(3 * time.Second)
		w.catchUp()
		for _, key := range all {
			require.Equal(t, "theirs", b.get(key), key)
		}
		v, err := b.local.Get(t.Context(), "k")
		require.NoError(t, err)
		require.Equal(t, "theirs", v)
	})
}

func TestAWriteElsewhereVoidsALoad(t *testing.T) {
	run(t, plan{mode: region.Invalidate}, func(t *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		for key, write := range map[string]func() error{
			"key":    func() error { return a.values.Delete(t.Context(), "key") },
			"prefix": func() error { return a.values.DeletePrefix(t.Context(), "pre") },
			"tag":    func() error { return a.values.DeleteTag(t.Context(), "t") },
		} {
			_, err := b.values.GetOrLoadWith(t.Context(), key, func(context.Context) (string, []shoal.WriteOption, error) {
				err := write()
				time.Sleep(2 * oneWay)
				return "stale", []shoal.WriteOption{shoal.WithTags("t")}, err
			})
			require.NoError(t, err)
			w.catchUp()
			require.Equal(t, miss, b.get(key), key)
		}
	})
}

func TestCollectionsAreInvalidated(t *testing.T) {
	run(t, plan{mode: region.Invalidate}, func(t *testing.T, w *world) {
		a, b := w.in(eu), w.in(us)
		b.add("added", "x")
		b.add("never held", "x")
		require.NoError(t, b.hashes.At("h").Set(t.Context(), "f", "old"))
		w.catchUp()
		a.add("added", "y")
		a.remove("never held", "x")
		require.NoError(t, a.hashes.At("h").Set(t.Context(), "g", "new"))
		w.catchUp()
		require.Empty(t, b.members("added"))
		require.Empty(t, b.members("never held"))
		_, err := b.hashes.At("h").Get(t.Context(), "f")
		require.ErrorIs(t, err, shoal.ErrNotFound)
	})
}

// Nothing else may go, or each deploy would empty the other regions.
func TestWaitingInvalidationsOutliveTheirOwner(t *testing.T) {
	for name, fault := range map[string]func(w *world){
		"crash": func(w *world) {
			require.NoError(w.t, w.Cluster(eu).WaitSettled(rig.Context(w.t)))
			w.Cluster(eu).Crash(0)
		},
		"deploy":       func(w *world) { w.deploy(eu) },
		"their deploy": func(w *world) { w.deploy(us) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, plan{mode: region.Invalidate, nodes: twoAndTwo}, func(t *testing.T, w *world) {
				w.outage(eu, us)
				for _, key := range keys("k", 100) {
					w.in(us).load(key, "old")
					w.in(us).load("kept "+key, "good")
					w.in(eu).delete(key)
				}
				fault(w)
				w.heal()
				for _, key := range keys("k", 100) {
					require.Equal(t, miss, w.in(us).get(key))
					require.Equal(t, "good", w.in(us).get("kept "+key))
				}
			})
		})
	}
}

func TestLostInvalidationsEmptyWhatMayBeStale(t *testing.T) {
	for name, lose := range map[string]func(w *world){
		"overflow": func(w *world) {
			for _, key := range keys("{k}filler", 2000) {
				w.in(eu).delete(key)
			}
			require.LessOrEqual(w.t, w.in(eu).node.Stats().Regions[0].BacklogBytes, w.plan.buffer)
			rig.Until(w.t, "it is logged", func() bool { return strings.Contains(w.log.String(), "than the buffer holds") })
		},
		"every copy crashes": func(w *world) { require.NoError(w.t, w.Cluster(eu).Restart(rig.Context(w.t), 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, plan{mode: region.Invalidate, buffer: 64 << 10}, func(t *testing.T, w *world) {
				w.outage(eu, us)
				w.in(us).load("{k}", "old")
				w.in(eu).delete("{k}")
				lose(w)
				w.heal()
				require.Equal(t, miss, w.in(us).get("{k}"))
			})
		})
	}
}

func TestRepeatsOfAKeyDoNotFillTheBuffer(t *testing.T) {
	run(t, plan{mode: region.Invalidate, buffer: 64 << 10}, func(t *testing.T, w *world) {
		w.outage(eu, us)
		w.in(us).load("{k}hot", "old")
		w.in(us).load("{k}kept", "good")
		for range 5000 {
			w.in(eu).delete("{k}hot")
		}
		w.heal()
		require.Equal(t, []string{miss, "good"}, []string{w.in(us).get("{k}hot"), w.in(us).get("{k}kept")})
	})
}

func TestInvalidationsPassAMemberWithNoBridge(t *testing.T) {
	p := plan{mode: region.Invalidate, nodes: map[string]int{eu: 2, us: 1}, bridge: func(name string, i int, _ *region.Config) bool { return name == us || i == 1 }}
	run(t, p, func(t *testing.T, w *world) {
		require.Contains(t, w.log.String(), "has no bridge")
		for _, key := range keys("k", 50) {
			w.in(eu).load("in "+key, "old")
			w.in(eu).load("prefix "+key, "old")
		}
		w.catchUp()
		for _, key := range keys("k", 50) {
			w.in(us).load("out "+key, "old")
			w.in(us).delete("in " + key)
			w.on(eu, 0).delete("out " + key)
		}
		require.NoError(t, w.in(us).values.DeletePrefix(t.Context(), "prefix"))
		w.catchUp()
		for _, key := range keys("k", 50) {
			w.agree("in "+key, miss)
			w.agree("out "+key, miss)
			w.agree("prefix "+key, miss)
		}
	})
}
