package shoalprom

import (
	"context"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestSumsOverAClusterMatchItsTraffic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		collectors := make([]prometheus.Collector, 3)
		c := shoaltest.New(t, len(collectors), shoaltest.WithSetup(func(i int, n *shoal.Node) {
			collectors[i] = NewCollector(n) // before Start, and before any cache
		}))
		const keys = 30
		for i := range collectors {
			users := shoaltest.Cache[int](c, i, "users", shoal.CacheConfig{})
			for k := range keys {
				_, err := users.GetOrLoad(t.Context(), secretKey+strconv.Itoa(k), func(context.Context) (int, error) {
					time.Sleep(20 * time.Millisecond)
					return k, nil
				})
				require.NoError(t, err)
			}
		}
		time.Sleep(time.Second) // for the last load to be replicated
		series := scrape(t, collectors...)
		total := func(name, suffix string) (sum float64) {
			for id, v := range series {
				require.NotContains(t, id, secretKey)
				last := id[strings.LastIndex(id, " ")+1:]
				if strings.HasPrefix(id, name+" ") && (last == suffix || suffix == "" && strings.Contains(last, "=")) {
					sum += v
				}
			}
			return sum
		}
		for name, want := range map[string]float64{
			"shoal_ready":                       3,
			"shoal_coordinator":                 1,
			"shoal_slots_owned":                 16384,
			"shoal_slots_replicated":            16384,
			"shoal_slots_short":                 0,
			"shoal_cache_misses_total":          keys,
			"shoal_cache_loads_total":           keys,
			"shoal_cache_load_duration_seconds": keys,
			"shoal_cache_hits_total":            2 * keys,
			"shoal_cache_replica_entries":       keys,
		} {
			assert.Equal(t, want, total(name, ""), name)
		}
		assert.InDelta(t, 0.02*keys, total("shoal_cache_load_duration_seconds", "sum"), 0.001)
		problems, err := testutil.CollectAndLint(collectors[0])
		require.NoError(t, err)
		assert.Empty(t, problems)

		lost := c.Node(2).Stats().Slots.Owned
		c.Crash(2)
		c.WaitSettled()
		series = scrape(t, collectors...)
		assert.EqualValues(t, lost, total("shoal_slot_failovers_total", ""))
		assert.EqualValues(t, 2, total("shoal_ready", ""), "a closed node can still be scraped")
	})
}
