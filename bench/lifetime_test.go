package main

import (
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// embedded starts nodes in this process, on loopback unless there is only one.
func embedded(b *testing.B, count int, cfg shoal.CacheConfig) (caches []*shoal.Cache[string]) {
	var nodes []*shoal.Node
	var seeds []string
	for i := range count {
		c := shoal.Config{Logger: slog.New(slog.DiscardHandler), Timeout: time.Minute, FailAfter: 20 * time.Second}
		if count > 1 {
			c.Name, c.Addr, c.Seeds, c.Insecure = strconv.Itoa(i), "127.0.0.1:0", seeds, true
		}
		node, err := shoal.New(c)
		require.NoError(b, err)
		b.Cleanup(func() { require.NoError(b, node.Close()) })
		cache, err := shoal.NewCache[string](node, "things", cfg)
		require.NoError(b, err)
		require.NoError(b, node.Start(b.Context()))
		nodes, caches, seeds = append(nodes, node), append(caches, cache), append(seeds, node.Addr())
	}
	for _, node := range nodes {
		require.NoError(b, node.WaitSettled(b.Context()))
	}
	return caches
}

func setRun(b *testing.B, c *shoal.Cache[string], prefix string, n int, opts ...shoal.WriteOption) {
	items := make(map[string]string, n)
	for i := range n {
		items[prefix+strconv.Itoa(i)] = "value"
	}
	require.NoError(b, c.SetMany(b.Context(), items, append(opts, shoal.WaitInSync())...))
}

// BenchmarkDeleteTag deletes a tag of 100 keys among a million, all of which have
// tags, beside a prefix of 100 keys, which has to scan. Last it deletes the million.
func BenchmarkDeleteTag(b *testing.B) {
	for _, nodes := range []int{1, 3} {
		b.Run(fmt.Sprint("nodes=", nodes), func(b *testing.B) {
			c := embedded(b, nodes, shoal.CacheConfig{MaxBytes: 1 << 30})[0]
			fill := func(b *testing.B) {
				for group := range 1000 {
					setRun(b, c, fmt.Sprint(group, "/"), 1000, shoal.WithTags("all", strconv.Itoa(group)))
				}
			}
			fill(b)
			for _, by := range []string{"tag", "prefix"} {
				b.Run("keys=100/by="+by, func(b *testing.B) {
					for b.Loop() {
						b.StopTimer()
						setRun(b, c, "few/", 100, shoal.WithTags("few"))
						b.StartTimer()
						if by == "tag" {
							require.NoError(b, c.DeleteTag(b.Context(), "few"))
						} else {
							require.NoError(b, c.DeletePrefix(b.Context(), "few/"))
						}
					}
					_, err := c.Get(b.Context(), "few/0")
					require.ErrorIs(b, err, shoal.ErrNotFound)
				})
			}
			b.Run("keys=1000000/by=tag", func(b *testing.B) {
				for first := true; b.Loop(); first = false {
					if !first {
						b.StopTimer()
						fill(b)
						b.StartTimer()
					}
					require.NoError(b, c.DeleteTag(b.Context(), "all"))
				}
			})
		})
	}
}

// BenchmarkSlidingHit reads 1,000 keys in turn, two in three of them from near copies
// in a cluster. A sliding cache renews each about twice a second meanwhile.
func BenchmarkSlidingHit(b *testing.B) {
	for _, nodes := range []int{1, 3} {
		for _, cfg := range []shoal.CacheConfig{{TTL: time.Hour}, {TTL: 8 * time.Second, Sliding: true}} {
			b.Run(fmt.Sprint("nodes=", nodes, "/sliding=", cfg.Sliding), func(b *testing.B) {
				c, ctx := embedded(b, nodes, cfg)[0], b.Context()
				keys := make([]string, 1000)
				for i := range keys {
					keys[i] = strconv.Itoa(i)
				}
				setRun(b, c, "", len(keys))
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					if _, err := c.Get(ctx, keys[i%len(keys)]); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
