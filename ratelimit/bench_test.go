package ratelimit_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/ratelimit"
)

func BenchmarkAllowOnTheOwner(b *testing.B) {
	node, err := shoal.New(shoal.Config{})
	require.NoError(b, err)
	limiter, err := ratelimit.New(node, "bench", ratelimit.Limit{Rate: 1, Per: time.Second, Burst: 1 << 20})
	require.NoError(b, err)
	require.NoError(b, node.Start(b.Context()))
	defer func() { require.NoError(b, node.Close()) }()
	keys := make([]string, 10_000)
	for i := range keys {
		keys[i] = "user:" + strconv.Itoa(i)
	}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, err := limiter.Allow(b.Context(), keys[i%len(keys)]); err != nil {
			b.Fatal(err)
		}
	}
}
