package collection

import (
	"context"
	"errors"
	"math"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/proto"
)

// Bitmap is up to 2³² bits, all clear at first. Long runs of clear bits take no
// memory. The Store methods need all their bitmaps in one keyspace and one slot, or
// else return [shoal.ErrCrossSlot].
type Bitmap struct{ handle }

// NewBitmaps declares a keyspace of bitmaps.
func NewBitmaps(n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[Bitmap], error) {
	return declare[codec.Bitmap](n, name, cfg, func(h handle) Bitmap { return Bitmap{h} })
}

// SetBit sets or clears a bit, and returns what it was.
func (b Bitmap) SetBit(ctx context.Context, offset int64, on bool) (was bool, err error) {
	return b.do(ctx, datatype.New(datatype.BitmapSet).Int64(offset).Bool(on)).bool()
}

// Bit reports whether a bit is set.
func (b Bitmap) Bit(ctx context.Context, offset int64) (bool, error) {
	return b.do(ctx, datatype.New(datatype.BitmapGet).Int64(offset)).bool()
}

// Count returns the number of bits that are set.
func (b Bitmap) Count(ctx context.Context) (int64, error) { return b.CountRange(ctx, 0, -1) }

// CountRange is [Bitmap.Count] for the bits from start to stop. The end, from which
// negative offsets count, is that of the highest byte ever written.
func (b Bitmap) CountRange(ctx context.Context, start, stop int64) (int64, error) {
	return b.do(ctx, datatype.New(datatype.BitmapCount).Int64(start).Int64(stop).Bool(true)).int64()
}

// Next returns the offset of the first bit from an offset on that is set, or with on
// false that is clear, or [shoal.ErrNotFound].
func (b Bitmap) Next(ctx context.Context, from int64, on bool) (int64, error) {
	if from < 0 {
		return 0, translate(datatype.ErrBitOffset)
	}
	at, err := b.do(ctx, datatype.New(datatype.BitmapFind).Bool(on).Int64(from).Nil().Bool(true)).int64()
	if !on { // all past the end are clear
		at = max(at, from)
	}
	if err == nil && (at < 0 || at > math.MaxUint32) {
		return 0, shoal.ErrNotFound
	}
	return result(at, &reply{failure: err})
}

func (b Bitmap) field(ctx context.Context, op datatype.Op, f datatype.Field) (int64, error) {
	if f.Width < 1 || f.Width > 63 {
		return 0, errors.New("collection: a bit field's width is out of range; use 1 to 63")
	}
	f.Overflow = datatype.Fail
	r := b.do(ctx, datatype.New(op).Field(f))
	if r.Array(); r.Nil() {
		r.fail(translate(datatype.ErrOverflow))
	}
	return r.int64()
}

// Field returns the width bits from an offset on, as a number that is not negative.
func (b Bitmap) Field(ctx context.Context, offset int64, width int) (int64, error) {
	return b.field(ctx, datatype.BitmapGetFields, datatype.Field{Offset: offset, Width: width})
}

// SetField stores v in a [Bitmap.Field], and returns what it was. A value that does
// not fit is [shoal.ErrOverflow].
func (b Bitmap) SetField(ctx context.Context, offset int64, width int, v int64) (was int64, err error) {
	return b.field(ctx, datatype.BitmapFields, datatype.Field{Action: datatype.FieldSet, Offset: offset, Width: width, Value: v})
}

// IncrField adds delta to a [Bitmap.Field], and returns the sum. One that does not fit
// is [shoal.ErrOverflow].
func (b Bitmap) IncrField(ctx context.Context, offset int64, width int, delta int64) (int64, error) {
	return b.field(ctx, datatype.BitmapFields, datatype.Field{Action: datatype.FieldIncr, Offset: offset, Width: width, Value: delta})
}

// Bytes returns the bitmap as Redis's GET would: bit 0 is the first byte's highest.
func (b Bitmap) Bytes(ctx context.Context) ([]byte, error) { return b.BytesRange(ctx, 0, -1) }

// BytesRange returns the bytes from start to stop, for a bitmap too large for one reply.
func (b Bitmap) BytesRange(ctx context.Context, start, stop int) ([]byte, error) {
	return b.do(ctx, datatype.New(datatype.BitmapBytes).Int(start).Int(stop)).bytes()
}

// SetBytes replaces the bitmap with what [Bitmap.Bytes] or Redis's GET gave.
func (b Bitmap) SetBytes(ctx context.Context, data []byte) error {
	return b.do(ctx, datatype.New(datatype.BitmapWrite).Nil().Text(proto.View(data))).err()
}

// SetBytesAt overwrites the bytes from an offset in bytes on.
func (b Bitmap) SetBytesAt(ctx context.Context, offset int, data []byte) error {
	return b.do(ctx, datatype.New(datatype.BitmapWrite).Int(offset).Text(proto.View(data))).err()
}

func (b Bitmap) store(ctx context.Context, op datatype.BitOp, first Bitmap, others ...Bitmap) error {
	return doAll(ctx, handles(b.handle, append([]Bitmap{first}, others...)), datatype.New(datatype.BitmapStore).Int(int(op))).err()
}

// StoreAnd replaces b with the bits that are set in all of the given bitmaps.
func (b Bitmap) StoreAnd(ctx context.Context, first Bitmap, others ...Bitmap) error {
	return b.store(ctx, datatype.And, first, others...)
}

// StoreOr replaces b with the bits that are set in any of the given bitmaps.
func (b Bitmap) StoreOr(ctx context.Context, first Bitmap, others ...Bitmap) error {
	return b.store(ctx, datatype.Or, first, others...)
}

// StoreXor replaces b with the bits that are set in an odd number of the given bitmaps.
func (b Bitmap) StoreXor(ctx context.Context, first Bitmap, others ...Bitmap) error {
	return b.store(ctx, datatype.Xor, first, others...)
}

// StoreNot replaces b with the inverse of another, up to the end of its last byte.
func (b Bitmap) StoreNot(ctx context.Context, other Bitmap) error {
	return b.store(ctx, datatype.Not, other)
}
