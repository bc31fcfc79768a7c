package datatype

import (
	"iter"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// These undo an [Assembly]. They panic on a tree that is not laid out as its kind
// says. The items of a hash, a list and a set need no help to read.

// ScoredOf returns the number of a sorted set's members, and the members, lowest first.
func ScoredOf(r tree.Root) (int, iter.Seq[Scored]) {
	n := sorted{r}.len()
	return n, func(yield func(Scored) bool) {
		r.Walk(n, r.Len(), false, func(it tree.Item) bool { return yield(scoredOf(it)) })
	}
}

// EntriesOf yields a stream's entries, each with its fields and values in a slice
// that is good until the next.
func EntriesOf(r tree.Root) iter.Seq2[ID, []string] {
	return func(yield func(ID, []string) bool) {
		var fields []string
		r.Walk(stream{r}.from(entryPrefix), r.Len(), false, func(it tree.Item) bool {
			fields = fields[:0]
			for value := Read(it.Value); value.More(); {
				fields = append(fields, value.Text())
			}
			return yield(idOf(it, entryPrefix), fields)
		})
	}
}

// StateOf returns the rest of a stream.
func StateOf(r tree.Root) StreamState {
	s := stream{r}
	n := s.counts()
	state := StreamState{Last: n.last, Deleted: n.deleted, Added: n.added, First: n.first, Len: n.length}
	for it := range s.Ascend(s.under(groupPrefix)) {
		g := groupOf(it.Key[len(groupPrefix):], it.Value)
		to := Group{Name: g.name, Last: g.last, Read: g.read}
		g.eachConsumer(s, func(name string, _ int, seen int64) { to.Consumers = append(to.Consumers, Consumer{name, seen}) })
		prefix := g.pending()
		for it := range s.Ascend(s.under(prefix)) {
			d, _ := g.delivery(r, idOf(it, prefix))
			to.Pending = append(to.Pending, Pending{d.id, d.consumer, d.time, d.count})
		}
		state.Groups = append(state.Groups, to)
	}
	return state
}

// BitmapLenOf returns a bitmap's length in bytes, which may be far more than it takes.
func BitmapLenOf(r tree.Root) int64 { return bitmap{Root: r}.len() }

// StringOf returns the string that Redis would hold for a bitmap or a HyperLogLog.
func StringOf(k kind.Kind, r tree.Root) string {
	if k == kind.HyperLogLog {
		return registersOf(r).marshal()
	}
	b := bitmap{Root: r}
	require(b.len() <= maxBits/8, ErrDamaged)
	p := make([]byte, b.len())
	b.readAt(p, 0)
	return view(p)
}
