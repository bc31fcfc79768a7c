package dashboard

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoaltest"
	"github.com/shoalcache/shoal/stats"
)

func TestAnyNodeReportsTheWholeClusterThroughAFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const value = "the value is never shown"
		c := shoaltest.New(t, 3)
		users := shoaltest.Cache[string](c, 1, "users", shoal.CacheConfig{})
		require.NoError(t, users.Set(t.Context(), awkwardKey, value))
		_, err := users.Get(t.Context(), awkwardKey)
		require.NoError(t, err)

		h := Handler(c.Node(0))
		ask := func() (members map[string]stats.Member, owned map[string]int) {
			time.Sleep(reuseFor)
			w := get(h, "/?format=json")
			assert.NotContains(t, w.Body.String(), value)
			r := decode[report](t, w)
			members, owned = map[string]stats.Member{}, map[string]int{}
			for _, m := range r.Members {
				members[m.Name] = m
			}
			for _, run := range r.Slots {
				owned[run.Owner] += run.Last - run.First + 1
			}
			return members, owned
		}

		members, owned := ask()
		require.Len(t, members, 3)
		for name, m := range members {
			require.NotNil(t, m.Stats, m.Err)
			assert.Equal(t, m.Stats.Slots.Owned, owned[name])
		}
		assert.EqualValues(t, awkwardKey, members["node-1"].Stats.Caches[0].HotKeys[0].Key)
		assert.Equal(t, c.Node(2).Locate("k").Owner, decode[location](t, get(h, "/?locate=k")).Owner)

		c.Pause(2)
		began := time.Now()
		members, _ = ask()
		assert.LessOrEqual(t, time.Since(began), reuseFor+answerWithin)
		assert.NotEmpty(t, members["node-2"].Err)
		assert.NotNil(t, members["node-1"].Stats)

		c.WaitSettled()
		members, owned = ask()
		assert.Len(t, members, 2)
		assert.Equal(t, 16384, owned["node-0"]+owned["node-1"])
	})
}

func TestANodeThatIsNotRunningSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, err := shoal.New(shoal.Config{Name: "alone"})
		require.NoError(t, err)
		h := Handler(n)
		ready := func() bool {
			time.Sleep(reuseFor)
			decode[location](t, get(h, "/?locate=k"))
			members := decode[report](t, get(h, "/?format=json")).Members
			require.Len(t, members, 1)
			require.NotNil(t, members[0].Stats, members[0].Err)
			return members[0].Stats.Ready
		}
		assert.False(t, ready())
		require.NoError(t, n.Start(t.Context()))
		assert.True(t, ready())
		require.NoError(t, n.Close())
		assert.False(t, ready())
	})
}
