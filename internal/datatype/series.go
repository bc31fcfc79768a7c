package datatype

import (
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// Joins reports whether requests of op may make a [Series]. Each of them sees what the
// earlier ones have done, and gives one integer.
func (op Op) Joins() bool { return op == HashSet || op == SetAdd || op == SortedAdd || op == ListPush }

func series(c *call) {
	switch Op(c.choice(256)) {
	case HashSet:
		c.eachRequest(func() { hashSet(c) })
	case SetAdd:
		c.eachRequest(func() { setAdd(c) })
	case SortedAdd:
		c.eachRequest(func() { sortedAdd(c) })
	case ListPush:
		pushSeries(c)
	default:
		panic(ErrMalformed)
	}
}

// eachRequest calls run with the arguments of each request of a series.
func (c *call) eachRequest(run func()) {
	all := c.args
	for c.out.reserve(64); all.More(); {
		c.args = Reader{rest: all.Text()}
		run()
		require(c.args.err == 0 && !c.args.More(), ErrMalformed)
	}
	c.args = all
}

// pushSeries inserts the values for one end together, which copies its leaf once.
func pushSeries(c *call) {
	l, items, back := c.edit(0, kind.List), make([]tree.Item, 0, 32), false
	c.eachRequest(func() {
		if end := c.args.Bool(); end != back {
			push(l, back, items...)
			items, back = items[:0], end
		}
		if onlyExisting, more := c.args.Bool(), c.values(items); !onlyExisting || l.View().Len()+len(items) > 0 {
			items = more
		}
		c.out.int(l.View().Len() + len(items))
	})
	push(l, back, items...)
}
