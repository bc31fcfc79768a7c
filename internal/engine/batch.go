package engine

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// maxBatchMessage is where a batch's share for one owner is cut. The rest goes
// in the next round.
const maxBatchMessage = 4 << 20

// share is the part of a batch that goes to one owner.
type share struct {
	link    *link
	indexes []int
	request []byte
	reply   wire.Pending
}

// batch is how scatter handles the items of one kind of batch, by index.
type batch struct {
	op     wire.Op
	key    func(i int) string
	prefix func() []byte
	encode func(request []byte, i int) []byte
	local  func(indexes []int)
	remote func(l *link, indexes []int, in *reader, err error)
	done   func(i int) bool
}

// scatter sends one message to each owner of a batch's n items, works on this
// node's share meanwhile, and repeats that for whatever is not done.
func (c *call) scatter(n int, b *batch) error {
	pending := make([]int, 0, n)
	for i := range n {
		if !b.done(i) {
			pending = append(pending, i)
		}
	}
	if err := c.admit(); err != nil {
		return err
	}
	for len(pending) > 0 {
		c.round(pending, b)
		left := pending[:0]
		for _, i := range pending {
			if !b.done(i) {
				left = append(left, i)
			}
		}
		if len(left) == len(pending) {
			if err := c.pause(); err != nil {
				return err
			}
		}
		if pending = left; len(pending) > 0 {
			c.backoff = max(c.backoff, 1) // time has passed since c.start
			if err := c.admit(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *call) round(pending []int, b *batch) {
	var here []int
	var shares []share
	for _, i := range pending {
		r := slot.RangeOf(b.key(i))
		if c.e.owns(r) {
			here = append(here, i)
			continue
		}
		l := c.e.routes[r].Load()
		if l == nil {
			continue
		}
		at := 0
		for at < len(shares) && shares[at].link != l {
			at++
		}
		if at == len(shares) {
			guess := min(len(pending), 1024)
			shares = append(shares, share{link: l, indexes: make([]int, 0, guess), request: append(make([]byte, 0, 16*guess), b.prefix()...)})
		}
		if s := &shares[at]; len(s.request) < maxBatchMessage {
			s.indexes, s.request = append(s.indexes, i), b.encode(s.request, i)
		}
	}
	started := shares[:0]
	for _, s := range shares {
		var err error
		if s.reply, err = s.link.Start(c.ctx, c.deadline, b.op, nil, View(s.request)); err == nil {
			started = append(started, s)
		}
	}
	b.local(here)
	for _, s := range started {
		resp, err := s.reply.Wait(c.ctx)
		if err != nil {
			b.remote(s.link, s.indexes, &reader{}, err)
			continue
		}
		b.remote(s.link, s.indexes, &reader{rest: resp.Bytes()}, nil)
		resp.Release()
	}
}

// ReadMany returns what each key holds, in the order of keys. If owners were out
// of reach, the items hold what it could read.
func (c *Cache) ReadMany(ctx context.Context, keys []string, mode ReadMode) ([]Item, error) {
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return nil, err
		}
	}
	call := c.e.beginRead(ctx, mode)
	defer call.end(meter.OpBatch, c.name, "")
	items, err := c.readMany(&call, keys, mode)
	for i := range items {
		c.count(keys[i], &items[i], mode)
	}
	return items, err
}

func (c *Cache) readMany(call *call, keys []string, mode ReadMode) ([]Item, error) {
	for _, key := range keys[:min(len(keys), prefetchWindow)] {
		prefetch.String(key)
	}
	items := make([]Item, len(keys))
	state := make([]struct {
		asking
		done bool
	}, len(keys))
	if reading := c.reading.Load(); mode&readOwner == 0 && (reading.Near || reading.Replicas) {
		for i, key := range keys {
			if en, now, source := c.copyOf(slot.RangeOf(key), key); en != nil {
				items[i], state[i].done = itemOf(en, now, source), true
			}
		}
	}
	err := call.scatter(len(keys), &batch{
		op:     opRead,
		key:    func(i int) string { return keys[i] },
		done:   func(i int) bool { return state[i].done },
		prefix: func() []byte { return appendU64(nil, uint64(c.id)) },
		encode: func(request []byte, i int) []byte {
			state[i].asking = c.askFor(slot.RangeOf(keys[i]), keys[i], mode)
			return state[i].append(request)
		},
		local: func(indexes []int) {
			var first [prefetchWindow]string
			for n, i := range indexes[:min(len(indexes), len(first))] {
				first[n] = keys[i]
			}
			c.prefetch(first[:min(len(indexes), len(first))])
			for _, i := range indexes {
				items[i], state[i].done = c.readHere(slot.RangeOf(keys[i]), keys[i], mode|readOwner)
			}
		},
		remote: func(l *link, indexes []int, in *reader, _ error) {
			for _, i := range indexes {
				items[i], state[i].done = c.receive(call, l, &state[i].asking, in)
			}
		},
	})
	for i := 0; err != nil && i < len(items); i++ {
		items[i].Unreached = !state[i].done
	}
	return items, err
}

// WriteMany carries out writes that may be repeated. If any is over a limit,
// none is applied. Otherwise it applies all that it can, and returns the error
// of one that failed.
func (c *Cache) WriteMany(ctx context.Context, writes []Write) error {
	budget := c.settings.Load().MaxBytes
	for i := range writes {
		w := &writes[i]
		if err := CheckKey(w.Key); err != nil {
			return err
		}
		// Only a large value is worth building an entry for, to learn its size.
		if size := int64(len(w.Key) + len(w.Value)); w.Kind == Put && size+256 > budget/2 && c.sizeOf(w) > budget {
			return statusTooLarge.err()
		}
	}
	call := c.e.begin(ctx)
	defer call.end(meter.OpBatch, c.name, "")
	err := c.writeMany(&call, writes)
	var applied bool
	for i := range writes {
		w := &writes[i]
		c.countWrite(w)
		applied = applied || w.status == statusOK || w.repeat
		if failed := call.outcome(w.status); err == nil || errors.Is(failed, ErrUnknownOutcome) {
			err = failed
		}
	}
	if applied && (errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNoQuorum) || errors.Is(err, ErrNoReplicas) || errors.Is(err, ErrClosed)) {
		return call.unknown() // those errors say that nothing was applied
	}
	return err
}

func (c *Cache) sizeOf(w *Write) int64 {
	probe := *w
	if c.build(&probe, w.Value, nil, c.e.clock.Now()); probe.edits[0].entry == nil {
		return 0
	}
	return probe.edits[0].entry.Size()
}

// writeMany leaves each write's outcome in it.
func (c *Cache) writeMany(call *call, writes []Write) error {
	return call.scatter(len(writes), &batch{
		op:  opWrite,
		key: func(i int) string { return writes[i].Key },
		done: func(i int) bool {
			w := &writes[i]
			return !call.again(w.status) || w.Kind == fill && w.status != statusRetry
		},
		prefix: func() []byte { return c.appendWrites(nil, call) },
		encode: func(request []byte, i int) []byte { return append(writes[i].appendHead(request), writes[i].Value...) },
		local: func(indexes []int) {
			share := make([]*Write, len(indexes))
			for n, i := range indexes {
				share[n] = &writes[i]
			}
			c.performAll(call.ctx, call.deadline, share)
		},
		remote: func(_ *link, indexes []int, in *reader, err error) {
			for _, i := range indexes {
				writes[i].readOutcome(in)
				writes[i].repeat = writes[i].repeat || errors.Is(err, wire.ErrLost)
			}
		},
	})
}

// performAll applies and confirms writes on their owner. Those that have to wait
// do so side by side.
func (c *Cache) performAll(ctx context.Context, deadline clock.Time, writes []*Write) {
	var waiting errgroup.Group
	if len(writes) > 1 {
		waiting.SetLimit(64)
	}
	for _, w := range writes {
		r := c.e.spanOf(w.Key)
		switch c.attempt(ctx, deadline, r, w); {
		case !w.status.waits():
		case len(writes) == 1:
			c.insist(ctx, deadline, r, w)
		default:
			waiting.Go(func() error {
				c.insist(ctx, deadline, r, w)
				return nil
			})
		}
	}
	_ = waiting.Wait() // the outcomes are in the writes
	for _, w := range writes {
		w.status = c.e.spanOf(w.Key).confirm(ctx, deadline, w.status, w.receipt)
	}
}

// serveWrites answers a request that has several writes, or one that must wait.
func (c *Cache) serveWrites(from *link, in *reader, deadline clock.Time) (reply []byte) {
	var writes []*Write
	for in.more() {
		w := new(Write)
		if w.read(in); in.bad {
			return nil
		}
		w.from, w.delayed = from, true
		writes = append(writes, w)
	}
	c.performAll(c.e.ctx, deadline, writes)
	for _, w := range writes {
		reply = w.appendOutcome(reply)
	}
	return reply
}
