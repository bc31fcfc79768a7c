package endpoint

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// readOverhead is about what it takes to remember that one client has read one key.
const readOverhead = 160

// maxGathered is about how many bytes of keys one broadcast invalidation carries at most.
const maxGathered = 64 << 10

// reader is a client that caches what it reads. It changes under the table's lock.
type reader struct {
	conn     *conn
	target   *conn    // which is sent the invalidations
	prefixes []string // if it hears of keys whether it has read them or not
	origin   string   // of the changes that it does not want to hear of, if any
	keys     map[string]struct{}

	gathered      []string // changed keys with its prefixes, which go out together
	gatheredBytes int
	writing       bool // they wait for the end of its own command
}

// trackingTable says who must hear of a change to a key. As in Redis, keys of all
// databases are told apart only by their names.
type trackingTable struct {
	limit, bytes int64
	maxKeys      atomic.Int64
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
		t.readers, t.broadcast, t.byKey, t.bytes = nil, nil, nil, 0 // maps never shrink
	}
}

// remember must come before the read, so that a change which the read misses finds it here.
func (t *trackingTable) remember(r *reader, key string) {
	if _, ok := r.keys[key]; ok {
		return
	}
	t.makeRoom(1)
	if key = strings.Clone(key); r.keys == nil {
		r.keys = map[string]struct{}{}
	}
	r.keys[key], t.byKey[key] = struct{}{}, append(t.byKey[key], r)
	t.bytes += int64(len(key) + readOverhead)
}

// makeRoom invalidates keys until so many more fit.
func (t *trackingTable) makeRoom(keys int) {
	most := t.maxKeys.Load()
	for key := range t.byKey {
		if t.bytes < t.limit && (most == 0 || int64(len(t.byKey)+keys) <= most) {
			break
		}
		t.recall(key, "")
	}
}

func (t *trackingTable) forget(r *reader, key string) (had bool) {
	if _, had = r.keys[key]; !had {
		return false
	}
	if rest := slices.DeleteFunc(t.byKey[key], func(other *reader) bool { return other == r }); len(rest) > 0 {
		t.byKey[strings.Clone(key)] = rest // an assignment replaces the key too, and this may be an argument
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
			r.send(key)
		}
	}
}

func (t *trackingTable) invalidate(key, origin string) {
	t.recall(key, origin)
	for _, r := range t.broadcast {
		if !r.made(origin) && slices.ContainsFunc(r.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }) {
			r.gathered = append(r.gathered, key)
			if r.gatheredBytes += len(key) + resp.ArgOverhead; r.gatheredBytes > maxGathered {
				r.sendGathered()
			}
		}
	}
}

func (t *trackingTable) sendGathered() {
	for _, r := range t.broadcast {
		if !r.writing {
			r.sendGathered()
		}
	}
}

// sendGathered sends one invalidation for each prefix that has had a change.
func (r *reader) sendGathered() {
	slices.Sort(r.gathered)
	for keys := slices.Compact(r.gathered); len(keys) > 0; {
		// Prefixes are only ever added, so each key has one.
		prefix := r.prefixes[slices.IndexFunc(r.prefixes, func(prefix string) bool { return strings.HasPrefix(keys[0], prefix) })]
		n := 1
		for n < len(keys) && strings.HasPrefix(keys[n], prefix) {
			n++
		}
		r.send(keys[:n]...)
		keys = keys[n:]
	}
	r.gathered, r.gatheredBytes = nil, 0
}

// flush tells every reader to drop all keys.
func (t *trackingTable) flush() {
	for r := range t.readers {
		r.keys, r.gathered, r.gatheredBytes = nil, nil, 0
		r.send()
	}
	t.byKey, t.bytes = map[string][]*reader{}, 0
}

func (r *reader) made(origin string) bool { return origin != "" && origin == r.origin }

// send invalidates some keys, or all if it is given none.
func (r *reader) send(keys ...string) {
	to := r.target
	broken := to.gone()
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
	if len(keys) == 0 {
		w.Null()
	} else {
		w.Bulks(keys...)
	}
	to.push(w.B)
}
