package lifetime_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestFunctionBringsBackNoTagThatWasDeletedWhileItsEntryWasEvicted(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx, cache := t.Context(), c.cache(0)
		c.set(0, "key", 10, shoal.WithTags("tag"))
		interfere := sync.OnceValue(func() error {
			assert.True(t, rig.Evict(c.Node(0), c.stats(0).Name, "key"))
			return cache.DeleteTag(ctx, "tag")
		})
		bump, err := shoal.NewFunc(c.Node(0), "bump", func(tx *shoal.Tx, _ int) (int64, error) {
			n, _ := cache.In(tx).Get("key")
			if err := cache.In(tx).Set("key", n+1); err != nil {
				return 0, err
			}
			return n + 1, interfere()
		})
		require.NoError(t, err)
		n, err := bump.Call(ctx, []string{"key"}, 0)
		require.NoError(t, err)
		require.EqualValues(t, 1, n)
	})
}
