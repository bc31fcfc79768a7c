package collection

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/slot"
)

var errNoKeyspace = errors.New("collection: this handle belongs to no keyspace; get one from Keyspace.At or Keyspace.In")

// handle is a key, and the way to reach it.
type handle struct {
	space *space
	key   string
	opts  []shoal.WriteOption
	tx    *shoal.Tx
}

// collection is any of the public handles.
type collection interface{ base() handle }

func (h handle) base() handle { return h }

func handles[C collection](first handle, others []C) []handle {
	all := append(make([]handle, 0, 1+len(others)), first)
	for _, other := range others {
		all = append(all, other.base())
	}
	return all
}

// together reports whether one request can reach all the keys.
func together(all []handle) bool {
	for _, h := range all {
		if h.space == nil || h.space.name != all[0].space.name || slot.Of(h.key) != slot.Of(all[0].key) {
			return false
		}
	}
	return true
}

// do runs a request on h's key.
func (h handle) do(ctx context.Context, b datatype.Builder) reply {
	return h.send(ctx, []string{h.key}, b)
}

// doAll runs a request on several keys, in the way of the first.
func doAll(ctx context.Context, all []handle, b datatype.Builder) reply {
	keys := make([]string, len(all))
	for i, h := range all {
		if keys[i] = h.key; h.space == nil {
			return reply{failure: errNoKeyspace}
		}
	}
	if !together(all) {
		return reply{failure: &failure{
			"a write to several collections needs them in one keyspace and one slot; give their keys the same {tag}, as in {jobs}new and {jobs}taken",
			shoal.ErrCrossSlot,
		}}
	}
	return all[0].send(ctx, keys, b)
}

func (h handle) send(ctx context.Context, keys []string, b datatype.Builder) reply {
	var text string
	var err error
	switch {
	case h.space == nil:
		err = errNoKeyspace
	case len(b) > kind.MaxRequest || len(keys) > datatype.MaxKeys:
		err = translate(datatype.ErrRequestTooLarge)
	case h.tx != nil:
		text, err = h.space.DoIn(h.tx, keys, b.Request())
	case h.space.Observed():
		return h.sendObserved(ctx, keys, b)
	default:
		text, err = h.space.Do(ctx, keys, b.Request(), h.opts)
	}
	if err != nil {
		return reply{failure: err}
	}
	return reply{Reader: datatype.Read(text)}
}

func (h handle) sendObserved(ctx context.Context, keys []string, b datatype.Builder) reply {
	var err error
	defer h.space.Observe(&ctx, b.Name(), keys).End(&err)
	text, err := h.space.Do(ctx, keys, b.Request(), h.opts)
	if err != nil {
		return reply{failure: err}
	}
	r := reply{Reader: datatype.Read(text)}
	err = r.err()
	return r
}

// reply is read without checks, as it gives zeroes after a failure. Then err tells.
type reply struct {
	datatype.Reader
	failure error
}

func (r *reply) fail(err error) {
	if r.err() == nil {
		r.failure = err
	}
}

func (r reply) err() error {
	if r.failure != nil || r.Err() == nil {
		return r.failure
	}
	var code datatype.Error
	errors.As(r.Err(), &code)
	return translate(code)
}

// found makes a miss of a nil.
func (r reply) found() reply {
	if r.Nil() {
		r.fail(shoal.ErrNotFound)
	}
	return r
}

// first moves to the start of an array, and makes a miss of one that is empty or starts with nil.
func (r reply) first() reply {
	if r.Array() == 0 {
		r.fail(shoal.ErrNotFound)
	}
	return r.found()
}

// popped moves to the element that a pop took.
func (r reply) popped() reply {
	r = r.found()
	r.Array()
	r.Int()
	return r.first()
}

func (r reply) int() (int, error)       { return result(r.Int(), &r) }
func (r reply) int64() (int64, error)   { return result(r.Int64(), &r) }
func (r reply) bool() (bool, error)     { return result(r.Bool(), &r) }
func (r reply) float() (float64, error) { return result(r.Float(), &r) }
func (r reply) text() (string, error)   { return result(r.Text(), &r) }

func (r reply) texts() ([]string, error) { return array(r, 1, (*reply).Text) }

// bytes gives nil for a missing key.
func (r reply) bytes() ([]byte, error) {
	if r.Nil() {
		return nil, nil
	}
	return result([]byte(r.Text()), &r)
}

// result returns what has been read from r, unless that failed.
func result[T any](v T, r *reply) (T, error) {
	if err := r.err(); err != nil {
		var zero T
		return zero, err
	}
	return v, nil
}

// array reads an array in which each T takes width values.
func array[T any](r reply, width int, read func(*reply) T) ([]T, error) {
	return result(elements(&r, width, read), &r)
}

func elements[T any](r *reply, width int, read func(*reply) T) []T {
	all := make([]T, r.Array()/width)
	for i := range all {
		all[i] = read(r)
	}
	return all
}

// pageLen is how many elements a page of a scan has at most.
const pageLen = 1024

// page reads one page of a scan, and the cursor of the next if there is one.
func page[T any](ctx context.Context, h handle, op datatype.Op, cursor string, width int, read func(*reply) T) (items []T, next string, more bool, err error) {
	r := h.do(ctx, datatype.New(op).Text(cursor).Int(pageLen))
	r.Array()
	items = elements(&r, width, read)
	if more = !r.Nil(); more {
		next = r.Text()
	}
	return items, next, more, r.err()
}

// scan yields all the pages' elements, and ends after an error.
func scan[T any](ctx context.Context, h handle, op datatype.Op, width int, read func(*reply) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for cursor, more := "", true; more; {
			var items []T
			var err error
			if items, cursor, more, err = page(ctx, h, op, cursor, width, read); err != nil {
				var zero T
				yield(zero, err)
				return
			}
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
		}
	}
}

// orAll turns the public "no limit" into the operations'.
func orAll(limit int) int {
	if limit <= 0 {
		return -1
	}
	return limit
}

// failure has its own text, and matches one of shoal's errors, if any.
type failure struct {
	text string
	is   error
}

func (f *failure) Error() string { return "collection: " + f.text }
func (f *failure) Unwrap() error { return f.is }

func translate(code datatype.Error) error {
	f := &failure{text: code.Error()}
	switch code {
	case datatype.ErrWrongType:
		return shoal.ErrWrongType
	case datatype.ErrUnknownOp:
		return fmt.Errorf("%w (%s)", shoal.ErrUpgrading, f.text)
	case datatype.ErrElementTooLarge, datatype.ErrRequestTooLarge, datatype.ErrReplyTooLarge, datatype.ErrWriteTooLarge, datatype.ErrNameTooLong:
		f.is = shoal.ErrTooLarge
	case datatype.ErrOverflow:
		f.is = shoal.ErrOverflow
	case datatype.ErrNoKey, datatype.ErrNoElement, datatype.ErrNoGroup, datatype.ErrStreamGone, datatype.ErrGroupGone:
		f.is = shoal.ErrNotFound
	case datatype.ErrDamaged, datatype.ErrNotInteger, datatype.ErrNotFloat, datatype.ErrNotHyperLogLog, datatype.ErrBadHyperLogLog:
		f.is = shoal.ErrDecode
	case datatype.ErrGroupExists:
		return errGroupExists
	}
	return f
}

var errGroupExists = errors.New("collection: the group exists")
