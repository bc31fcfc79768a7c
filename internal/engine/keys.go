package engine

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

const (
	// keysStepWork is where one step of a walk stops, counting the bytes of the
	// keys found and a little for each entry looked at.
	keysStepWork = 512 << 10
	// maxSeen bounds the bytes of keys remembered from a range that takes several
	// steps. With them, the walk can start the range again if it moves.
	maxSeen = 16 << 20
)

type keysRequest struct {
	fromCaller `msgpack:"-"`
	Cache      uint64
	Prefix     string
	Ranges     []slot.Range
	Cursor     uint64 // into the first range
	Tenure     uint64 // for which the cursor holds
}

type keysReply struct {
	Keys           [][]string // for the first ranges; the last is incomplete if Cursor is set
	Cursor, Tenure uint64
	Restarted      bool // the first range was walked from its start
}

func allRanges() []slot.Range {
	ranges := make([]slot.Range, slot.Ranges)
	for i := range ranges {
		ranges[i] = slot.Range(i)
	}
	return ranges
}

// walk is a caller's progress through Keys.
type walk struct {
	c         *Cache
	todo      []slot.Range
	request   keysRequest
	seen      map[string]bool // in the first range, if it is partly done
	seenBytes int
}

// Keys yields the cluster's keys that start with prefix. It holds nothing
// between steps, so the loop's body may use the cache.
func (c *Cache) Keys(ctx context.Context, prefix string, yield func(string, error) bool) {
	if err := CheckKey(prefix); err != nil {
		yield("", err)
		return
	}
	w := walk{c: c, todo: allRanges(), request: keysRequest{Cache: uint64(c.id), Prefix: prefix}}
	for len(w.todo) > 0 {
		keys, err := w.step(ctx)
		if err != nil {
			yield("", err)
			return
		}
		for _, key := range keys {
			if !yield(key, nil) {
				return
			}
		}
	}
}

func (w *walk) step(ctx context.Context) ([]string, error) {
	e := w.c.e
	call := e.begin(ctx)
	for {
		l, err := call.locate(w.todo[0])
		if err != nil {
			return nil, err
		}
		w.request.Ranges = append(w.request.Ranges[:0], w.todo[0])
		for _, id := range w.todo[1:] {
			if e.routes[id].Load() == l && (l != nil || e.spans[id].serving()) {
				w.request.Ranges = append(w.request.Ranges, id)
			}
		}
		a, err := ask(ctx, call.deadline, l, opKeys, w.request, e.serveKeys)
		if err == nil && len(a.Keys) > 0 && len(a.Keys) <= len(w.request.Ranges) {
			return w.advance(a)
		}
		if err := call.pause(); err != nil {
			return nil, err
		}
	}
}

func (w *walk) advance(a keysReply) ([]string, error) {
	if a.Restarted && w.seenBytes > maxSeen {
		return nil, fmt.Errorf("%w (a very large slot moved during Keys; start the walk again)", ErrUnavailable)
	}
	a.Keys[0] = slices.DeleteFunc(a.Keys[0], func(key string) bool { return w.seen[key] })
	done := w.request.Ranges[:len(a.Keys)]
	if a.Cursor == 0 || len(a.Keys) > 1 {
		w.seen, w.seenBytes = nil, 0
	}
	w.todo = slices.DeleteFunc(w.todo, func(id slot.Range) bool { return slices.Contains(done, id) })
	if w.request.Cursor, w.request.Tenure = a.Cursor, a.Tenure; a.Cursor != 0 {
		w.todo = slices.Insert(w.todo, 0, done[len(done)-1])
		if w.seen == nil {
			w.seen = map[string]bool{}
		}
		for _, key := range a.Keys[len(a.Keys)-1] {
			if w.seenBytes <= maxSeen {
				w.seen[key], w.seenBytes = true, w.seenBytes+len(key)+48
			}
		}
	}
	return slices.Concat(a.Keys...), nil
}

func (e *Engine) serveKeys(q keysRequest) (a keysReply) {
	c := e.cache(cacheID(q.Cache))
	work := 0
	for i := 0; c != nil && i < len(q.Ranges) && work < keysStepWork; i++ {
		r := &e.spans[q.Ranges[i]%slot.Ranges]
		var keys []string
		var cursor, tenure uint64
		for first := true; first || cursor != 0 && work < keysStepWork; first = false {
			r.mu.Lock()
			now, current := e.clock.Now(), uint64(e.self.ID)+r.tenure
			if first && i == 0 && q.Cursor != 0 {
				if a.Restarted = q.Tenure != current; !a.Restarted {
					cursor = q.Cursor
				}
			}
			if !r.serving() || !e.valid(now) || !first && tenure != current {
				r.mu.Unlock()
				return a
			}
			tenure = current
			cursor = c.store.Scan(r.data(), cursor, scanStep/4, func(en *store.Entry) {
				if work += 8; en.Fresh(now) && strings.HasPrefix(en.Key(), q.Prefix) {
					keys, work = append(keys, strings.Clone(en.Key())), work+len(en.Key())+16
				}
			})
			r.mu.Unlock()
		}
		a.Keys, a.Cursor, a.Tenure = append(a.Keys, keys), cursor, tenure
	}
	return a
}
