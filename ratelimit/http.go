package ratelimit

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/netip"
	"strconv"
	"time"
)

// longestKey is the longest key that a request may have stored as it is.
const longestKey = 256

// Middleware returns a wrapper for handlers. It answers a request over the limit
// with 429 Too Many Requests, and Retry-After in whole seconds, rounded up.
//
// key names a request's bucket; one over 256 bytes is replaced by its hash. With
// nil the key is the client's address, or its /64 for IPv6. Behind a proxy that is
// the proxy's address, so pass a function.
//
// If the cluster gives no answer the request is let through, so that trouble with
// the cache does not take the service down. Where it must be refused instead, call
// [Limiter.Allow] yourself. A request whose own context has ended gets 503.
func (l *Limiter) Middleware(key func(*http.Request) string) func(http.Handler) http.Handler {
	if key == nil {
		key = clientAddress
	}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			result, err := l.Allow(r.Context(), shorten(key(r)))
			switch {
			case err != nil && r.Context().Err() != nil: // or hanging up would be a way round the limit
				refuse(w, http.StatusServiceUnavailable)
			case err != nil || result.Allowed:
				next.ServeHTTP(w, r)
			default:
				w.Header().Set("Retry-After", strconv.FormatInt(int64((result.RetryAfter-1)/time.Second)+1, 10))
				refuse(w, http.StatusTooManyRequests)
			}
		})
	}
}

func refuse(w http.ResponseWriter, code int) { http.Error(w, http.StatusText(code), code) }

// shorten keeps a client from choosing a key that is too large to be counted.
func shorten(key string) string {
	if len(key) <= longestKey {
		return key
	}
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:])
}

func clientAddress(r *http.Request) string {
	client, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return r.RemoteAddr
	}
	addr := client.Addr().Unmap()
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
