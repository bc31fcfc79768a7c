package collection

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// Stream is a log of values, each with an ID above the last. Reading removes
// nothing, and a stream stays when it is empty.
//
// If some entries of a read fail to decode, it returns them all, each with its ID,
// and also an error that names the first. So a reader can get past them.
type Stream[V any] struct{ typed[V] }

// Entry is a value in a stream.
type Entry[V any] struct {
	ID    ID
	Value V
}

// ID identifies an entry. The zero ID comes before every entry.
type ID struct {
	Time uint64 // when the owner added it, in Unix milliseconds, but never before the last entry's
	Seq  uint64 // its place among those with that time
}

// String returns id as Redis writes it: "1700000000000-0".
func (id ID) String() string { return fmt.Sprintf("%d-%d", id.Time, id.Seq) }

// Compare returns -1, 0 or 1, as id is before other, the same or after it.
func (id ID) Compare(other ID) int { return datatype.ID(id).Compare(datatype.ID(other)) }

// ParseID undoes [ID.String].
func ParseID(text string) (ID, error) {
	before, after, _ := strings.Cut(text, "-")
	time, timeErr := strconv.ParseUint(before, 10, 64)
	seq, seqErr := strconv.ParseUint(after, 10, 64)
	if timeErr != nil || seqErr != nil {
		return ID{}, fmt.Errorf("collection: %.60q is not an ID; one looks like 1700000000000-0", text)
	}
	return ID{time, seq}, nil
}

// NewStreams declares a keyspace of streams. cfg.Codec is for their values.
func NewStreams[V any](n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[Stream[V]], error) {
	return declareOf(n, name, cfg, func(t typed[V]) Stream[V] { return Stream[V]{t} })
}

// valueField is the one field of an entry, which in Redis may have many.
const valueField = "value"

func (r reply) id() (ID, error) { return result(ID(r.ID()), &r) }

// entries reads entries, and keeps the first failure to decode apart from the reply's.
type entries[V any] struct {
	values  *values[V]
	all     []Entry[V]
	bad     error
	deleted []ID // pending, but no longer in the stream
}

func (es *entries[V]) next(r *reply) (e Entry[V], exists bool, err error) {
	r.Array()
	if e.ID = ID(r.ID()); r.Nil() {
		return e, false, nil
	}
	err = shoal.ErrDecode
	for range r.Array() / 2 {
		if field, text := r.Text(), r.Text(); field == valueField {
			e.Value, err = es.values.decode(text)
		}
	}
	if err != nil {
		err = fmt.Errorf("entry %v: %w", e.ID, err)
	}
	return e, true, err
}

func (es *entries[V]) read(r *reply) {
	for range r.Array() {
		e, exists, err := es.next(r)
		if es.bad == nil {
			es.bad = err
		}
		if exists {
			es.all = append(es.all, e)
		} else {
			es.deleted = append(es.deleted, e.ID)
		}
	}
}

// readOne reads the reply of a read of one stream.
func (es *entries[V]) readOne(r *reply) {
	if r.Array() > 0 {
		r.Array()
		r.Int()
		es.read(r)
	}
}

func (es *entries[V]) result(r *reply) ([]Entry[V], error) {
	if err := r.err(); err != nil {
		return nil, err
	}
	return es.all, es.bad
}

// Add appends v, and returns its ID.
func (s Stream[V]) Add(ctx context.Context, v V) (ID, error) {
	return s.doWith(ctx, datatype.New(datatype.StreamAdd).Bool(false).Nil().Nil().Text(valueField), v).id()
}

// AddCapped is [Stream.Add] and [Stream.Trim] in one step. A maxLen of 0 keeps
// nothing, not even v.
func (s Stream[V]) AddCapped(ctx context.Context, v V, maxLen int) (ID, error) {
	if maxLen < 0 {
		return ID{}, errNegativeLength
	}
	return s.doWith(ctx, datatype.New(datatype.StreamAdd).Bool(false).Nil().Int(maxLen).Bool(false).Int(-1).Text(valueField), v).id()
}

func (s Stream[V]) between(ctx context.Context, order bool, from, to ID, limit int) ([]Entry[V], error) {
	if to == (ID{}) {
		to = ID(datatype.MaxID())
	}
	r := s.do(ctx, datatype.New(datatype.StreamRange).Bool(order).ID(datatype.ID(from)).ID(datatype.ID(to)).Int(orAll(limit)))
	es := entries[V]{values: s.values}
	es.read(&r)
	return es.result(&r)
}

// Range returns the first limit entries with IDs between from and to, both included.
// The zero ID is no bound, at either end.
func (s Stream[V]) Range(ctx context.Context, from, to ID, limit int) ([]Entry[V], error) {
	return s.between(ctx, ascending, from, to, limit)
}

// RangeDesc is [Stream.Range], but returns the last limit of them, newest first.
func (s Stream[V]) RangeDesc(ctx context.Context, from, to ID, limit int) ([]Entry[V], error) {
	return s.between(ctx, descending, from, to, limit)
}

// Read returns up to limit entries that come after an ID. It waits for one until ctx
// ends; [shoal.Config.Timeout] does not apply. To read only what is added from now
// on, start after [Stream.LastID].
func (s Stream[V]) Read(ctx context.Context, after ID, limit int) ([]Entry[V], error) {
	r := s.do(ctx, datatype.New(datatype.StreamRead).With(kind.FlagWaits).Int(orAll(limit)).ID(datatype.ID(after)))
	es := entries[V]{values: s.values}
	es.readOne(&r)
	return es.result(&r)
}

// LastID returns the ID of the last entry that was added, or the zero ID.
func (s Stream[V]) LastID(ctx context.Context) (ID, error) {
	return s.do(ctx, datatype.New(datatype.StreamLastID)).id()
}

func withIDs(b datatype.Builder, ids []ID) datatype.Builder {
	for _, id := range ids {
		b = b.ID(datatype.ID(id))
	}
	return b
}

// Remove removes entries, and returns how many of them were there.
func (s Stream[V]) Remove(ctx context.Context, ids ...ID) (int, error) {
	return s.do(ctx, withIDs(datatype.New(datatype.StreamRemove), ids)).int()
}

var errNegativeLength = errors.New("collection: a stream cannot be trimmed to a negative length; use 0 or more")

// Trim keeps the newest maxLen entries, or none for 0, and returns how many it removed.
// It does not spare those that a group has yet to read or acknowledge.
func (s Stream[V]) Trim(ctx context.Context, maxLen int) (int, error) {
	if maxLen < 0 {
		return 0, errNegativeLength
	}
	return s.do(ctx, datatype.New(datatype.StreamTrim).Int(maxLen).Bool(false).Int(-1)).int()
}

// TrimBefore is [Stream.Trim], but keeps the entries from an ID on.
func (s Stream[V]) TrimBefore(ctx context.Context, id ID) (int, error) {
	return s.do(ctx, datatype.New(datatype.StreamTrim).ID(datatype.ID(id)).Bool(false).Int(-1)).int()
}

// Len returns the number of entries.
func (s Stream[V]) Len(ctx context.Context) (int, error) {
	return s.do(ctx, datatype.New(datatype.StreamLen)).int()
}

// All yields the entries, oldest first. One that is there throughout comes exactly once.
func (s Stream[V]) All(ctx context.Context) iter.Seq2[Entry[V], error] {
	return scan(ctx, s.handle, datatype.StreamScan, 1, func(r *reply) Entry[V] {
		e, _, err := (&entries[V]{values: s.values}).next(r)
		if err != nil {
			r.fail(err)
		}
		return e
	})
}
