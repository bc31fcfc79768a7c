package loading

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestAWriteThatGivesUpLeavesItsKeyLeasable(t *testing.T) {
	const budget = 64 << 10
	giveUp := map[string]func(t *testing.T, c *cluster, writer int, key string){
		"too large": func(t *testing.T, c *cluster, writer int, key string) {
			require.ErrorIs(t, c.cache(writer).Set(t.Context(), key, strings.Repeat("x", budget)), shoal.ErrTooLarge)
		},
		"out of time": func(t *testing.T, c *cluster, writer int, key string) {
			c.Net.Delay(c.Host(0), c.Host(1), 100*time.Millisecond) // the revocation
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			defer cancel()
			require.Error(t, c.cache(writer).Set(ctx, key, "new"))
			time.Sleep(200 * time.Millisecond) // it arrives
			c.Net.Heal()
		},
	}
	for name, write := range giveUp {
		for where, writer := range map[string]int{"on the owner": 0, "from afar": 2} {
			t.Run(name+" "+where, func(t *testing.T) {
				run(t, 3, shoal.CacheConfig{MaxBytes: budget}, func(t *testing.T, c *cluster) {
					key := c.KeyOn(0, "k")
					c.set(0, key, "old")
					c.heat(key, 1)
					write(t, c, writer, key)

					const reads = 1000
					before := c.stats(1).Hits.Near
					for range reads {
						require.Equal(t, "old", c.get(1, key))
					}
					require.Greater(t, c.stats(1).Hits.Near-before, uint64(reads*9/10))
					c.set(writer, key, "newer")
					c.everywhere(key, "newer")
				})
			})
		}
	}
}
