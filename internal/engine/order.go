package engine

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
)

// order is a holder's request for the value that replaces a copy which it has
// given up. It is a read that the owner answers after the write, and it travels in
// the reply to the revocation. The holder keeps no state: the owner sends back
// what a reader would have remembered.
type order struct {
	from  *link
	voids voidCount
	asked clock.Time // on the holder's clock
}

func (o order) append(b []byte) []byte {
	return appendUvarint(appendUvarint(b, o.voids), uint64(o.asked))
}

func (o *order) read(in *reader) { o.voids, o.asked = in.uvarint(), clock.Time(in.uvarint()) }

func readOrder(from *link, reply []byte) (o order, ok bool) {
	in := reader{rest: reply}
	o.from = from
	o.read(&in)
	return o, !in.bad
}

// deliver leases key's entry to those who ordered it, if it is small and their
// links have room. The caller holds mu, so a revocation can only come after it.
func (r *span) deliver(c *Cache, key string, orders []order) {
	if len(orders) == 0 {
		return
	}
	en, now := c.store.Get(r.data(), key), r.e.clock.Now()
	if en == nil || !en.Fresh(now) || len(key)+len(en.Value()) >= smallWrite || !r.e.valid(now) || !r.leasable(c, en) {
		return
	}
	it := itemOf(en, now, 0)
	var buf [128]byte
	for _, o := range orders {
		head := it.appendHead(o.append(cacheKey{c, key}.append(buf[:0])), true)
		if o.from.Offer(opDeliver, head, it.Value) {
			r.lease(en, o.from, now)
		}
	}
}

// serveDelivery keeps a value that this node ordered.
func (l *link) serveDelivery(in *reader) {
	c, key := l.e.cache(cacheID(in.u64())), in.key()
	var o order
	o.read(in)
	if it, _ := readItem(in); c != nil && !in.bad {
		c.keepNear(l, &asking{id: slot.RangeOf(key), key: key, voids: o.voids}, &it, o.asked, 0)
	}
}
