package cache_test

import (
	"context"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// requireAllocs counts the allocations of a hit on the owner and on a near copy.
// The nodes' own goroutines stay idle meanwhile, since fake time stands still.
func requireAllocs[V any](t *testing.T, cfg shoal.CacheConfig, value V, want float64) {
	synctest.Test(t, func(t *testing.T) {
		cfg.TTL = time.Hour
		c, on := cluster[V](t, 3, cfg)
		ctx, key := t.Context(), placed(c, "k")
		require.NoError(t, on(owner).Set(ctx, key, value))
		for _, i := range []int{replica, outsider} {
			heat(t, c.Node(i), on(i), key)
		}
		synctest.Wait()
		load := func(context.Context) (V, error) { return value, shoal.ErrNotFound }
		for i, role := range roles() {
			cache := on(i)
			for call, hit := range map[string]func() (V, error){
				"Get":       func() (V, error) { return cache.Get(ctx, key) },
				"GetOrLoad": func() (V, error) { return cache.GetOrLoad(ctx, key, load) },
				"GetOrLoad with an option": func() (V, error) {
					return cache.GetOrLoad(ctx, key, load, shoal.WithTTL(time.Hour))
				},
			} {
				var got V
				var err error
				assert.Equal(t, want, testing.AllocsPerRun(200, func() { got, err = hit() }), "%s on the %s", call, role)
				require.NoError(t, err)
				require.Equal(t, value, got)
			}
		}
	})
}

func TestAHitOnAStringOrANumberAllocatesNothing(t *testing.T) {
	requireAllocs(t, shoal.CacheConfig{}, "a string", 0)
	requireAllocs(t, shoal.CacheConfig{}, int64(1)<<40, 0)
}

func TestAHitOnAFlatStructAllocatesNothing(t *testing.T) {
	type user struct {
		ID     int
		Name   string
		Joined time.Time
		From   netip.Addr
	}
	requireAllocs(t, shoal.CacheConfig{}, user{1, "Ada", time.Unix(1, 0).UTC(), netip.MustParseAddr("10.0.0.1")}, 0)
}

func TestAHitOnAnImmutableValueAllocatesNothing(t *testing.T) {
	requireAllocs(t, shoal.CacheConfig{Immutable: true}, map[string][]int{"a": {1}}, 0)
	requireAllocs(t, shoal.CacheConfig{Immutable: true}, []byte("bytes"), 0)
}

func TestAHitOnBytesAllocatesOnlyTheCopy(t *testing.T) {
	requireAllocs(t, shoal.CacheConfig{}, []byte("bytes"), 1)
}
