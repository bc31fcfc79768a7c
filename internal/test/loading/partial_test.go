package loading

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestABatchStoresTheKeysWhoseOwnersItReaches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 3, testcluster.Options{})
		names := rig.Cache[string](c, "names", shoal.CacheConfig{})
		reached, cutOff := c.KeyOn(0, "k"), c.KeyOn(2, "k")
		c.Net.Cut(c.Host(1), c.Host(2))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second) // before node 0 relays
		defer cancel()

		got, err := names(1).GetOrLoadMany(ctx, []string{reached, cutOff, cutOff}, func(context.Context, []string) (map[string]string, error) {
			return map[string]string{reached: "a", cutOff: "b"}, nil
		})
		require.NoError(t, err)
		require.Equal(t, map[string]string{reached: "a", cutOff: "b"}, got)

		stored, err := names(0).GetMany(t.Context(), []string{reached, cutOff})
		require.NoError(t, err)
		require.Equal(t, map[string]string{reached: "a"}, stored)
	})
}
