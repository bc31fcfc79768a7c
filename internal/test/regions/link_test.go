package regions_test

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/region"
)

const secret = "0123456789abcdef0123456789abcdef"

func TestMistakesAreLoggedWithTheirRemedy(t *testing.T) {
	for want, mistake := range map[string]func(cfg *region.Config){
		"must be in the other's region.Config.Secrets": func(cfg *region.Config) { cfg.Secrets = []string{secret} },
		"give each region its own region.Config.Name":  func(cfg *region.Config) { cfg.Name, cfg.Peers = eu, map[string][]string{us: cfg.Peers[eu]} },
		"same mode in region.Config.Caches":            func(cfg *region.Config) { cfg.Caches["values"] = region.Invalidate },
	} {
		t.Run(want, func(t *testing.T) {
			p := plan{mode: region.Mirror, eager: true, bridge: func(name string, _ int, cfg *region.Config) bool {
				if name == us {
					mistake(cfg)
				}
				return true
			}}
			run(t, p, func(t *testing.T, w *world) {
				w.in(eu).set("k", "v")
				time.Sleep(9 * time.Second)
				require.Contains(t, w.log.String(), want)
				require.LessOrEqual(t, strings.Count(w.log.String(), "\n"), 4, "it is repeated")
				require.Equal(t, miss, w.in(us).get("k"))
			})
		})
	}
}

func TestTheLinkIsEncrypted(t *testing.T) {
	p := plan{mode: region.Mirror, bridge: func(_ string, _ int, cfg *region.Config) bool {
		cfg.Secrets = []string{secret}
		return true
	}}
	run(t, p, func(t *testing.T, w *world) {
		var seen bytes.Buffer
		w.Net.Tap(func(b []byte) { seen.Write(b) })
		w.in(eu).set("k", "for no other eyes")
		w.catchUp()
		w.Net.Tap(func([]byte) {})
		w.agree("k", "for no other eyes")
		require.NotZero(t, seen.Len())
		require.NotContains(t, seen.String(), "other eyes")
	})
}

func TestStatsShowTheLag(t *testing.T) {
	run(t, plan{mode: region.Invalidate}, func(t *testing.T, w *world) {
		a := w.in(eu)
		for range 100 {
			a.set("k", "v")
			require.Less(t, a.node.Stats().Regions[0].Lag, 3*oneWay)
			time.Sleep(10 * time.Millisecond)
		}
		w.catchUp()
		w.outage(eu, us)
		start := time.Now()
		a.set("k", "v")
		require.Less(t, time.Since(start), time.Millisecond, "it waited for the other region")
		time.Sleep(10 * time.Second)
		s := a.node.Stats().Regions[0]
		require.Equal(t, us, s.Name)
		require.False(t, s.Connected)
		require.Positive(t, s.BacklogBytes)
		require.InDelta(t, 10*time.Second, s.Lag, float64(time.Millisecond))
	})
}

func TestTheLastNodeSendsWhatItHasBeforeItStops(t *testing.T) {
	run(t, plan{mode: region.Mirror}, func(t *testing.T, w *world) {
		for _, key := range keys("k", 10) {
			w.in(eu).set(key, "v")
		}
		require.NoError(t, w.Cluster(eu).Shutdown(rig.Context(t), 0))
		require.Equal(t, "v", w.in(us).get("k9"))
	})
}
