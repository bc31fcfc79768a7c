package datatype

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A list has an item for each element, in order, and is changed by index alone:
// serial → value.
//
// A serial is a varint that only lets a scan keep its place while the ends change.
// Serials never fall from front to back. A push takes the next one at its end, and
// an element put in the middle shares that of the one before it.

func serialOf(it tree.Item) int64 {
	serial, _ := binary.Varint(bytesOf(it.Key))
	return serial
}

// insert puts items, which have no keys yet, before the one at index.
func insert(l *edit, index int, items ...tree.Item) {
	var serial, step int64 = 0, 1
	switch r := l.View(); {
	case r.Len() == 0:
	case index == 0:
		serial = serialOf(r.At(0)) - int64(len(items))
	case index == r.Len():
		serial = serialOf(r.At(index-1)) + 1
	default:
		serial, step = serialOf(r.At(index-1)), 0
	}
	keys := make([]byte, 0, 4*len(items))
	for i := range items {
		at := len(keys)
		keys = binary.AppendVarint(keys, serial+step*int64(i))
		items[i].Key = view(keys[at:])
	}
	l.Insert(index, items...)
}

func push(l *edit, back bool, items ...tree.Item) {
	if back {
		insert(l, l.View().Len(), items...)
	} else {
		slices.Reverse(items)
		insert(l, 0, items...)
	}
}

// values takes the rest of the arguments.
func (c *call) values(items []tree.Item) []tree.Item {
	for c.args.More() {
		items = append(items, tree.Item{Value: c.element()})
	}
	return items
}

func listPush(c *call) {
	l, back, onlyExisting := c.edit(0, kind.List), c.args.Bool(), c.args.Bool()
	if items := c.values(make([]tree.Item, 0, 4)); !onlyExisting || l.View().Len() > 0 {
		push(l, back, items...)
	}
	c.out.int(l.View().Len())
}

func listStore(c *call) {
	l := c.overwrite(kind.List)
	push(l, true, c.values(nil)...)
	c.out.int(l.View().Len())
}

// atEnd returns the indexes of up to count of n items, at one end.
func atEnd(n, count int, back bool) (from, to int) {
	if count = min(max(count, 0), n); back {
		return n - count, n
	}
	return 0, count
}

// popFirst has pop write an array of what it takes from the first key that has any.
func (c *call) popFirst(k kind.Kind, pop func(*edit)) {
	for i := range c.keys {
		if !c.displaced(i, k) && c.read(i, k).Len() > 0 {
			c.out.array(func() {
				c.out.int(i)
				c.out.array(func() { pop(c.edit(i, k)) })
			})
			return
		}
	}
	c.empty = true
	c.out.nil()
}

func listPop(c *call) {
	back, count := c.args.Bool(), c.args.Int()
	c.popFirst(kind.List, func(l *edit) {
		from, to := atEnd(l.View().Len(), count, back)
		l.View().Walk(from, to, back, func(it tree.Item) bool {
			c.out.text(it.Value)
			return true
		})
		l.Cut(from, to)
	})
}

func listMove(c *call) {
	fromBack, toBack := c.args.Bool(), c.args.Bool()
	if c.empty = c.displaced(0, kind.List) || c.read(0, kind.List).Len() == 0; c.empty {
		c.out.nil()
		return
	}
	source := c.edit(0, kind.List)
	source.besides = c.keys[0].Name == c.keys[1].Name
	from, to := atEnd(source.View().Len(), 1, fromBack)
	it := source.View().At(from)
	source.Cut(from, to)
	push(c.edit(1, kind.List), toBack, it)
	c.out.text(it.Value)
}

func listRange(c *call) {
	l := c.read(0, kind.List)
	c.out.array(func() {
		for it := range l.Ascend(c.span(l.Len())) {
			c.out.text(it.Value)
		}
	})
}

// index takes an index that may count from the end.
func (c *call) index(n int) (i int, found bool) {
	if i = c.args.Int(); i < 0 {
		i += n
	}
	return i, i >= 0 && i < n
}

func listGet(c *call) {
	l := c.read(0, kind.List)
	if i, found := c.index(l.Len()); found {
		c.out.text(l.At(i).Value)
	} else {
		c.out.nil()
	}
}

func listSet(c *call) {
	l := c.edit(0, kind.List)
	require(l.View().Len() > 0, ErrNoKey)
	i, found := c.index(l.View().Len())
	require(found, ErrNoElement)
	l.Replace(i, tree.Item{Key: l.View().At(i).Key, Value: c.element()})
	c.out.nil()
}

// matches yields the indexes of value among the limit elements at one end.
func matches(l tree.Root, value string, back bool, limit int, yield func(index int) bool) {
	from, to := atEnd(l.Len(), limit, back)
	i, step := from-1, 1
	if back {
		i, step = to, -1
	}
	l.Walk(from, to, back, func(it tree.Item) bool {
		i += step
		return it.Value != value || yield(i)
	})
}

func listInsert(c *call) {
	l, after, pivot, value := c.edit(0, kind.List), c.choice(2), c.args.Text(), c.element()
	at := -1
	matches(l.View(), pivot, false, tree.MaxLen, func(i int) bool {
		at = i + after
		return false
	})
	if at >= 0 {
		insert(l, at, tree.Item{Value: value})
	} else if l.View().Len() > 0 {
		c.out.int(-1)
		return
	}
	c.out.int(l.View().Len())
}

func listInsertAt(c *call) {
	l := c.edit(0, kind.List)
	i, found := c.index(l.View().Len())
	require(found || i == l.View().Len(), ErrNoElement)
	insert(l, i, c.values(nil)...)
	c.out.int(l.View().Len())
}

func listRemove(c *call) {
	l, count, value := c.edit(0, kind.List), c.args.Int(), c.args.Text()
	var found []int
	matches(l.View(), value, count < 0, tree.MaxLen, func(i int) bool {
		found = append(found, i)
		return len(found) != max(count, -count)
	})
	if count >= 0 {
		slices.Reverse(found)
	}
	c.out.int(len(found))
	for len(found) > 0 { // from the back, a run of neighbours at a time
		run := 1
		for run < len(found) && found[run] == found[0]-run {
			run++
		}
		l.Cut(found[run-1], found[0]+1)
		found = found[run:]
	}
}

func listCut(c *call) {
	l := c.edit(0, kind.List)
	c.out.int(l.Cut(c.span(l.View().Len())))
}

func listTrim(c *call) {
	l := c.edit(0, kind.List)
	from, to := c.span(l.View().Len())
	l.Cut(to, tree.MaxLen)
	l.Cut(0, from)
	c.out.nil()
}

func listFind(c *call) {
	l, value, rank, limit, compared := c.read(0, kind.List), c.args.Text(), c.args.Int(), c.limit(), c.limit()
	skip := max(rank, -rank) - 1
	c.out.array(func() {
		matches(l, value, rank < 0, compared, func(i int) bool {
			if skip--; skip < 0 && limit > 0 {
				c.out.int(i)
			}
			return c.out.values < limit
		})
	})
}

// The cursor is the next element's serial, and how many before it share that.
func listScan(c *call) {
	l := c.read(0, kind.List)
	firstOf := func(serial int64) int {
		return sort.Search(l.Len(), func(i int) bool { return serialOf(l.At(i)) >= serial })
	}
	from := 0
	if cursor := Read(c.args.Text()); cursor.More() {
		serial := cursor.Int64()
		from = min(firstOf(serial)+max(cursor.Int(), 0), firstOf(serial+1))
	}
	c.out.array(func() {
		if next := c.page(l, from, l.Len(), func(it tree.Item) { c.out.text(it.Value) }); next < l.Len() {
			serial := serialOf(l.At(next))
			c.out.text(view(Builder{}.Int64(serial).Int(next - firstOf(serial))))
		} else {
			c.out.nil()
		}
	})
}
