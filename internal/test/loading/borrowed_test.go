package loading

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// lend calls use with text in a buffer that is overwritten afterwards, as some web
// frameworks do with a request's strings.
func lend(text string, use func(string)) {
	buf := []byte(text)
	use(unsafe.String(&buf[0], len(buf)))
	buf[len(buf)-1] = '!'
}

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestALoadThatOutlastsItsCallKeepsItsKey(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Minute, StaleFor: time.Hour}, func(t *testing.T, c *cluster) {
		slow := new(source).gives("new", nil, time.Second)
		for name, load := range map[string]func(key string){
			"one": func(key string) { _, _ = c.cache(0).GetOrLoad(briefly(t), key, slow) },
			"many": func(key string) {
				_, _ = c.cache(0).GetOrLoadMany(briefly(t), []string{key}, func(ctx context.Context, keys []string) (map[string]string, error) {
					v, err := slow(ctx)
					return map[string]string{keys[0]: v}, err
				})
			},
		} {
			c.set(0, name+" stale:1", "old")
			time.Sleep(2 * time.Minute)
			for _, key := range []string{name + " stale:", name + " missing:"} {
				lend(key+"1", load)
				time.Sleep(2 * time.Second)
				c.everywhere(key+"1", "new")
				c.everywhere(key+"!", missing)
			}
		}
	})
}

func TestCallersDoNotShareTheMemoryOfALoadedString(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var got string
		lend("value", func(v string) {
			first := c.begin(t.Context(), 0, "k", new(source).gives(v, nil, time.Second))
			got = c.load(0, "k", unwanted(t))
			<-first
		})
		require.Equal(t, "value", got)
	})
}

func TestAFunctionThatOutlastsItsCallKeepsItsKeysAndArgument(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var saw string
		fn, err := shoal.NewFunc(c.Node(0), "slow", func(tx *shoal.Tx, arg string) (bool, error) {
			time.Sleep(time.Second)
			saw = tx.Keys()[0] + " " + arg
			return true, nil
		})
		require.NoError(t, err)
		lend("key", func(key string) {
			lend("arg", func(arg string) { require.Error(t, errorOf(fn.Call(briefly(t), []string{key}, arg))) })
		})
		time.Sleep(2 * time.Second)
		synctest.Wait()
		require.Equal(t, "key arg", saw)
	})
}

func TestAFunctionMayReuseTheKeyThatItHasDeleted(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		fn, err := shoal.NewFunc(c.Node(0), "delete", func(tx *shoal.Tx, _ int) (_ bool, err error) {
			lend("{k}1", func(key string) { err = c.cache(0).In(tx).Delete(key) })
			return true, err
		})
		require.NoError(t, err)
		c.set(0, "{k}1", "v")
		c.set(0, "{k}!", "v")
		require.NoError(t, errorOf(fn.Call(t.Context(), []string{"{k}1"}, 0)))
		c.everywhere("{k}1", missing)
		c.everywhere("{k}!", "v")
	})
}

func TestACallerWhoGaveUpWaitingForAKeyLeavesItLatched(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		counts := rig.Cache[int](c.Cluster, "counts", shoal.CacheConfig{})(0)
		var runs int
		add := func(ctx context.Context, key string) error {
			return errorOf(counts.Update(ctx, key, func(n int, _ bool) (int, error) {
				runs++
				time.Sleep(time.Second)
				return n + 1, nil
			}))
		}
		var all sync.WaitGroup
		for range 3 {
			all.Go(func() { lend("key", func(key string) { assert.NoError(t, add(t.Context(), key)) }) })
			synctest.Wait()
			lend("key", func(key string) { require.Error(t, add(briefly(t), key)) })
		}
		all.Wait()
		require.Equal(t, 3, runs, "they took turns")
	})
}

func TestKeysKeepsItsPrefix(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		c.set(0, "user:1", "v")
		var walk func(func(string, error) bool)
		lend("user:", func(prefix string) { walk = c.cache(0).Keys(t.Context(), prefix) })
		var found []string
		for key, err := range walk {
			require.NoError(t, err)
			found = append(found, key)
		}
		require.Equal(t, []string{"user:1"}, found)
	})
}
