package cache_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// model is a cache as a plain map.
type model map[string]modelEntry

type modelEntry struct {
	value    string
	deadline time.Time // zero: never
}

func (m model) set(key, value string, ttl time.Duration, keep bool) {
	old, found := m[key]
	switch {
	case keep && found:
		m[key] = modelEntry{value, old.deadline}
	case ttl == 0:
		m[key] = modelEntry{value: value}
	default:
		m[key] = modelEntry{value, time.Now().Add(ttl)}
	}
}

func (m model) expire() {
	maps.DeleteFunc(m, func(_ string, e modelEntry) bool { return !e.deadline.IsZero() && !time.Now().Before(e.deadline) })
}

func (m model) values(keys []string) map[string]string {
	found := map[string]string{}
	for _, key := range keys {
		if e, ok := m[key]; ok {
			found[key] = e.value
		}
	}
	return found
}

func TestAClusterBehavesAsAMap(t *testing.T) {
	for seed := range uint64(3) {
		bubble(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			c, on := cluster[string](t, 3, shoal.CacheConfig{})
			rng, m := rand.New(rand.NewPCG(seed, 1)), model{}
			keys := slices.Concat(numbered("a", 20), numbered("{b}", 10), []string{""})
			pick := func() int { return c.Live()[rng.IntN(len(c.Live()))] }
			for step := range 3000 {
				switch step {
				case 750:
					c.Join()
					c.Settle()
				case 1500:
					c.Leave(pick())
					c.Settle()
				case 2250:
					c.Settle()
					c.Crash(pick())
					c.Settle()
					pass(2 * time.Second) // until no write waits for the dead node's leases
				}
				if rng.IntN(200) == 0 {
					pass(time.Second)
				}
				m.expire()
				m.step(t, rng, on(pick()), keys, fmt.Sprint("step ", step))
			}
		})
	}
}

// step makes one random call on both the cache and the model, and compares them.
func (m model) step(t *testing.T, rng *rand.Rand, cache *shoal.Cache[string], keys []string, value string) {
	ctx, pick := t.Context(), func() string { return keys[rng.IntN(len(keys))] }
	key, batch := pick(), []string{pick(), pick(), pick(), pick()}
	ttl, keep := time.Duration(rng.IntN(6)-1)*time.Second, rng.IntN(4) == 0
	opts := []shoal.WriteOption{shoal.WithTTL(ttl)}
	if keep {
		opts = append(opts, shoal.KeepTTL())
	}
	old, found := m[key]
	var miss error
	if !found {
		miss = shoal.ErrNotFound
	}

	switch op := rng.IntN(100); {
	case op < 12:
		require.NoError(t, cache.Set(ctx, key, value, opts...), value)
		m.set(key, value, ttl, keep)
	case op < 16:
		stored, err := cache.SetIfAbsent(ctx, key, value, opts...)
		require.NoError(t, err, value)
		require.Equal(t, !found, stored, value)
		if stored {
			m.set(key, value, ttl, keep)
		}
	case op < 19:
		require.NoError(t, cache.Delete(ctx, key), value)
		delete(m, key)
	case op < 23:
		require.ErrorIs(t, cache.Expire(ctx, key, ttl), miss, value)
		if found {
			m.set(key, old.value, ttl, false)
		}
	case op < 26:
		require.NoError(t, cache.SetMany(ctx, itemsOf(batch, value), opts...), value)
		for key := range itemsOf(batch, value) {
			m.set(key, value, ttl, keep)
		}
	case op < 27:
		require.NoError(t, cache.DeleteMany(ctx, batch), value)
		maps.DeleteFunc(m, func(k string, _ modelEntry) bool { return slices.Contains(batch, k) })
	case op < 30:
		got, err := cache.Update(ctx, key, func(v string, _ bool) (string, error) { return v + "+", nil }, opts...)
		require.NoError(t, err, value)
		require.Equal(t, old.value+"+", got, value)
		m.set(key, got, ttl, keep)
	case op == 30 && rng.IntN(4) == 0:
		require.NoError(t, cache.DeletePrefix(ctx, key), value)
		maps.DeleteFunc(m, func(k string, _ modelEntry) bool { return strings.HasPrefix(k, key) })
	case op == 31:
		require.Equal(t, slices.Sorted(maps.Keys(m)), keysOf(t, cache, ""), value)
	case op < 40:
		left, err := cache.TTL(ctx, key)
		require.ErrorIs(t, err, miss, value)
		require.Equal(t, max(time.Until(old.deadline), 0), left, value)
	case op < 50:
		got, err := cache.GetMany(ctx, batch)
		require.NoError(t, err, value)
		require.Equal(t, m.values(batch), got, value)
	default:
		got, err := cache.Get(ctx, key)
		require.ErrorIs(t, err, miss, value)
		require.Equal(t, old.value, got, value)
	}
}
