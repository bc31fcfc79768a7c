// Package stampede keeps a crowd of callers from overrunning the source behind
// a cache.
//
// Most programs need only [Bloom], for CacheConfig.MayExist. [Jitter],
// [RefreshEarly] and [Leases] are the rules that GetOrLoad applies by itself.
//
// The machinery that runs the loads is in internal/loading.
package stampede

import (
	"math"
	"math/rand/v2"
	"time"
)

// Jitter cuts a positive ttl by a random amount, up to the given share of it,
// so that keys loaded together do not expire together.
func Jitter(ttl time.Duration, share float64) time.Duration {
	if ttl <= 0 || share <= 0 || math.IsNaN(share) {
		return ttl
	}
	return max(ttl-time.Duration(float64(ttl)*min(share, 1)*rand.Float64()), 1)
}

// RefreshEarly reports whether this reader should reload a value that has left
// to live and took loadTime to load. The chance is exp(-left/(loadTime*beta)),
// the XFetch rule of Vattani, Chierichetti and Lowenstein.
func RefreshEarly(left, loadTime time.Duration, beta float64) bool {
	const hopeless = 24 // e^-24: not worth drawing a number for
	window := float64(loadTime) * beta
	return window > 0 && float64(left) < window*hopeless && float64(left) <= window*rand.ExpFloat64()
}
