package shard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
)

// maxTxBytes bounds what one call may write, as it travels as one record.
const (
	maxTxBytes = 40 << 20
	perEdit    = 64
)

func errTxTooLarge() error {
	return fmt.Errorf("%w (one call may write %d MiB in all)", proto.ErrTooLarge, maxTxBytes>>20)
}

type txState uint8

const (
	txWaiting txState = iota
	txRunning
	txOver
)

// Tx is a function's view of its keys. It holds their latches, so nothing else
// writes them, and keeps its writes to itself until the function returns.
// txcommit.go has the steps that its runner takes it through.
type Tx struct {
	node       *Node
	r          *Range
	keys       []string // as the caller gave them
	sorted     []string // each once
	options    proto.Options
	delivery   proto.Delivery
	from       *Link // nil if the caller is on this node
	trace      *observe.Trace
	latched    bool
	began      clock.Time
	wall       int64 // the wall clock then
	deadline   clock.Time
	offset     uint64 // of the range's log then
	generation uint64

	mu        sync.Mutex // the function may leak its Tx to other goroutines
	state     txState
	ctx       context.Context // made when the function first asks for it
	cancel    context.CancelFunc
	edits     []edit
	edited    map[proto.Key]int // indexes into edits, once there are many
	bytes     int
	late      map[string]bool // the keys that it was not given, and has latched
	lateBytes int
	contended []string // such a key whose latch was held, if there was one
	allCopies bool
	wake      <-chan struct{}
	parkFor   time.Duration

	returned, committed proto.Status
	result              string
	ack                 ack
	oneEdit             [1]edit
}

// Keys returns the call's keys. The caller must not change them.
func (tx *Tx) Keys() []string { return tx.keys }

// Now returns the owner's wall clock, as it was when the function began.
func (tx *Tx) Now() time.Time { return time.Unix(0, tx.wall) }

// Context returns a context that ends with this run of the function, or at its
// deadline. withTimeout makes it, as this package starts no timer.
func (tx *Tx) Context(withTimeout func(context.Context, time.Duration) (context.Context, context.CancelFunc)) context.Context {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.ctx == nil {
		tx.ctx, tx.cancel = withTimeout(tx.trace.Into(tx.node.Context()), tx.deadline.Sub(tx.node.Clock.Now()))
	}
	if tx.state != txRunning {
		tx.cancel()
	}
	return tx.ctx
}

// Options returns the call's options.
func (tx *Tx) Options() proto.Options {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.options
}

// Token returns a fencing token: a number greater than any that an earlier call
// which wrote one of these keys was given, across changes of owner too. If the
// range is not taking writes it returns zero, and the function is run again.
func (tx *Tx) Token() uint64 {
	token := tx.r.issueToken(tx.generation, tx.Now())
	if token == 0 {
		tx.generation = math.MaxUint64 // which the commit will not match
	}
	return token
}

// WaitForCopies makes the call return only once every replica that is in sync
// holds the range's log up to and including this call's writes.
func (tx *Tx) WaitForCopies() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.allCopies = true
}

// Park holds the call's reply back, with its latches released, until wake is
// ready, d has passed or the range moves.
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
	if tx.node.Cache(c.ID) != c {
		return fmt.Errorf("shoal: cache %q belongs to another node than the function; declare both on the same one", c.Name)
	}
	if tx.contended != nil {
		return errContended
	}
	if _, named := slices.BinarySearch(tx.sorted, key); !named && !tx.late[key] {
		return tx.latchLate(key)
	}
	return nil
}

var errContended = errors.New("shoal: the function met a key that is busy, and will be run again once it is free; return this error")

// latchLate takes the latch of a key that the call did not name. To wait for it out
// of order could deadlock, so if it is held the function starts again, with that key
// among those that it queues for. The caller holds tx.mu.
func (tx *Tx) latchLate(key string) error {
	if err := proto.CheckCallKeys([]string{tx.keys[0], key}); err != nil {
		return err
	}
	if len(tx.sorted)+len(tx.late) >= proto.MaxCallKeys || tx.lateBytes+len(key) > proto.MaxValue {
		return fmt.Errorf("%w (one call may touch %d keys, of 32 MiB in all)", proto.ErrTooLarge, proto.MaxCallKeys)
	}
	r, key := tx.r, strings.Clone(key)
	tx.lateBytes += len(key)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.latches.held(key) {
		tx.contended = []string{key}
		return errContended
	}
	if r.latches.take(key); tx.late == nil {
		tx.late = map[string]bool{}
	}
	tx.late[key], tx.offset = true, uint64(r.log.Offset())
	return nil
}

// find returns the index of key's edit, or -1.
func (tx *Tx) find(key proto.Key) int {
	if tx.edited == nil {
		return slices.IndexFunc(tx.edits, func(ed edit) bool { return ed.Key == key })
	}
	if i, ok := tx.edited[key]; ok {
		return i
	}
	return -1
}

// current returns what key holds as the function sees it.
func (tx *Tx) current(c *Cache, key string) Item {
	if i := tx.find(c.Key(key)); i >= 0 {
		it := itemOf(tx.edits[i].Entry, tx.began, 0)
		if it.Entry != nil {
			it.Version = tx.offset + 1
		}
		return it
	}
	en := c.Store.Get(tx.r.data(), key)
	if en != nil {
		c.Store.Touch(en, tx.began)
	}
	return itemOf(en, tx.began, 0)
}

// Get reads a key. The caller counts the read, once it has decoded the value.
func (tx *Tx) Get(c *Cache, key string) (Item, error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if err := tx.check(c, key); err != nil {
		return Item{}, err
	}
	it := tx.current(c, key)
	if it.Tree && it.Hit() {
		return Item{}, proto.ErrWrongType
	}
	return it, nil
}

// Peek returns the encoded value of a key in the named cache, and the time until
// its deadline. It returns false if the key is absent, and counts no hit or miss.
func (tx *Tx) Peek(cache, key string) (value string, left time.Duration, ok bool) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	c := tx.node.Cache(proto.CacheIDOf(cache))
	if c == nil || tx.check(c, key) != nil {
		return "", 0, false
	}
	if it := tx.current(c, key); it.Hit() {
		return it.Value, it.Left, true
	}
	return "", 0, false
}

// Write buffers a Put or a Remove. A Put that names no tags keeps the key's, and sets them in m.
func (tx *Tx) Write(c *Cache, m *proto.Mutation) error {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if err := tx.check(c, m.Key); err != nil {
		return err
	}
	if err := tx.node.RequireTags(m.Tags); err != nil {
		return err
	}
	ed := removal(c, m.Key)
	i := tx.find(ed.Key)
	if m.Kind == proto.Put {
		old := c.Store.Get(tx.r.data(), m.Key)
		if i >= 0 {
			old = tx.edits[i].Entry
		}
		if old != nil && !old.Fresh(tx.began) {
			old = nil
		} else if old != nil && !m.Retag {
			// DeleteTag would miss an entry that is evicted meanwhile, so the commit checks for it.
			if m.Tags = old.Tags(); i >= 0 {
				ed.inherits = tx.edits[i].inherits
			} else if m.Tags != "" {
				ed.inherits = old
			}
		}
		ed.build(m, m.Value, old, tx.began)
	}
	if ed.Entry == nil {
		ed.Key = ed.Key.Clone() // the function may reuse its string before the commit
	}
	bytes := tx.bytes + perEdit + ed.Size()
	if i >= 0 {
		bytes -= perEdit + tx.edits[i].Size()
	}
	if bytes > maxTxBytes {
		return errTxTooLarge()
	}
	tx.stage(i, ed, bytes, m.Replicas)
	return nil
}

// stage buffers an edit in the place of the one at i, if any, after which the call has
// written so many bytes. The caller holds tx.mu.
func (tx *Tx) stage(i int, ed edit, bytes, replicas int) {
	tx.bytes, tx.options.Replicas = bytes, proto.BothReplicas(tx.options.Replicas, replicas)
	if i >= 0 {
		tx.edits[i] = ed
		return
	}
	const few = 8
	if tx.edits = append(tx.edits, ed); len(tx.edits) == few {
		tx.edited = map[proto.Key]int{}
	}
	for i := len(tx.edited); tx.edited != nil && i < len(tx.edits); i++ {
		tx.edited[tx.edits[i].Key] = i
	}
}
