package shoaltest_test

import (
	"fmt"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func members(n *shoal.Node) (names []string) {
	for _, m := range n.Members() {
		names = append(names, m.Name)
	}
	return names
}

func TestNewStartsOneClusterOnTheRealClock(t *testing.T) {
	c := shoaltest.New(t, 2)
	for _, n := range c.Nodes() {
		assert.ElementsMatch(t, []string{"node-0", "node-1"}, members(n))
	}
}

func TestAValueOutlivesItsWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		first := shoaltest.Cache[string](c, 0, "users", shoal.CacheConfig{})
		other := shoaltest.Cache[string](c, 1, "users", shoal.CacheConfig{})
		require.NoError(t, first.Set(t.Context(), "42", "Ada", shoal.WaitReplicas(1)))
		c.Crash(0)
		name, err := other.Get(t.Context(), "42")
		require.NoError(t, err)
		assert.Equal(t, "Ada", name)
	})
}

func TestMembersFollowEachNodesFate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var setups []string
		c := shoaltest.New(t, 3,
			shoaltest.WithConfig(func(i int, cfg *shoal.Config) { cfg.Name = fmt.Sprint(i) }),
			shoaltest.WithConfig(func(_ int, cfg *shoal.Config) { cfg.Name = "n" + cfg.Name }),
			shoaltest.WithSetup(func(_ int, n *shoal.Node) { setups = append(setups, n.Name()) }))
		settles := func(want ...string) {
			t.Helper()
			c.WaitSettled()
			require.Len(t, c.Nodes(), len(want))
			require.ElementsMatch(t, want, members(c.Node(0)))
		}
		c.Crash(1)
		settles("n0", "n2")
		assert.Equal(t, 3, c.Add())
		c.Restart(1)
		settles("n0", "n1", "n2", "n3")
		c.Shutdown(2)
		c.Shutdown(2)
		c.Pause(3)
		settles("n0", "n1")
		c.Resume(3)
		settles("n0", "n1", "n3")
		assert.Equal(t, []string{"n0", "n1", "n2", "n3", "n1"}, setups)
		c.Pause(1) // the cleanup must cope
	})
}

func TestPartitionSplitsAndHealMerges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		c.Partition([]int{0, 1}, []int{2})
		time.Sleep(15 * time.Second)
		assert.ElementsMatch(t, []string{"node-0", "node-1"}, members(c.Node(0)))
		assert.Equal(t, []string{"node-2"}, members(c.Node(2)))
		c.Heal()
		c.WaitSettled()
		assert.Len(t, members(c.Node(2)), 3)
	})
}

func TestCacheIsDeclaredOnceForEachStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 1)
		cache := func() *shoal.Cache[int] { return shoaltest.Cache[int](c, 0, "n", shoal.CacheConfig{}) }
		before := cache()
		assert.Same(t, before, cache())
		c.Restart(0)
		assert.NotSame(t, before, cache())
		assert.PanicsWithValue(t, "shoaltest: there is no node 1; the cluster has had 1, numbered from 0", func() { c.Node(1) })
	})
}

func TestMethodsMayRace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		var wg sync.WaitGroup
		for range 2 {
			wg.Go(func() { c.Add() })
			wg.Go(func() { c.Restart(1) })
			wg.Go(func() { c.Crash(1) })
			wg.Go(func() { c.ResetLinks(0, 2) })
			wg.Go(func() { c.Delay(0, 2, time.Millisecond) })
			wg.Go(func() { shoaltest.Cache[int](c, 0, "n", shoal.CacheConfig{}) })
			wg.Go(c.WaitSettled)
		}
		wg.Wait()
		c.Restart(1)
		c.WaitSettled()
		assert.Len(t, members(c.Node(4)), 5)
	})
}

// spy records a Fatalf instead of failing.
type spy struct {
	testing.TB
	fatal string
}

func (s *spy) Fatalf(format string, args ...any) {
	s.fatal = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestFailuresSayWhatWentWrong(t *testing.T) {
	for want, misuse := range map[string]func(testing.TB){
		"starting node 0.*Addr": func(t testing.TB) {
			shoaltest.New(t, 1, shoaltest.WithConfig(func(_ int, cfg *shoal.Config) { cfg.Addr = "10.9.9.9:1" }))
		},
		"did not settle: node-0 lists": func(t testing.TB) {
			shoaltest.New(t, 2, shoaltest.WithConfig(func(_ int, cfg *shoal.Config) { cfg.Cluster = cfg.Name }))
		},
		`"n" on node 0 is a .*int.*not a .*string`: func(t testing.TB) {
			c := shoaltest.New(t, 1)
			shoaltest.Cache[int](c, 0, "n", shoal.CacheConfig{})
			shoaltest.Cache[string](c, 0, "n", shoal.CacheConfig{})
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := &spy{TB: t}
			var wg sync.WaitGroup
			wg.Go(func() { misuse(s) })
			wg.Wait()
			assert.Regexp(t, want, s.fatal)
		})
	}
}
