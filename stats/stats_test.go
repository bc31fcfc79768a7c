package stats_test

import (
	"encoding/json"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/stats"
)

func TestKeyIsQuotedOnlyWhenItWouldBeMisread(t *testing.T) {
	for key, want := range map[stats.Key]string{
		"user:{42}":        "user:{42}",
		`C:\new "folder"`:  `C:\new "folder"`,
		`"><img src=x>`:    `"><img src=x>`,
		"魚の群れ":             "魚の群れ",
		"":                 `""`,
		"tail ":            `"tail "`,
		"a\xffb":           `"a\xffb"`,
		"two\nlines":       `"two\nlines"`,
		"right\u202eleft":  `"right\u202eleft"`,
		`"already quoted"`: `"\"already quoted\""`,
	} {
		assert.Equal(t, want, key.String())
	}
}

func FuzzKeySurvivesJSON(f *testing.F) {
	for _, seed := range []string{"", "plain", "\xff\x00", `"\xff"`, `"`, "`raw`", "'c'", "\ufffd", " "} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, key string) {
		in := stats.HotKey{Key: stats.Key(key)}
		for _, r := range in.Key.String() {
			require.True(t, strconv.IsPrint(r))
		}
		data, err := json.Marshal(in)
		require.NoError(t, err)
		var out stats.HotKey
		require.NoError(t, json.Unmarshal(data, &out))
		require.Equal(t, in, out)
	})
}

func TestQuantileInterpolatesWithinABucket(t *testing.T) {
	h := stats.Histogram{Count: 100, Buckets: []stats.Bucket{
		{UpTo: time.Millisecond, Count: 0},
		{UpTo: 3 * time.Millisecond, Count: 50},
		{UpTo: 5 * time.Millisecond, Count: 90},
	}}
	assert.Equal(t, 2*time.Millisecond, h.Quantile(0.25))
	assert.Equal(t, 4*time.Millisecond, h.Quantile(0.7))
	assert.Equal(t, 5*time.Millisecond, h.Quantile(0.99), "past the last bucket")
	assert.Equal(t, 5*time.Millisecond, h.Quantile(7))
	assert.Zero(t, h.Quantile(math.NaN()))
	assert.Zero(t, stats.Histogram{}.Quantile(0.5))
}

func TestHitRatioCountsEveryKindOfHit(t *testing.T) {
	c := stats.Cache{Hits: stats.Hits{Owned: 1, Near: 2, Replica: 4, Remote: 8}, Misses: 5}
	assert.InDelta(t, 0.75, c.HitRatio(), 1e-9)
	assert.Zero(t, stats.Cache{}.HitRatio())
}
