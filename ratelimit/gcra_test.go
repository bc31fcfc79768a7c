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
)

// model is a token bucket in exact fractions.
type model struct{ tokens, burst, perNanosecond *big.Rat }

func (m model) take(after time.Duration) Result {
	one := big.NewRat(1, 1)
	m.tokens.Add(m.tokens, new(big.Rat).Mul(m.perNanosecond, big.NewRat(int64(after), 1)))
	if m.tokens.Cmp(m.burst) > 0 {
		m.tokens.Set(m.burst)
	}
	if m.tokens.Cmp(one) >= 0 {
		m.tokens.Sub(m.tokens, one)
		return Result{Allowed: true, Remaining: int(new(big.Int).Div(m.tokens.Num(), m.tokens.Denom()).Int64())}
	}
	early := new(big.Rat).Sub(m.tokens, one)
	early.Quo(early, m.perNanosecond) // negative, so that Div rounds the wait up
	return Result{RetryAfter: -time.Duration(new(big.Int).Div(early.Num(), early.Denom()).Int64())}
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
					var v verdict
					v, b, _ = s.take(b)
					require.Equal(t, m.take(step), v.result(), "%+v", s)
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
		"a socket with no address": "a socket with no address",
	} {
		assert.Equal(t, want, clientAddress(&http.Request{RemoteAddr: remote}))
	}
}

func FuzzAnyLimitAndBucketGiveASaneAnswer(f *testing.F) {
	f.Add(shape{3, 1e9, 5}.encode(), int64(1e9), wide{math.MaxUint64, math.MaxUint64}.encode())
	f.Add(shape{math.MaxInt64, math.MaxInt64, math.MaxInt64}.encode(), int64(math.MaxInt64), wide{hi: 1 << 62}.encode())
	f.Add("\x80", int64(0), "")
	f.Fuzz(func(t *testing.T, limit string, ttl int64, rest string) {
		s, ok := decodeShape(limit)
		if !ok {
			return
		}
		v, next, changed := s.take(bucket{ttl: time.Duration(max(ttl, 0)), rest: rest})
		assert.Less(t, int64(v), int64(s.burst))
		assert.GreaterOrEqual(t, int64(v), -int64(s.per))
		assert.True(t, !changed || next.ttl > 0, "a TTL of zero would never expire")
	})
}
