package atomic_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// onBothNodes declares body on two nodes, and has test call it from its owner and from the other.
func onBothNodes(t *testing.T, body func(*rig.Cluster, *shoal.Tx), test func(call func(context.Context) error)) {
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 2, testcluster.Options{})
		key := c.KeyOn(0, "k")
		for _, node := range c.Nodes() {
			fn, err := shoal.NewFunc(node, "f", func(tx *shoal.Tx, _ int) (int, error) {
				body(c, tx)
				return 0, nil
			})
			require.NoError(t, err)
			test(func(ctx context.Context) error {
				_, err := fn.Call(ctx, []string{key}, 0)
				return err
			})
		}
	})
}

func TestAFunctionsContextHasTheCallsDeadlineAndEndsWithIt(t *testing.T) {
	var got context.Context
	onBothNodes(t, func(_ *rig.Cluster, tx *shoal.Tx) {
		got = tx.Context()
		assert.NoError(t, got.Err())
		assert.Same(t, got, tx.Context())
	}, func(call func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		require.NoError(t, call(ctx))
		deadline, _ := got.Deadline()
		require.WithinRange(t, deadline, time.Now().Add(800*time.Millisecond), time.Now().Add(time.Second))
		require.Error(t, got.Err())
	})
}

func TestAFunctionsContextEndsWhenItsTimeIsUp(t *testing.T) {
	onBothNodes(t, func(_ *rig.Cluster, tx *shoal.Tx) { <-tx.Context().Done() }, func(call func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = call(ctx) // the function returns just as the owner gives it up
		require.NoError(t, ctx.Err())
	})
}

func TestNowStandsStillWhileTheWallClockIsSet(t *testing.T) {
	skew := time.Duration(0)
	onBothNodes(t, func(c *rig.Cluster, tx *shoal.Tx) {
		before := tx.Now()
		skew += time.Hour
		c.SetSkew(0, skew)
		time.Sleep(2 * time.Second)
		assert.Equal(t, before, tx.Now())
	}, func(call func(context.Context) error) { require.NoError(t, call(context.Background())) })
}
