package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

// Kind says what a Write does.
type Kind uint8

// The kinds of write. Their values are part of the wire format.
const (
	Put Kind = iota
	PutIfAbsent
	Remove
	Expire
	Add         // adds Number to an integer, and leaves the sum in Result
	swap        // Put, if the key's version is still expect
	claimKey    // holds the key's gate for ticket, for Number nanoseconds at most
	unclaimKey  // gives it back
	fill        // Put, if the load lease is still expect's
	acquireLoad // asks for the load lease for expect, unless a version other than ticket is there
	renewLoad
	abandonLoad // ends it with nothing stored; Number is 1 if the source failed
	kinds
)

// repeatable reports whether a write whose reply was lost may be sent again.
func (k Kind) repeatable() bool { return k != PutIfAbsent && k != Add && k != swap }

// Write is one operation on one key, and its outcome.
type Write struct {
	Kind       Kind
	KeepTTL    bool
	Key, Value string
	TTL, Grace time.Duration // a TTL of zero is none, and a negative one has run out
	Replicas   int           // how many must acknowledge it
	Number     int64
	Result     int64

	loadTime       time.Duration
	absent         bool
	expect, ticket uint64
	id             uint64 // tells a repeat from a new write
	repeat         bool   // it has been sent before, and may have been applied
	delayed        bool   // it has waited on the owner, so a repeat may have overtaken it
	unleased       bool   // the sender has given up its near copy
	ordered        bool   // and wants a lease on the new value, whose version is then the Result

	from    *link        // the sender, on the owner
	doomed  *store.Entry // the entry to be replaced, once its leases are being revoked
	holders marks        // who has yet to give them up
	status  status
	receipt *receipt
	edits   [1]edit
}

// plain reports whether w does not depend on what its key holds.
func (w *Write) plain() bool { return w.Kind == Put && !w.KeepTTL }

// replaces reports whether w leaves a value that may be sent to holders unasked.
func (w *Write) replaces() bool {
	return w.plain() && w.TTL >= 0 && len(w.Key)+len(w.Value) < smallWrite
}

// Applied reports whether the write's condition held.
func (w *Write) Applied() bool { return w.status == statusOK }

// Write carries w out on its key's owner.
func (c *Cache) Write(ctx context.Context, w *Write) error {
	if err := CheckKey(w.Key); err != nil {
		return err
	}
	prefetch.String(w.Value)
	id := slot.RangeOf(w.Key)
	owns, part := c.e.owns(id), store.Near(id)
	if owns {
		part = store.Data(id)
	}
	r := c.anticipate(id, part, w.Key)
	if owns && c.e.running() == nil && ctx.Err() == nil && c.e.prompt(w) {
		w.status = c.try(r, w, false)
		if release(w.edits[:]); !w.status.waits() && w.status != statusRetry && w.status != statusNoReplicas {
			c.countWrite(w)
			return w.status.err()
		}
	}
	call := c.e.begin(ctx)
	err := c.write(&call, r, w)
	if c.countWrite(w); w.Kind == Remove {
		call.end(meter.OpDelete, c.name, w.Key)
	} else {
		call.end(meter.OpSet, c.name, w.Key)
	}
	return err
}

func (c *Cache) countWrite(w *Write) {
	switch {
	case w.status == statusFull:
		c.meter.Count(meter.Full)
	case w.status != statusOK:
	case w.Kind == Remove:
		c.meter.Count(meter.Delete)
	default:
		c.meter.Count(meter.Write)
	}
}

func (c *Cache) write(call *call, r *span, w *Write) error {
	for {
		w.status = statusRetry
		l, err := call.locate(r.id)
		switch {
		case err != nil:
		case l == nil:
			c.perform(call.ctx, call.deadline, r, w)
			w.status = r.confirm(call.ctx, call.deadline, w.status, w.receipt)
		default:
			c.writeTo(call, l, r, w)
		}
		if w.repeat && !w.Kind.repeatable() {
			return call.unknown()
		}
		if err == nil && !call.again(w.status) {
			return w.outcome(call, call.outcome(w.status))
		}
		if err == nil {
			err = call.pause()
		}
		if err != nil {
			return w.outcome(call, err)
		}
	}
}

// outcome turns "nothing was applied" into "unknown" if an earlier attempt was lost.
func (w *Write) outcome(call *call, err error) error {
	if err != nil && w.repeat && w.status != statusMiss && !errors.Is(err, ErrUnknownOutcome) {
		return call.unknown()
	}
	return err
}

// smallWrite is the size up to which a write keeps its place among the requests
// on its link, so that the owner sees its lease given up before any new one.
const smallWrite = 16 << 10

func (c *Cache) writeTo(call *call, l *link, r *span, w *Write) {
	// A hot key is left for the owner to revoke, which gives its readers a moment more.
	w.unleased = w.Kind <= swap && len(w.Key)+len(w.Value) < smallWrite && c.demand.Load() != nil && !c.hot(w.Key)
	if w.ordered = false; w.unleased {
		voids := r.beginWrite(c, w)
		defer r.endWrite(c, call, l, w, voids)
	}
	var buf [160]byte
	resp, err := l.Call(call.ctx, call.deadline, opWrite, w.appendHead(c.appendWrites(buf[:0], call)), w.Value)
	if err != nil {
		w.repeat = w.repeat || errors.Is(err, wire.ErrLost)
		return
	}
	w.readOutcome(&reader{rest: resp.Bytes()})
	resp.Release()
}

// A write request is a cache's id and the time allowed, then the writes. The
// reply has a status and a result for each, or is empty if the owner is too busy.

func (c *Cache) appendWrites(b []byte, call *call) []byte {
	return appendVarint(appendU64(b, uint64(c.id)), call.allowance())
}

const (
	writeKeepTTL = 1 << iota
	writeAbsent
	writeRepeat
	writeUnleased
	writeHasID
	writeHasMore // the fields that a plain Set leaves at zero
	writeOrdered
)

// maxReplicas is more than any range can have.
const maxReplicas = 255

// appendHead encodes w up to its value.
func (w *Write) appendHead(b []byte) []byte {
	if w.id == 0 && (w.Kind == Put || w.Kind == Remove || w.Kind == Expire) {
		w.id = rand.Uint64()
	}
	more := w.Grace != 0 || w.loadTime != 0 || w.Number != 0 || w.Replicas != 0 || w.expect != 0 || w.ticket != 0
	b = append(b, byte(w.Kind), bit(w.KeepTTL, writeKeepTTL)|bit(w.absent, writeAbsent)|bit(w.repeat, writeRepeat)|
		bit(w.unleased, writeUnleased)|bit(w.ordered, writeOrdered)|bit(w.id != 0, writeHasID)|bit(more, writeHasMore))
	if w.id != 0 {
		b = appendU64(b, w.id)
	}
	if more {
		b = appendVarint(appendVarint(appendVarint(b, w.Grace), w.loadTime), w.Number)
		b = appendUvarint(appendUvarint(appendUvarint(b, min(w.Replicas, maxReplicas)), w.expect), w.ticket)
	}
	return appendUvarint(appendText(appendVarint(b, w.TTL), w.Key), len(w.Value))
}

func (w *Write) read(in *reader) {
	kind, flags := Kind(in.u8()), in.u8()
	*w = Write{
		Kind: kind, KeepTTL: flags&writeKeepTTL != 0, absent: flags&writeAbsent != 0,
		repeat: flags&writeRepeat != 0, unleased: flags&writeUnleased != 0, ordered: flags&writeOrdered != 0,
	}
	if flags&writeHasID != 0 {
		w.id = in.u64()
	}
	if flags&writeHasMore != 0 {
		w.Grace, w.loadTime, w.Number = max(in.duration(), 0), max(in.duration(), 0), in.varint()
		w.Replicas, w.expect, w.ticket = in.upTo(maxReplicas), in.uvarint(), in.uvarint()
	}
	if w.TTL, w.Key, w.Value = in.duration(), in.key(), in.value(); kind >= kinds {
		in.fail()
	}
}

func (w *Write) appendOutcome(b []byte) []byte {
	return appendVarint(append(b, byte(w.status)), w.Result)
}

func (w *Write) readOutcome(in *reader) { w.status, w.Result = status(in.u8()), in.varint() }
