package ratelimit

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// longestKey is the longest key that a request may have stored as it is.
const longestKey = 256

// MiddlewareConfig says how requests are counted. The zero value counts each as one
// token, by the client's address, under the limiter's own limit.
type MiddlewareConfig struct {
	// Key names a request's bucket; one over 256 bytes is replaced by its hash. If
	// Key is nil or returns "", the key is the client's address, or its /64 for IPv6.
	// Behind a proxy that is the proxy's address.
	Key func(*http.Request) string
	// Limit returns a request's limit, as for [Limiter.With], or zero for the limiter's own.
	Limit func(*http.Request) Limit
	// Cost returns how many tokens a request takes. One that costs more than the
	// limit's Burst gets 429 with no Retry-After.
	Cost func(*http.Request) int
	// OnError hears why a request could not be counted: the cluster gave no answer,
	// or the limit or the cost is not valid. The request is let through if it
	// returns true, and otherwise gets 503. By default it is let through, so that
	// trouble with the cache does not take the service down, and the first is logged.
	OnError func(r *http.Request, err error) (allow bool)
}

// Middleware is [Limiter.MiddlewareWith] for when only the key needs saying. The
// requests for which key returns "" share one bucket.
func (l *Limiter) Middleware(key func(*http.Request) string) func(http.Handler) http.Handler {
	if key == nil {
		key = clientAddress
	}
	return l.middleware(MiddlewareConfig{Key: key})
}

// MiddlewareWith returns a wrapper for handlers. It answers a request over the limit
// with 429 Too Many Requests, and Retry-After in whole seconds, rounded up. A request
// whose own context has ended gets 503.
func (l *Limiter) MiddlewareWith(cfg MiddlewareConfig) func(http.Handler) http.Handler {
	key := cfg.Key
	cfg.Key = func(r *http.Request) string {
		if key != nil {
			if k := key(r); k != "" {
				return k
			}
		}
		return clientAddress(r)
	}
	return l.middleware(cfg)
}

func (l *Limiter) middleware(cfg MiddlewareConfig) func(http.Handler) http.Handler {
	if cfg.OnError == nil {
		cfg.OnError = func(_ *http.Request, err error) bool {
			l.failedOpen.Give("ratelimit: a request could not be counted, and was let through; set MiddlewareConfig.OnError to hear of each, or to refuse them",
				"limiter", l.name, "error", err)
			return true
		}
	}
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch result, err := l.count(r, &cfg); {
			// Hanging up must not be a way round the limit.
			case err != nil && (r.Context().Err() != nil || !cfg.OnError(r, err)):
				refuse(w, http.StatusServiceUnavailable)
			case err != nil || result.Allowed:
				next.ServeHTTP(w, r)
			default:
				if result.RetryAfter > 0 {
					w.Header().Set("Retry-After", strconv.FormatInt(int64((result.RetryAfter-1)/time.Second)+1, 10))
				}
				refuse(w, http.StatusTooManyRequests)
			}
		})
	}
}

func (l *Limiter) count(r *http.Request, cfg *MiddlewareConfig) (_ Result, err error) {
	if cfg.Limit != nil {
		if limit := cfg.Limit(r); limit != (Limit{}) {
			if l, err = l.With(limit); err != nil {
				return Result{}, err
			}
		}
	}
	cost := 1
	if cfg.Cost != nil {
		cost = cfg.Cost(r)
	}
	if int64(cost) > int64(l.shape.burst) {
		return Result{}, nil // an error would let the dearest requests through
	}
	return l.AllowN(r.Context(), shorten(cfg.Key(r)), cost)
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

// clientAddress takes RemoteAddr as net/http sets it, or as middleware that trusts
// a proxy's header leaves it: with or without brackets and a port.
func clientAddress(r *http.Request) string {
	remote := strings.TrimSpace(r.RemoteAddr)
	addr, err := netip.ParseAddr(strings.Trim(remote, "[]"))
	if port := strings.LastIndexByte(remote, ':'); err != nil && port >= 0 {
		remote = remote[:port]
		addr, err = netip.ParseAddr(strings.Trim(remote, "[]"))
	}
	if err != nil {
		return remote
	} else if addr = addr.Unmap(); addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
