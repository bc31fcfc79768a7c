package evict_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
)

var redisNames = map[evict.Policy]string{
	evict.Adaptive:       "adaptive",
	evict.NoEviction:     "noeviction",
	evict.AllKeysLRU:     "allkeys-lru",
	evict.AllKeysLFU:     "allkeys-lfu",
	evict.AllKeysRandom:  "allkeys-random",
	evict.VolatileLRU:    "volatile-lru",
	evict.VolatileLFU:    "volatile-lfu",
	evict.VolatileRandom: "volatile-random",
	evict.VolatileTTL:    "volatile-ttl",
}

func TestPoliciesReadAndWriteRedisNames(t *testing.T) {
	for policy, name := range redisNames {
		require.Equal(t, name, policy.String())
		text, err := policy.MarshalText()
		require.NoError(t, err)
		require.Equal(t, name, string(text))
		for _, given := range []string{name, strings.ToUpper(name), " \t" + name + "\n"} {
			got := evict.Policy(99)
			require.NoError(t, got.UnmarshalText([]byte(given)))
			require.Equal(t, policy, got)
		}
	}
}

func TestUnknownPolicyListsTheNames(t *testing.T) {
	_, err := evict.Policy(9).MarshalText()
	errs := []error{err}
	for _, given := range []string{"", "lru", "allkeys lru", strings.Repeat("x", 1<<20)} {
		p := evict.VolatileTTL
		errs = append(errs, p.UnmarshalText([]byte(given)))
		require.Equal(t, evict.VolatileTTL, p)
	}
	for _, err := range errs {
		for _, name := range redisNames {
			require.ErrorContains(t, err, name)
		}
		require.Less(t, len(err.Error()), 300)
	}
}

func FuzzUnmarshalText(f *testing.F) {
	f.Add(" Volatile-TTL ")
	f.Add("\xff")
	f.Fuzz(func(t *testing.T, text string) {
		var p evict.Policy
		if p.UnmarshalText([]byte(text)) == nil {
			require.True(t, strings.EqualFold(p.String(), strings.TrimSpace(text)))
		}
	})
}

func ExamplePolicy_UnmarshalText() {
	var p evict.Policy
	if err := p.UnmarshalText([]byte("allkeys-lru")); err != nil {
		fmt.Println(err)
	}
	fmt.Println(p == evict.AllKeysLRU)
	// Output: true
}
