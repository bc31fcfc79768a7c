package datatype

import (
	"math/bits"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// cursor is a scan's place as a number, for Redis's clients. A key does not fit in one, so
// it has a fingerprint of the next element, and about where that was. If the element has
// gone the scan starts again, with longer pages so that it ends whatever changes.
//
// From the highest of its 53 bits, which a double can hold, it has the number of new starts,
// the index as an exponent and a fraction, and the fingerprint, which is never zero.
type cursor uint64

const (
	startBits    = 3
	exponentBits = 5
	fractionBits = 11
	printBits    = 34

	wholeScan = 128     // elements that make one page whatever the count, as in Redis
	maxDrift  = 1 << 16 // how far from its index an element is looked for
)

func fingerprint(key string) cursor { return cursor(max(murmur(key)>>(64-printBits), 1)) }

func cursorAt(starts, index int, key string) cursor {
	exponent := max(bits.Len(uint(index))-fractionBits, 0)
	return cursor((starts<<exponentBits|exponent)<<fractionBits|index>>exponent)<<printBits | fingerprint(key)
}

func (cur cursor) field(shift, width int) int { return int(cur >> shift & (1<<width - 1)) }

func (cur cursor) starts() int { return cur.field(printBits+fractionBits+exponentBits, startBits) }

// find returns the index of the cursor's element among the first n of r. It looks at the
// nearest first, since the further it looks the likelier it is that another shares the fingerprint.
func (cur cursor) find(r tree.Root, n int) (index int, found bool) {
	exponent := cur.field(printBits+fractionBits, exponentBits)
	middle := int(min(int64(cur.field(printBits, fractionBits))<<exponent, int64(n)))
	look := func(from, to int) bool {
		index = max(from, 0) - 1
		r.Walk(max(from, 0), min(to, n), false, func(it tree.Item) bool {
			index++
			found = fingerprint(it.Key) == cur&(1<<printBits-1)
			return !found
		})
		return found
	}
	for near, far := 0, 16; near < max(maxDrift, n>>(fractionBits-2)) && near < n; near, far = far, 2*far {
		if look(middle+near, middle+far) || look(middle-far, middle-near) {
			return index, true
		}
	}
	return 0, false
}

func keyScan(c *call) {
	k, cur, count := kind.Kind(c.choice(256)), cursor(c.args.Int64()), int64(max(c.args.Int(), 1))
	require(k == kind.Hash || k == kind.Set || k == kind.SortedSet, ErrMalformed)
	r := c.read(0, k)
	n, each := r.Len(), func(it tree.Item) { c.out.field(it, true, k == kind.Hash) }
	if k == kind.SortedSet {
		n, each = n/2, func(it tree.Item) { c.out.scored(scoredOf(it)) }
	}
	c.out.array(func() {
		if n <= wholeScan { // and a sorted set by score
			c.out.array(func() {
				for it := range r.Ascend(r.Len()-n, r.Len()) {
					each(it)
				}
			})
			c.out.int(0)
			return
		}
		from, starts, found := 0, cur.starts(), cur == 0
		if !found {
			from, found = cur.find(r, n)
		}
		if !found {
			starts = min(starts+1, 1<<startBits-1)
		}
		to := from + int(min(count<<(3*starts), int64(n-from)))
		if next := c.pageOf(r, from, to, min(pageBytes<<starts, kind.MaxReply/4), each); next < n {
			c.out.int64(int64(cursorAt(starts, next, r.At(next).Key)))
		} else {
			c.out.int(0)
		}
	})
}
