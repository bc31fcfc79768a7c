package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Hit returns key's entry if this node can answer from its memory, and the clock's
// ceiling. So in an entry's last moment it returns nil. It takes no lock and allocates nothing.
func (n *Node) Hit(c *Cache, key string) (*store.Entry, clock.Time) {
	en, now, source := n.Find(c, nil, key)
	if en != nil && c.Meter.Hit(source, key) {
		n.ReportHeat(c, source, key)
	}
	return en, now
}

// Find is Hit for a caller who counts the hit once it has decoded the value.
// renewals is nil unless the hit is to renew the entry.
func (n *Node) Find(c *Cache, renewals *Renewals, key string) (*store.Entry, clock.Time, meter.Event) {
	id := slot.RangeOf(key)
	access := n.access[id].Load()
	if access%accessStep != accessOwner {
		return n.hitCopy(c, renewals, id, key)
	}
	en := c.Store.Get(store.Data(id), key)
	if en == nil {
		return nil, 0, 0
	}
	// The clock is read after the lookup, so that a pause in between shows.
	now := n.Clock.Ceiling()
	if !en.Servable(now) || !n.Valid(now) || n.access[id].Load() != access || n.overdue(renewals, en, now) {
		return nil, 0, 0
	}
	c.Store.Touch(en, now)
	return en, now, meter.HitOwned
}

// hitCopy is Find for a range that this node does not own.
func (n *Node) hitCopy(c *Cache, renewals *Renewals, id slot.Range, key string) (*store.Entry, clock.Time, meter.Event) {
	en, now, source := n.copyOf(c, id, key, roughly)
	if en == nil || !en.Servable(now) || n.overdue(renewals, en, now) {
		return nil, 0, 0
	}
	return en, now, source
}

// ReportHeat tells key's owner of a hit that the meter has sampled, if it was on a copy.
func (n *Node) ReportHeat(c *Cache, source meter.Event, key string) {
	if source != meter.HitNear && source != meter.HitReplica {
		return
	}
	if l := n.Route(slot.RangeOf(key)); l != nil {
		l.reportHeat(c.Key(key))
	}
}

// timing says how a read tells the time: roughly, unless it reports how long an entry has left.
type timing bool

const roughly, exactly timing = false, true

func (n *Node) now(how timing) clock.Time {
	if how == exactly {
		return n.Clock.Now()
	}
	return n.Clock.Ceiling()
}

// copyOf returns key's near copy, or its replica if that may answer.
func (n *Node) copyOf(c *Cache, id slot.Range, key string, how timing) (*store.Entry, clock.Time, meter.Event) {
	if en, now := n.nearCopy(c, id, key, how); en != nil {
		return en, now, meter.HitNear
	}
	word := &n.access[id]
	if access, r := word.Load(), c.reading.Load(); access%accessStep == accessReplica && r != nil && r.Replicas {
		en := c.Store.Get(store.Data(id), key)
		if now := n.now(how); en != nil && en.Servable(now) && n.Valid(now) && word.Load() == access {
			return en, now, meter.HitReplica
		}
	}
	return nil, 0, 0
}

// nearCopy returns key's near copy if its lease is good.
func (n *Node) nearCopy(c *Cache, id slot.Range, key string, how timing) (*store.Entry, clock.Time) {
	l := n.Route(id)
	if l == nil {
		return nil, 0
	}
	// The ping is read first: the revocations that came before its answer have
	// been carried out, so it vouches for whatever is found afterwards.
	until := l.heldUntil.Load()
	en := c.Store.Get(store.Near(id), key)
	if en == nil {
		return nil, 0
	}
	m, now := lease.Marks(en.Marks()), n.now(how)
	if m&lease.Revoking != 0 || now >= until || en.Gone(now) || !n.Valid(now) || n.Route(id) != l {
		return nil, 0
	}
	if m.Reads() < lease.ManyReads {
		en.SwapMarks(uint16(m), uint16(m+lease.OneRead))
	}
	c.Store.Touch(en, now)
	return en, now
}

// HasCopies reports whether a near copy or a replica may ever answer a read.
func (c *Cache) HasCopies() bool {
	r := c.reading.Load()
	return r != nil && (r.Near || r.Replicas)
}

// ReadCopy fills it from a near copy or a replica, if it can.
func (n *Node) ReadCopy(c *Cache, key string, it *Item) bool {
	en, now, source := n.copyOf(c, slot.RangeOf(key), key, exactly)
	if en != nil {
		*it = itemOf(en, now, source)
	}
	return en != nil
}

// Read answers from memory if it can: as owner, or with a remembered miss from a near copy.
func (n *Node) Read(c *Cache, id slot.Range, key string, mode proto.ReadMode) (Item, bool) {
	if en, now, ok := n.lookup(c, id, key, mode); ok {
		return itemOf(en, now, meter.HitOwned), true
	}
	if mode&proto.ReadOwner == 0 {
		if en, now := n.nearCopy(c, id, key, exactly); en != nil {
			return itemOf(en, now, meter.HitNear), true
		}
	}
	return Item{}, false
}

// lookup is an owner's read. It returns false if this node may not answer.
func (n *Node) lookup(c *Cache, id slot.Range, key string, mode proto.ReadMode) (en *store.Entry, now clock.Time, ok bool) {
	word := &n.access[id]
	access := word.Load()
	if access&accessOwner == 0 {
		return nil, 0, false
	}
	en = c.Store.Get(store.Data(id), key)
	if access&accessCommitting != 0 || word.Load() != access {
		mu := &n.ranges[id].mu
		mu.Lock()
		en, access = c.Store.Get(store.Data(id), key), word.Load()
		mu.Unlock()
	}
	if en == nil && c.evicting.Load() != 0 && n.ranges[id].lingers(c, key) {
		return nil, 0, false
	}
	now = n.Clock.Now()
	if en != nil && mode&proto.ReadNoValue == 0 {
		c.Store.Touch(en, now)
	}
	return en, now, access&accessOwner != 0 && n.Valid(now)
}

// CountRead counts a read that a caller on this node has made, other than by Hit.
func (n *Node) CountRead(c *Cache, key string, it *Item, mode proto.ReadMode) {
	switch {
	case mode&(proto.ReadNoValue|proto.ReadUncounted) != 0:
	case mode&proto.ReadToLoad != 0 && it.Left < 0 && !it.Absent:
		c.Meter.Count(meter.Stale)
	case it.Hit():
		if c.Meter.Hit(it.source, key) {
			n.ReportHeat(c, it.source, key)
		}
	default:
		c.Meter.Count(meter.Miss)
	}
}

// PrefetchWindow is about how many entries the processor's cache can take ahead.
const PrefetchWindow = 128

// PrefetchEntries fetches the entries of up to PrefetchWindow owned keys side by side.
func (c *Cache) PrefetchEntries(keys []string) {
	var parts [PrefetchWindow]store.Part
	for i, key := range keys {
		parts[i] = store.Data(slot.RangeOf(key))
		c.Store.Prefetch(parts[i], key, store.ToRead)
	}
	for i, key := range keys {
		c.Store.PrefetchEntry(parts[i], key, store.ToRead)
	}
}

func (c *Cache) prefetchReads(in proto.Reader) {
	var keys [PrefetchWindow]string
	n := 0
	for ; n < len(keys) && in.More(); n++ {
		keys[n] = in.Read().Key
	}
	c.PrefetchEntries(keys[:n])
}

// ServeRead answers OpRead. It appends the reply to head, but for the last value.
func (n *Node) ServeRead(from *Link, body, head []byte) (_ []byte, tail string) {
	const maxReply = 4 << 20
	in := proto.NewReader(body)
	c := n.Cache(in.CacheID())
	if c != nil && len(in.Rest()) > 128 {
		c.prefetchReads(in)
	}
	for c != nil && in.More() && len(head)+len(tail) < maxReply {
		q := in.Read()
		if in.Bad() {
			break
		}
		head, tail = n.appendItem(append(head, tail...), c, from, q)
	}
	return head, tail
}

func (n *Node) appendItem(b []byte, c *Cache, to *Link, q proto.Read) (_ []byte, value string) {
	id := slot.RangeOf(q.Key)
	if q.Mode&proto.ReadLease != 0 {
		prefetch.Struct(&n.ranges[id])
	}
	en, now, ok := n.lookup(c, id, q.Key, q.Mode)
	if !ok {
		return append(b, byte(proto.Retry)), ""
	}
	it := itemOf(en, now, 0)
	if it.Version == 0 || it.Left < 0 && q.Mode&proto.ReadToLoad == 0 || it.Tree && !to.Speaks(proto.Wire2) {
		return append(b, byte(proto.Miss)), ""
	}
	it.Leased = q.Mode&proto.ReadLease != 0 && it.Left >= 0 && !it.Tree && n.ranges[id].grant(c, en, to, now)
	if q.Mode&proto.ReadNoValue != 0 {
		it.Value = ""
	}
	return it.AppendHead(append(b, byte(proto.OK))), it.Value
}

// lingers reports whether a near copy may still serve a key that has no entry. It
// takes the lock.
func (r *Range) lingers(c *Cache, key string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.grantor.Holders(c.Key(key), 0) != 0
}
