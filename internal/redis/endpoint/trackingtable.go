package endpoint

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// readOverhead is about what it takes to remember that one client has read one key.
const readOverhead = 160

// reader is a client that caches what it reads. Only keys changes, under the table's lock.
type reader struct {
	conn     *conn
	target   *conn    // which is sent the invalidations
	prefixes []string // if it hears of keys whether it has read them or not
	origin   string   // of the changes that it does not want to hear of, if any
	keys     map[string]struct{}
}

// trackingTable says who must hear of a change to a key. As in Redis, keys of all
// databases are told apart only by their names.
type trackingTable struct {
	limit, bytes int64
	readers      map[*reader]struct{}
	broadcast    []*reader
	byKey        map[string][]*reader
}

func (t *trackingTable) add(r *reader) {
	if t.readers == nil {
		t.readers, t.byKey = map[*reader]struct{}{}, map[string][]*reader{}
	}
	if t.readers[r] = struct{}{}; r.prefixes != nil {
		t.broadcast = append(t.broadcast, r)
	}
}

func (t *trackingTable) remove(r *reader) {
	for key := range r.keys {
		t.forget(r, key)
	}
	t.broadcast = slices.DeleteFunc(t.broadcast, func(other *reader) bool { return other == r })
	if delete(t.readers, r); len(t.readers) == 0 {
		*t = trackingTable{limit: t.limit} // maps never shrink
	}
}

// remember must come before the read, so that a change which the read misses finds it here.
func (t *trackingTable) remember(r *reader, key string) {
	if _, ok := r.keys[key]; ok {
		return
	}
	for other := range t.byKey {
		if t.bytes < t.limit {
			break
		}
		t.recall(other, "")
	}
	if key = strings.Clone(key); r.keys == nil {
		r.keys = map[string]struct{}{}
	}
	r.keys[key], t.byKey[key] = struct{}{}, append(t.byKey[key], r)
	t.bytes += int64(len(key) + readOverhead)
}

func (t *trackingTable) forget(r *reader, key string) (had bool) {
	if _, had = r.keys[key]; !had {
		return false
	}
	if rest := slices.DeleteFunc(t.byKey[key], func(other *reader) bool { return other == r }); len(rest) > 0 {
		t.byKey[key] = rest
	} else {
		delete(t.byKey, key)
	}
	if delete(r.keys, key); len(r.keys) == 0 {
		r.keys = nil
	}
	t.bytes -= int64(len(key) + readOverhead)
	return true
}

// recall tells those who have read a key to drop it. One who made the change and does not
// want to hear of it stays in the table, as it may have read the key again since.
func (t *trackingTable) recall(key, origin string) {
	readers := t.byKey[key]
	delete(t.byKey, key)
	for _, r := range readers {
		if r.made(origin) {
			t.byKey[strings.Clone(key)] = []*reader{r}
		} else {
			t.forget(r, key)
			r.send(&key)
		}
	}
}

func (t *trackingTable) invalidate(key, origin string) {
	t.recall(key, origin)
	for _, r := range t.broadcast {
		if !r.made(origin) && slices.ContainsFunc(r.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }) {
			r.send(&key)
		}
	}
}

// flush tells every reader to drop all keys.
func (t *trackingTable) flush() {
	for r := range t.readers {
		r.keys = nil
		r.send(nil)
	}
	t.byKey, t.bytes = map[string][]*reader{}, 0
}

func (r *reader) made(origin string) bool { return origin != "" && origin == r.origin }

// send invalidates a key, or all keys if it is nil.
func (r *reader) send(key *string) {
	to := r.target
	broken := to.ctx.Err() != nil
	if broken {
		to = r.conn
	}
	p, _ := to.snapshot()
	w := resp.Writer{B: make([]byte, 0, 128), RESP3: p.resp3}
	switch {
	case broken && p.resp3:
		w.Push(2)
		w.Bulk("tracking-redir-broken")
		w.Int64(r.target.id)
		to.push(w.B)
		return
	case p.resp3:
		w.Push(2)
		w.Bulk("invalidate")
	case to != r.conn && p.subscribed != [families]int{}:
		w.Push(3)
		w.Bulk("message")
		w.Bulk("__redis__:invalidate")
	default:
		return
	}
	if key == nil {
		w.Null()
	} else {
		w.Bulks(*key)
	}
	to.push(w.B)
}
