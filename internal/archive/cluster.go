package archive

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Cluster is a running cluster, as one of its nodes reaches it, or a client of one.
// No call depends on the node that took the call before.
type Cluster interface {
	// Caches lists the portable caches, by name.
	Caches(ctx context.Context) ([]Cache, error)
	// Dump returns a block of a cache's entries, and the cursor for the next. A walk
	// starts and ends with an empty cursor. A call that failed may be repeated.
	Dump(ctx context.Context, cache, cursor string) (block []byte, next string, err error)
	// Load stores a block's records in order, over what their keys hold, and returns
	// once the replicas have them. The blocks of one stream have the same id. A call
	// that failed may be repeated.
	Load(ctx context.Context, id uint64, block []byte) (Loaded, error)
}

// Cache describes one of a cluster's caches.
type Cache struct {
	Settings  proto.Settings    `msgpack:"Settings"`
	Keys      int64             `msgpack:"Keys"`      // about
	Evictions map[string]uint64 `msgpack:"Evictions"` // so far, by member
}

// Loaded counts what became of keys.
type Loaded struct {
	Stored  int64 `msgpack:"Stored"`  // or removed, if that is what their records said
	Expired int64 `msgpack:"Expired"` // their deadlines had passed, so their keys were left alone
	// Dropped were over their cache's whole budget, could not be mirrored, or were large
	// collections that were evicted or written to while they were being loaded.
	Dropped int64    `msgpack:"Dropped"`
	Reasons []string `msgpack:"Reasons"` // for the first few of those
	// Oversized says that a key, or the part of it that had come, was over its cache's budget.
	Oversized bool `msgpack:"Oversized"`
	// Evicted is how many entries the loaded caches evicted meanwhile. Only [Loader.Close] sets it.
	Evicted int64 `msgpack:"-"`
}

// Add adds o's counts to l's.
func (l *Loaded) Add(o Loaded) {
	const few = 10
	l.Stored, l.Expired, l.Dropped = l.Stored+o.Stored, l.Expired+o.Expired, l.Dropped+o.Dropped
	l.Oversized = l.Oversized || o.Oversized
	l.Reasons = append(l.Reasons, o.Reasons[:min(len(o.Reasons), few-len(l.Reasons))]...)
}

// Err returns an error if any key was dropped.
func (l *Loaded) Err() error {
	if l.Dropped == 0 {
		return nil
	}
	err := fmt.Errorf("%d of the keys could not be stored: %s", l.Dropped, strings.Join(l.Reasons, "; "))
	if l.Oversized {
		return fmt.Errorf("%w (%w)", proto.ErrTooLarge, err)
	}
	return err
}

// Walk passes visit each cache's settings and then its entries, which visit must not
// keep. Every key that is there throughout comes once, and no key comes twice.
func Walk(ctx context.Context, from Cluster, caches []Cache, visit func(*Record) error) error {
	var rec Record
	for _, c := range caches {
		if err := visit(&Record{Cache: c.Settings.Name, Settings: &c.Settings}); err != nil {
			return err
		}
		for cursor, first := "", true; first || cursor != ""; first = false {
			block, next, err := from.Dump(ctx, c.Settings.Name, cursor)
			for in := Decode(block); err == nil && in.Left() > 0; {
				if err = in.Next(&rec); err == nil {
					err = visit(&rec)
				}
			}
			if cursor = next; err != nil {
				return err
			}
		}
	}
	return nil
}

// Loader stores a stream of records in a cluster. It fills blocks while one is being
// loaded. The records of one slot stay in order, and follow the settings that came before them.
type Loader struct {
	ctx     context.Context
	to      Cluster
	id      uint64
	before  []Cache
	touched map[string]bool
	last    string // a name in touched

	filling []Block // each for its share of the ranges
	sent    Block
	pending chan error // nil if no block is being loaded
	loaded  Loaded     // that load's, while there is one
	err     error
}

// NewLoader starts a stream whose keys come in no order. Close must follow. It holds up
// to 32 blocks, as an owner stores keys much faster if they are of few ranges.
func NewLoader(ctx context.Context, to Cluster) (*Loader, error) { return newLoader(ctx, to, 32) }

func newLoader(ctx context.Context, to Cluster, blocks int) (*Loader, error) {
	before, err := to.Caches(ctx)
	if err != nil {
		return nil, err
	}
	return &Loader{ctx: ctx, to: to, id: rand.Uint64(), before: before, touched: map[string]bool{}, filling: make([]Block, blocks)}, nil
}

// Add copies a record into the stream. If it fails [Record.Check] the stream may go on.
func (l *Loader) Add(r *Record) error {
	if err := r.Check(); err != nil || l.err != nil {
		return cmp.Or(l.err, err)
	}
	if r.Cache != l.last {
		l.last = strings.Clone(r.Cache)
		l.touched[l.last] = true
	}
	b := &l.filling[int(slot.RangeOf(r.Key))%len(l.filling)]
	if !b.Fits(r) {
		l.send(b)
	}
	// Other blocks need the settings, and an unfinished collection does not wait long for its end.
	if b.Append(r); r.Settings != nil || r.Part > 0 || len(b.Bytes) >= BlockSize {
		l.send(b)
	}
	return l.err
}

func (l *Loader) wait() {
	if l.pending != nil {
		l.err, l.pending = <-l.pending, nil // the load ends with ctx
	}
}

func (l *Loader) send(b *Block) {
	if l.wait(); l.err != nil || len(b.Bytes) == 0 {
		return
	}
	done := make(chan error, 1)
	*b, l.sent, l.pending = l.sent, *b, done
	b.Reset()
	go func() {
		loaded, err := l.to.Load(l.ctx, l.id, l.sent.Bytes)
		l.loaded.Add(loaded)
		done <- err
	}()
}

// Flush returns once all that has been added is stored.
func (l *Loader) Flush() error {
	first := &l.filling[0]
	for i := 1; i < len(l.filling); i++ {
		b := &l.filling[i]
		if len(first.Bytes)+len(b.Bytes) > BlockSize {
			l.send(first)
		}
		first.Bytes, first.cache = append(first.Bytes, b.Bytes...), "" // a block names its first cache
		b.Reset()
	}
	l.send(first)
	l.wait()
	return l.err
}

// Close flushes the stream, and returns its counts, even with an error. Dropped keys
// are no error here: see [Loaded.Err].
func (l *Loader) Close() (Loaded, error) {
	if err := l.Flush(); err != nil {
		return l.loaded, err
	}
	after, err := l.to.Caches(l.ctx)
	before := map[string]map[string]uint64{}
	for _, c := range l.before {
		before[c.Settings.Name] = c.Evictions
	}
	loaded := l.loaded
	for _, c := range after {
		for member, n := range c.Evictions {
			if was := before[c.Settings.Name][member]; l.touched[c.Settings.Name] && n > was {
				loaded.Evicted += int64(n - was)
			}
		}
	}
	return loaded, err
}

// Restore loads a file into a cluster, and shows each record to seen on its way.
func Restore(ctx context.Context, to Cluster, file *Reader, seen func(*Record)) (Loaded, error) {
	l, err := newLoader(ctx, to, 1) // a backup comes a range at a time
	if err != nil {
		return Loaded{}, err
	}
	for err == nil {
		var r *Record
		if r, err = file.Next(); err == nil {
			seen(r)
			err = l.Add(r)
		}
	}
	if file.Whole() {
		err = nil
	}
	loaded, closing := l.Close()
	return loaded, cmp.Or(err, closing)
}
