package loading

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func majority(cfg *shoal.Config) { cfg.Quorum = 2 }

// isolate cuts node 0 off, and waits until it knows that it has no quorum.
func isolate(c *cluster) {
	c.Partition([]int{0}, []int{1, 2})
	rig.Until(c.t, "the quorum is lost", func() bool {
		_, err := c.cache(0).Get(c.t.Context(), "k")
		return errors.Is(err, shoal.ErrNoQuorum)
	})
}

func TestWithoutQuorumTheLoaderAnswersOnceAndNothingIsStored(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.set(0, key, "cached", shoal.WaitReplicas(1))
		isolate(c)
		var src source
		var calls []<-chan answer
		for range 20 {
			calls = append(calls, c.begin(t.Context(), 0, key, src.gives("loaded", nil, 10*time.Millisecond)))
		}
		for _, call := range calls {
			require.Equal(t, answer{value: "loaded"}, <-call)
		}
		require.Equal(t, 1, src.calls())
		require.Equal(t, "again", c.load(0, key, instant("again")))

		found, err := c.cache(0).GetOrLoadMany(t.Context(), []string{"a", "b"}, func(context.Context, []string) (map[string]string, error) {
			return map[string]string{"a": "v"}, nil
		})
		require.NoError(t, err)
		require.Equal(t, map[string]string{"a": "v"}, found)

		c.Net.Heal()
		c.Settle()
		c.everywhere(key, "cached")
		c.everywhere("a", missing)
	}, majority)
}

func TestLoadBegunInAnOutageIsNotSharedOnceItIsOver(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		isolate(c)
		slow, release := held(t, "old")
		first := c.begin(t.Context(), 0, "k", slow)
		c.Net.Heal()
		c.Settle()
		require.NoError(t, c.cache(1).Delete(t.Context(), "k"))
		require.Equal(t, "new", c.load(0, "k", instant("new")))
		release()
		require.Equal(t, answer{value: "old"}, <-first)
		c.everywhere("k", "new")
	}, majority)
}

func TestSilentOwnerLeavesTheLoaderHalfOfTheCallersTime(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(1, "k")
		c.Pause(1)
		ctx, cancel := context.WithTimeout(t.Context(), 400*time.Millisecond)
		defer cancel()
		var src source
		c.crowd(20, func(i int) {
			v, err := c.cache(i).GetOrLoad(ctx, key, src.gives("v", nil, 100*time.Millisecond))
			assert.NoError(t, err)
			assert.Equal(t, "v", v)
		})
		require.Equal(t, 1, src.calls())
		c.Resume(1)
		c.everywhere(key, missing)
	})
}

func TestLoadAnswersWhenItsOwnerFallsSilentMeanwhile(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		key := c.KeyOn(2, "k")
		load := src.gives("v", nil, 100*time.Millisecond)
		holder, waiter := c.begin(t.Context(), 0, key, load), c.begin(t.Context(), 1, key, load)
		c.Pause(2)
		require.Less(t, timed(func() {
			require.Equal(t, answer{value: "v"}, <-holder)
			require.Equal(t, answer{value: "v"}, <-waiter)
		}), 4*time.Second)
	})
}

func TestClosedNodeLoadsNothing(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		waiting := c.begin(t.Context(), 0, "k", func(ctx context.Context) (string, error) {
			<-ctx.Done()
			return "", ctx.Err()
		})
		c.Crash(0)
		require.ErrorIs(t, (<-waiting).err, shoal.ErrClosed)
		_, err := c.cache(0).GetOrLoad(t.Context(), "k", unwanted(t))
		require.ErrorIs(t, err, shoal.ErrClosed)
	})
}

func TestDeleteAcrossAPartitionOutlivesLoadsAndNearCopiesOnTheOtherSide(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		tag := "{" + c.keyHeldBy(0, 2) + "}"
		hot, early, late := tag+"hot", tag+"early", tag+"late"
		c.set(0, hot, "old", shoal.WaitReplicas(1))
		c.Partition([]int{0, 1}, []int{2})
		require.NoError(t, c.WaitSettledAmong(rig.Context(t), 0, 1))
		require.NoError(t, c.WaitSettledAmong(rig.Context(t), 2))

		holder := 1
		if c.Node(1).Locate(hot).Owner == c.Node(1).Name() { // the side has rebalanced
			holder = 0
		}
		c.heat(hot, holder)
		slow, release := held(t, "old")
		loading := c.begin(t.Context(), 1, late, slow)
		c.load(1, early, instant("old"))
		for _, key := range numbered(tag, 10) {
			c.set(0, key, "so that this side's copy is the base")
		}
		require.NoError(t, c.cache(2).DeleteMany(t.Context(), []string{hot, early, late}))
		c.Net.Heal()
		c.Settle()
		release()
		require.NoError(t, (<-loading).err)
		for _, key := range []string{hot, early, late} {
			c.everywhere(key, missing)
		}
	})
}
