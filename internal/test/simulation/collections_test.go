package simulation_test

import (
	"errors"
	"slices"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

type lists = collection.Keyspace[collection.List[int64]]

func (w *world) declareLists(i int, n *shoal.Node) {
	k, err := collection.NewLists[int64](n, "queues", shoal.CacheConfig{})
	require.NoError(w.t, err)
	w.keyspaces.Store(i, k)
}

func (w *world) lists(i int) *lists {
	k, _ := w.keyspaces.Load(i)
	return k.(*lists)
}

// push appends a value to a key that is a list, and notes where it went.
func (a *actor) push(node int, k *key, value int64, opts []shoal.WriteOption) error {
	length, err := a.w.lists(node).At(k.name, opts...).PushBack(a.w.t.Context(), value)
	if err == nil {
		k.places[value] = length - 1
	}
	return err
}

// readList returns a list's last element, which stands for its value. Whatever has
// been lost, the list must be whole: each element where it was put, and only there.
func (a *actor) readList(node int, k *key) (int64, error) {
	values, err := a.w.lists(node).At(k.name).Range(a.w.t.Context(), 0, -1)
	if len(values) == 0 {
		return miss, err
	}
	for i, value := range values {
		// Both sides of a split may have applied a push that was sent again.
		if place, known := k.places[value]; known && place != i && !a.w.currentTerms().split {
			a.w.t.Errorf("node %d read %v from %s, but %d was pushed to index %d", node, values, k.name, value, place)
		}
	}
	return values[len(values)-1], nil
}

// queueCall is a call on a list that several callers share.
type queueCall struct {
	verb  verb // set pushes, take pops, remove deletes the key, and get reads the front
	value int64
}

// queue is the model of such a list. A response is an element, or for a push the length.
func queue() porcupine.Model {
	return porcupine.Model{
		Init:  func() any { return []int64{} },
		Equal: func(a, b any) bool { return slices.Equal(a.([]int64), b.([]int64)) },
		Step: func(state, input, output any) (bool, any) {
			old, q, response := state.([]int64), input.(queueCall), output.(int64)
			switch {
			case q.verb == set:
				return response == int64(len(old)+1), append(slices.Clip(old), q.value)
			case q.verb == remove:
				return true, []int64{}
			case len(old) == 0:
				return response == miss, old
			case q.verb == take:
				return response == old[0], old[1:]
			}
			return response == old[0], old
		},
	}
}

func (w *world) performOnQueue(node int, key string, q queueCall) (response int64, err error) {
	switch ctx, l := w.t.Context(), w.lists(node).At(key); q.verb {
	case set:
		length, err := l.PushBack(ctx, q.value)
		return int64(length), err
	case remove:
		return miss, w.lists(node).Delete(ctx, key)
	case take:
		response, err = l.PopFront(ctx)
	default:
		response, err = l.Get(ctx, 0)
	}
	if errors.Is(err, shoal.ErrNotFound) {
		return miss, nil
	}
	return response, err
}
