package ratelimit

import (
	"math"
	"math/big"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/addon"
)

// model is a token bucket in exact fractions.
type model struct{ tokens, burst, perNanosecond *big.Rat }

func (m model) take(after time.Duration, n int64) (r Result) {
	cost := big.NewRat(n, 1)
	m.tokens.Add(m.tokens, new(big.Rat).Mul(m.perNanosecond, big.NewRat(int64(after), 1)))
	if m.tokens.Cmp(m.burst) > 0 {
		m.tokens.Set(m.burst)
	}
	if r.Allowed = m.tokens.Cmp(cost) >= 0; r.Allowed {
		m.tokens.Sub(m.tokens, cost)
	} else {
		early := new(big.Rat).Sub(m.tokens, cost)
		early.Quo(early, m.perNanosecond) // negative, so that Div rounds the wait up
		r.RetryAfter = math.MaxInt64
		if wait := new(big.Int).Div(early.Num(), early.Denom()); wait.Neg(wait).IsInt64() {
			r.RetryAfter = time.Duration(wait.Int64())
		}
	}
	r.Remaining = int(new(big.Int).Div(m.tokens.Num(), m.tokens.Denom()).Int64())
	return r
}

func TestBucketAgreesWithExactFractions(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	counts := []int64{1, 2, 3, 7, 1000, 999_999_937, math.MaxInt}
	for _, rate := range counts {
		for _, burst := range counts {
			for _, per := range []int64{1, 10, 1e9, 86400e9, math.MaxInt64} {
				s := shape{uint64(rate), uint64(per), uint64(burst)}
				m := model{big.NewRat(burst, 1), big.NewRat(burst, 1), big.NewRat(rate, per)}
				var b bucket
				for range 60 {
					// Steps are about a token's worth, and stay within a capped TTL.
					step := time.Duration(random.Int64N(min(per/rate, int64(longestTTL)/100)+2) * int64(random.IntN(3)))
					if b.ttl -= step; b.ttl <= 0 {
						b = bucket{}
					}
					n := min([]int64{1, 1, 1, 0, 2, burst / 3, burst}[random.IntN(7)], burst)
					r, next, changed := s.take(b, uint64(n))
					require.Equal(t, m.take(step, n), r, "%+v", s)
					if changed {
						b = bucketOf(next.value(), next.ttl)
						require.Equal(t, next, b)
					}
				}
			}
		}
	}
}

func TestClientsAreKeyedByAddressOrNetwork(t *testing.T) {
	for remote, want := range map[string]string{
		"192.0.2.1:80":             "192.0.2.1",
		"[::ffff:192.0.2.1]:80":    "192.0.2.1",
		"[2001:db8:0:1:2::3]:80":   "2001:db8:0:1::/64",
		"[fe80::1%eth0]:80":        "fe80::/64",
		"192.0.2.1":                "192.0.2.1",
		" 192.0.2.1 ":              "192.0.2.1",
		"192.0.2.1:":               "192.0.2.1",
		"::ffff:192.0.2.1":         "192.0.2.1",
		"2001:db8:0:1:2::3":        "2001:db8:0:1::/64",
		"[2001:DB8:0:1:2::3]":      "2001:db8:0:1::/64",
		"2001:db8:0:1:2:3:4:5:80":  "2001:db8:0:1::/64",
		"fe80::1%eth0":             "fe80::/64",
		"client.test:50123":        "client.test",
		"a socket with no address": "a socket with no address",
	} {
		assert.Equal(t, want, clientAddress(&http.Request{RemoteAddr: remote}))
	}
}

func TestBucketsOfVersionOneAreJudgedByTheCallersLimit(t *testing.T) {
	s := shape{3, 1e9, 3}
	for value, want := range map[string]Result{
		"": {RetryAfter: 1},
		"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff": {Allowed: true}, // a third of a nanosecond less
	} {
		r, _, _ := s.take(bucketOf(value, 666_666_667), 1)
		assert.Equal(t, want, r)
	}
}

func FuzzAnyLimitAndBucketGiveASaneAnswer(f *testing.F) {
	most := shape{math.MaxInt64, math.MaxInt64, math.MaxInt64}
	f.Add(shape{3, 1e9, 5}.encode(), int64(1e9), string(wide{math.MaxUint64, math.MaxUint64}.append(nil)))
	f.Add(most.encode(), int64(math.MaxInt64), string(wide{hi: 1 << 62}.append(nil)))
	f.Add(most.encode(), int64(math.MaxInt64), bucket{under: shape{1, 1, 1}, excess: wide{hi: 1 << 62}}.value())
	f.Add(shape{1, 1, 1}.encode(), int64(1), bucket{under: most, rest: wide{hi: 1 << 62}, excess: wide{hi: 1 << 62}}.value())
	f.Add(shape{1 << 21, 86400e9, 1 << 28}.encode(), int64(0), "") // as long as a rest
	f.Add("\x80", int64(0), "")
	f.Fuzz(func(t *testing.T, limit string, ttl int64, value string) {
		s, _, ok := cutShape(limit)
		if !ok {
			return
		}
		v, effect, err := takeOne(addon.Entry{Value: value, Left: time.Duration(max(ttl, 0))}, s.encode())
		require.NoError(t, err)
		assert.Less(t, int64(v), int64(s.burst))
		assert.GreaterOrEqual(t, int64(v), -int64(s.per))
		if v >= 0 || effect != (addon.Effect{}) {
			assert.Positive(t, effect.TTL)
			assert.Equal(t, s, bucketOf(effect.Value, effect.TTL).under)
		}
	})
}
