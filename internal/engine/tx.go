package engine

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/prefetch"
)

// maxTxBytes bounds what one call may write, as it travels as one record.
const maxTxBytes = 40 << 20

// Options is what a caller's write options come to.
type Options struct {
	TTL      time.Duration
	HasTTL   bool
	KeepTTL  bool
	Replicas int
}

func (o Options) append(b []byte) []byte {
	return appendUvarint(appendVarint(append(b, bit(o.HasTTL, 1)|bit(o.KeepTTL, 2)), o.TTL), min(o.Replicas, maxReplicas))
}

func readOptions(in *reader) Options {
	flags := in.u8()
	return Options{HasTTL: flags&1 != 0, KeepTTL: flags&2 != 0, TTL: in.duration(), Replicas: in.upTo(maxReplicas)}
}

type txState uint8

const (
	txWaiting txState = iota
	txRunning
	txOver
)

// Tx is a function's view of its keys. It holds their gates, so nothing else
// writes them, and keeps its writes to itself until the function returns.
type Tx struct {
	r       *span
	keys    []string // as the caller gave them
	gates   []string // sorted, each once
	options Options
	began   clock.Time
	offset  uint64

	mu        sync.Mutex // the function may leak its Tx to other goroutines
	state     txState
	edits     []edit
	edited    map[cacheKey]int // indexes into edits, once there are many
	bytes     int
	allCopies bool
	wake      <-chan struct{}
	parkFor   time.Duration

	oneKey  [1]string
	oneEdit [1]edit
}

func (tx *Tx) init(r *span, keys []string, o Options) {
	prefetch.Struct(r)
	tx.r, tx.keys, tx.gates, tx.options, tx.edits = r, keys, keys, o, tx.oneEdit[:0]
	if len(keys) > 1 {
		tx.gates = slices.Compact(slices.Sorted(slices.Values(keys)))
	}
}

// Keys returns the call's keys. The caller must not change them.
func (tx *Tx) Keys() []string { return tx.keys }

// Now returns the owner's wall clock, as it was when the function began.
func (tx *Tx) Now() time.Time { return time.Unix(0, int64(tx.began)+tx.r.e.wallShift.Load()) }

// Options returns the call's options.
func (tx *Tx) Options() Options {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.options
}

// Token returns a number greater than any that an earlier call which wrote one
// of these keys was given, across changes of owner too.
func (tx *Tx) Token() uint64 { return tx.offset + 1 }

// WaitForCopies makes the call return only once every replica that is in sync
// holds the range's log up to and including this call's writes.
func (tx *Tx) WaitForCopies() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.allCopies = true
}

// Park holds the call's reply back, with its gates open, until wake is ready, d
// has passed or the range moves.
func (tx *Tx) Park(wake <-chan struct{}, d time.Duration) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.wake, tx.parkFor = wake, d
}

// check refuses an access that the Tx does not cover. The caller holds tx.mu.
func (tx *Tx) check(c *Cache, key string) error {
	if tx.state != txRunning {
		return errors.New("shoal: a Tx was used after its function had ended; do all the work before returning")
	}
	if c.e != tx.r.e {
		return fmt.Errorf("shoal: cache %q belongs to another node than the function; declare both on the same one", c.name)
	}
	if _, named := slices.BinarySearch(tx.gates, key); !named {
		return fmt.Errorf("%w (and it may touch only those given to Call, which %.64q was not)", ErrCrossSlot, key)
	}
	return nil
}

// find returns the index of key's edit, or -1.
func (tx *Tx) find(key cacheKey) int {
	if tx.edited == nil {
		return slices.IndexFunc(tx.edits, func(ed edit) bool { return ed.cache == key.cache && ed.key == key.key })
	}
	if i, ok := tx.edited[key]; ok {
		return i
	}
	return -1
}

// current returns what key holds as the function sees it.
func (tx *Tx) current(c *Cache, key string) Item {
	if i := tx.find(cacheKey{c, key}); i >= 0 {
		it := itemOf(tx.edits[i].entry, tx.began, 0)
		if it.Entry != nil {
			it.Version = tx.Token()
		}
		return it
	}
	en := c.store.Get(tx.r.data(), key)
	if en != nil {
		c.store.Touch(en, tx.began)
	}
	return itemOf(en, tx.began, 0)
}

// Get reads a key.
func (tx *Tx) Get(c *Cache, key string) (Item, error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if err := tx.check(c, key); err != nil {
		return Item{}, err
	}
	it := tx.current(c, key)
	c.count(key, &it, 0)
	return it, nil
}

// Peek returns the encoded value of a key in the named cache, and the time until
// its deadline. It returns false if the key is absent, and counts no hit or miss.
func (tx *Tx) Peek(cache, key string) (value string, left time.Duration, ok bool) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	c := tx.r.e.cache(idOf(cache))
	if c == nil || tx.check(c, key) != nil {
		return "", 0, false
	}
	if it := tx.current(c, key); it.Hit() {
		return it.Value, it.Left, true
	}
	return "", 0, false
}

// Write buffers a Put or a Remove.
func (tx *Tx) Write(c *Cache, w *Write) error {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if err := tx.check(c, w.Key); err != nil {
		return err
	}
	w.edits[0] = edit{change: change{cache: c, key: w.Key}}
	if w.Kind == Put {
		var old Item
		if w.KeepTTL {
			old = tx.current(c, w.Key)
		}
		if !old.Hit() {
			old.Entry = nil
		}
		c.build(w, w.Value, old.Entry, tx.began)
	}
	key, ed := cacheKey{c, w.Key}, w.edits[0]
	i := tx.find(key)
	bytes := tx.bytes + ed.weight()
	if i >= 0 {
		bytes -= tx.edits[i].weight()
	}
	if bytes > maxTxBytes {
		return fmt.Errorf("%w (one call may write %d MiB in all)", ErrTooLarge, maxTxBytes>>20)
	}
	tx.bytes, tx.options.Replicas = bytes, max(tx.options.Replicas, w.Replicas)
	if i >= 0 {
		tx.edits[i] = ed
		return nil
	}
	const few = 8
	if tx.edits = append(tx.edits, ed); len(tx.edits) == few {
		tx.edited = map[cacheKey]int{}
	}
	for i := len(tx.edited); tx.edited != nil && i < len(tx.edits); i++ {
		tx.edited[cacheKey{tx.edits[i].cache, tx.edits[i].key}] = i
	}
	return nil
}

func (ed *edit) weight() int {
	if ed.entry == nil {
		return 64 + len(ed.key)
	}
	return 64 + len(ed.key) + len(ed.entry.Value())
}

// overBudget reports whether the edits could not fit even an empty cache.
func (tx *Tx) overBudget() bool {
	if len(tx.edits) < 2 {
		return false
	}
	type sum struct{ bytes, entries int64 }
	sums := map[*Cache]sum{}
	for i := range tx.edits {
		if ed := &tx.edits[i]; ed.entry != nil {
			s, limits := sums[ed.cache], ed.cache.settings.Load()
			s = sum{s.bytes + ed.entry.Size(), s.entries + 1}
			if s.bytes > limits.MaxBytes || limits.MaxEntries > 0 && s.entries > limits.MaxEntries {
				return true
			}
			sums[ed.cache] = s
		}
	}
	return false
}
