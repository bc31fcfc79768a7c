package engine

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
)

// This file is the owner's side of loads; load.go is the caller's.

// leaseLoad carries out the writes that deal only in load leases. The caller holds mu.
func (r *span) leaseLoad(c *Cache, w *Write, now clock.Time) status {
	key, at := cacheKey{c, strings.Clone(w.Key)}, now.Sub(0)
	switch {
	case w.Kind == renewLoad:
		r.loads.Renew(key, w.expect, at)
		return statusOK
	case w.Kind == abandonLoad && !r.loads.Holds(key, w.expect):
		return statusRefused
	case w.Kind == abandonLoad && w.Number != 0:
		r.loads.Fail(key, at)
		r.loadEnded(key, w.expect, false)
		return statusOK
	case w.Kind == abandonLoad:
		r.endLoad(key, w.absent)
		return statusOK
	}
	if it := itemOf(c.store.Get(r.data(), w.Key), now, 0); it.Version != 0 && it.Left >= 0 && it.Version != w.ticket {
		return statusPresent
	}
	holder, wait := r.loads.Acquire(key, w.expect, at)
	if holder == w.expect {
		w.Result = int64(wait)
		return statusOK
	}
	if w.from != nil {
		if r.watchers == nil {
			r.watchers = map[cacheKey]marks{}
		}
		r.watchers[key] |= w.from.mark
	}
	w.Result = int64(holder)
	return statusRefused
}

// endLoad voids a key's load lease, so that its result will not be stored.
// absent says that the load found no such record. The caller holds mu.
func (r *span) endLoad(key cacheKey, absent bool) {
	if holder := r.loads.End(key); holder != 0 {
		r.loadEnded(key, holder, absent)
	}
}

func (r *span) loadEnded(key cacheKey, token uint64, absent bool) {
	key.cache.flights.ended(key.key, token, absent)
	if waiting := r.watchers[key]; waiting != 0 {
		delete(r.watchers, key)
		r.e.tell(waiting, opLoadEnded, append(appendU64(key.append(nil), token), bit(absent, 1)))
	}
}

func (l *link) serveLoadEnded(in *reader) {
	c, key, token, absent := l.e.cache(cacheID(in.u64())), in.key(), in.u64(), in.u8() != 0
	if c != nil && !in.bad {
		c.flights.ended(key, token, absent)
	}
}
