package collection

import (
	"context"
	"iter"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// List is a sequence of values, which serves as a queue or a stack.
//
// A pop removes its element even if that then fails to decode, so that one bad
// element cannot stop a queue.
type List[V any] struct{ typed[V] }

// NewLists declares a keyspace of lists. cfg.Codec is for their elements.
func NewLists[V any](n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[List[V]], error) {
	return declareOf(n, name, cfg, func(t typed[V]) List[V] { return List[V]{t} })
}

const (
	front = false
	back  = true
)

// PushBack appends vs, and returns the new length.
func (l List[V]) PushBack(ctx context.Context, vs ...V) (length int, err error) {
	return l.doWith(ctx, datatype.New(datatype.ListPush).Bool(back).Bool(false), vs...).int()
}

// PushFront puts each of vs in turn at the front, so that the last ends up first.
func (l List[V]) PushFront(ctx context.Context, vs ...V) (length int, err error) {
	return l.doWith(ctx, datatype.New(datatype.ListPush).Bool(front).Bool(false), vs...).int()
}

func (l List[V]) pop(ctx context.Context, end bool, flags byte) (V, error) {
	return l.one(l.do(ctx, datatype.New(datatype.ListPop).With(flags).Bool(end).Int(1)).popped())
}

// PopFront removes the first element and returns it, or [shoal.ErrNotFound].
func (l List[V]) PopFront(ctx context.Context) (V, error) { return l.pop(ctx, front, 0) }

// PopBack removes the last element and returns it, or [shoal.ErrNotFound].
func (l List[V]) PopBack(ctx context.Context) (V, error) { return l.pop(ctx, back, 0) }

// WaitPopFront is [List.PopFront], but waits for an element until ctx ends.
// [shoal.Config.Timeout] does not apply. Those who wait are served in order of arrival.
func (l List[V]) WaitPopFront(ctx context.Context) (V, error) {
	return l.pop(ctx, front, kind.FlagWaits)
}

// WaitPopBack is [List.WaitPopFront] at the other end.
func (l List[V]) WaitPopBack(ctx context.Context) (V, error) { return l.pop(ctx, back, kind.FlagWaits) }

func (l List[V]) move(ctx context.Context, to List[V], flags byte) (V, error) {
	return l.one(doAll(ctx, []handle{l.handle, to.handle}, datatype.New(datatype.ListMove).With(flags).Bool(front).Bool(back)).found())
}

// MoveTo moves the first element to the back of another list in one step, and
// returns it, or [shoal.ErrNotFound]. The two must be of one keyspace and one slot.
func (l List[V]) MoveTo(ctx context.Context, to List[V]) (V, error) { return l.move(ctx, to, 0) }

// WaitMoveTo is [List.MoveTo], but waits as [List.WaitPopFront] does.
func (l List[V]) WaitMoveTo(ctx context.Context, to List[V]) (V, error) {
	return l.move(ctx, to, kind.FlagWaits)
}

// Get returns the element at index, or [shoal.ErrNotFound].
func (l List[V]) Get(ctx context.Context, index int) (V, error) {
	return l.one(l.do(ctx, datatype.New(datatype.ListGet).Int(index)).found())
}

// Set replaces the element at index, or returns [shoal.ErrNotFound].
func (l List[V]) Set(ctx context.Context, index int, v V) error {
	return l.doWith(ctx, datatype.New(datatype.ListSet).Int(index), v).err()
}

// Insert puts vs before the element at index, or at the back if index is the length.
// Any other index is [shoal.ErrNotFound].
func (l List[V]) Insert(ctx context.Context, index int, vs ...V) (length int, err error) {
	return l.doWith(ctx, datatype.New(datatype.ListInsertAt).Int(index), vs...).int()
}

// Range returns the elements from start to stop.
func (l List[V]) Range(ctx context.Context, start, stop int) ([]V, error) {
	return array(l.do(ctx, datatype.New(datatype.ListRange).Int(start).Int(stop)), 1, l.read)
}

// IndexOf returns the index of the first element whose encoding is v's, or
// [shoal.ErrNotFound]. It looks at each in turn.
func (l List[V]) IndexOf(ctx context.Context, v V) (int, error) {
	b, err := l.values.append(datatype.New(datatype.ListFind), v)
	if err != nil {
		return 0, err
	}
	return l.do(ctx, b.Int(1).Int(1).Int(-1)).first().int()
}

// Remove removes elements whose encoding is v's, and returns how many: the first
// count of them, the last -count if that is negative, or all if it is 0. It looks
// at each in turn.
func (l List[V]) Remove(ctx context.Context, v V, count int) (int, error) {
	return l.doWith(ctx, datatype.New(datatype.ListRemove).Int(count), v).int()
}

// RemoveRange removes the elements from start to stop, and returns how many.
func (l List[V]) RemoveRange(ctx context.Context, start, stop int) (int, error) {
	return l.do(ctx, datatype.New(datatype.ListCut).Int(start).Int(stop)).int()
}

// Trim keeps only the elements from start to stop.
func (l List[V]) Trim(ctx context.Context, start, stop int) error {
	return l.do(ctx, datatype.New(datatype.ListTrim).Int(start).Int(stop)).err()
}

// Len returns the number of elements.
func (l List[V]) Len(ctx context.Context) (int, error) {
	return l.do(ctx, datatype.New(datatype.ListLen)).int()
}

// All yields the elements from front to back. Pushes and pops meanwhile do not make
// it skip or repeat any, unless the list has also had an Insert.
func (l List[V]) All(ctx context.Context) iter.Seq2[V, error] {
	return scan(ctx, l.handle, datatype.ListScan, 1, l.read)
}
