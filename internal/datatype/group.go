package datatype

import (
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// unknown stands for a count of entries read that cannot be told.
const unknown = -1

// group is a consumer group of a stream, whose file has the layout.
type group struct {
	name string
	last ID    // delivered
	read int64 // entries, counted from the stream's very first
}

func groupOf(name, value string) group {
	r := Read(value)
	return group{name, r.ID(), r.Int64()}
}

func (s stream) findGroup(name string) (group, bool) {
	value, found := s.Get(groupPrefix + name)
	return groupOf(name, value), found
}

func (s stream) group(name string) group {
	require(s.Len() > 0, ErrNoKey)
	g, found := s.findGroup(name)
	require(found, ErrNoGroup)
	return g
}

func (g group) store(e *edit) {
	e.Put(groupPrefix+g.name, view(make(Builder, 0, 32).ID(g.last).Int64(g.read)))
}

func within(prefix, name string) string {
	return view(appendCounted(append(make([]byte, 0, len(prefix)+len(name)+2), prefix...), name))
}

// These are the prefixes of the group's keys.
func (g group) consumers() string            { return within(consumerPrefix, g.name) }
func (g group) pending() string              { return within(pendingPrefix, g.name) }
func (g group) owned(consumer string) string { return within(within(ownedPrefix, g.name), consumer) }

// see notes that a consumer is alive, and reports whether it is new.
func (g group) see(e *edit, consumer string, now int64) bool {
	isNew := e.Put(g.consumers()+consumer, view(Builder{}.Int64(now)))
	e.besides = e.besides || isNew
	return isNew
}

// delivery is an entry that a consumer has been given, and has not acknowledged.
type delivery struct {
	id          ID
	time, count int64
	consumer    string
}

func (g group) delivery(r tree.Root, id ID) (delivery, bool) {
	value, found := r.Get(id.key(g.pending()))
	fields := Read(value)
	return delivery{id, fields.Int64(), fields.Int64(), fields.Text()}, found
}

// deliver stores d, and takes the entry from any other consumer.
func (g group) deliver(e *edit, d delivery) {
	if old, found := g.delivery(e.View(), d.id); !found || old.consumer != d.consumer {
		if found {
			e.Delete(d.id.key(g.owned(old.consumer)))
		}
		e.Put(d.id.key(g.owned(d.consumer)), "")
	}
	e.Put(d.id.key(g.pending()), view(make(Builder, 0, 48).Int64(d.time).Int64(d.count).Text(d.consumer)))
	require(e.Logged() <= kind.MaxWrite, ErrWriteTooLarge)
}

func (g group) ack(e *edit, id ID) bool {
	d, found := g.delivery(e.View(), id)
	return found && e.Delete(id.key(g.pending())) && e.Delete(id.key(g.owned(d.consumer)))
}

// name takes the name of a group or a consumer. Every delivery stores both.
func (c *call) name() string {
	name := c.args.Text()
	require(len(name) <= MaxName, ErrNameTooLong)
	return name
}

// openGroup takes a group's name. It returns the stream as it was, and for change.
func (c *call) openGroup() (stream, *edit, group) {
	s := c.stream(0)
	return s, c.edit(0, kind.Stream), s.group(c.name())
}

// moveGroup takes a position, and stores the group there.
func (c *call) moveGroup(e *edit, name string) {
	g := group{name, stream{e.View()}.header().last, unknown}
	if !c.args.Nil() {
		g.last = c.args.ID()
	}
	if !c.args.Nil() {
		g.read = max(c.args.Int64(), unknown)
	}
	g.store(e)
	c.out.nil()
}

func groupCreate(c *call) {
	e, name, createStream := c.edit(0, kind.Stream), c.name(), c.args.Bool()
	if e.View().Len() == 0 {
		require(createStream, ErrNoKey)
		header{}.store(e)
	}
	require(!has(e.View(), groupPrefix+name), ErrGroupExists)
	c.moveGroup(e, name)
}

func groupSetID(c *call) {
	_, e, g := c.openGroup()
	c.moveGroup(e, g.name)
}

func groupDestroy(c *call) {
	e, name := c.edit(0, kind.Stream), c.name()
	require(e.View().Len() > 0, ErrNoKey)
	for _, prefix := range []string{consumerPrefix, pendingPrefix, ownedPrefix} {
		e.Cut(stream{e.View()}.under(within(prefix, name)))
	}
	c.out.bool(e.Delete(groupPrefix + name))
}

// counts works out a group's count of entries read, and its lag, where Redis does.
type counts struct {
	header
	first  ID
	length int64
}

func (s stream) counts() counts {
	n := counts{header: s.header(), length: int64(s.len())}
	if n.length > 0 {
		n.first = idOf(s.At(s.Len()-int(n.length)), entryPrefix)
	}
	return n
}

// gapFrom reports whether an entry from id on may have been deleted from among others.
func (n counts) gapFrom(id ID) bool {
	return n.length > 0 && n.deleted != ID{} && !n.deleted.less(n.first) && !n.deleted.less(id)
}

// upTo returns how many entries were ever added up to id. That is known only at the ends.
func (n counts) upTo(id ID) int64 {
	switch {
	case n.added == 0:
		return 0
	case id == n.last || n.length == 0 && id.less(n.last):
		return n.added
	case n.last.less(id) || n.gapFrom(ID{}) || n.first.less(id):
		return unknown
	case id == n.first:
		return n.added - n.length + 1
	}
	return n.added - n.length
}

func (n counts) lag(g group) (lag int64, known bool) {
	if n.added == 0 || g.read == unknown || n.gapFrom(g.last) {
		g.read = n.upTo(g.last)
	}
	return n.added - g.read, g.read != unknown
}

func (w *writer) intIf(v int64, known bool) {
	if known {
		w.int64(v)
	} else {
		w.nil()
	}
}

func groupList(c *call) {
	s := c.stream(0)
	require(s.Len() > 0, ErrNoKey)
	c.out.array(func() {
		for it := range s.Ascend(s.under(groupPrefix)) {
			g := groupOf(it.Key[len(groupPrefix):], it.Value)
			c.out.array(func() {
				c.out.text(g.name)
				c.out.int(s.count(g.consumers()))
				c.out.int(s.count(g.pending()))
				c.out.id(g.last)
				c.out.intIf(g.read, g.read != unknown)
				c.out.intIf(s.counts().lag(g))
				c.out.int(s.Len() - s.after(g.last.key(entryPrefix)))
			})
		}
	})
}

func streamDetail(c *call) {
	s, limit := c.stream(0), c.limit()
	require(s.Len() > 0, ErrNoKey)
	n := s.counts()
	c.out.array(func() {
		c.out.int64(n.length)
		c.out.id(n.last)
		c.out.id(n.deleted)
		c.out.int64(n.added)
		c.out.id(n.first)
		c.out.entries(s, s.from(entryPrefix), s.Len(), false, limit)
		c.out.array(func() {
			for it := range s.Ascend(s.under(groupPrefix)) {
				c.out.array(func() { c.out.group(s, groupOf(it.Key[len(groupPrefix):], it.Value), limit) })
			}
		})
	})
}

func (w *writer) group(s stream, g group, limit int) {
	deliveries := func(prefix string, withConsumer bool) {
		from, to := s.under(prefix)
		w.int(to - from)
		w.array(func() {
			for it := range s.Ascend(from, from+min(to-from, limit)) {
				d, _ := g.delivery(s.Root, idOf(it, prefix))
				w.array(func() {
					if w.id(d.id); withConsumer {
						w.text(d.consumer)
					}
					w.int64(d.time)
					w.int64(d.count)
				})
			}
		})
	}
	w.text(g.name)
	w.id(g.last)
	w.intIf(g.read, g.read != unknown)
	w.intIf(s.counts().lag(g))
	deliveries(g.pending(), true)
	w.array(func() {
		g.eachConsumer(s, func(name string, _ int, seen int64) {
			w.array(func() {
				w.text(name)
				w.int64(seen)
				deliveries(g.owned(name), false)
			})
		})
	})
}

func groupAddConsumer(c *call) {
	s, e, g := c.openGroup()
	consumer := c.name()
	c.out.bool(!has(s.Root, g.consumers()+consumer) && g.see(e, consumer, c.env.Now))
}

func groupRemoveConsumer(c *call) {
	s, e, g := c.openGroup()
	consumer := c.name()
	owned := g.owned(consumer)
	c.out.int(e.Cut(s.under(owned)))
	for it := range s.Ascend(s.under(owned)) {
		e.Delete(g.pending() + it.Key[len(owned):])
	}
	e.Delete(g.consumers() + consumer)
}

// eachConsumer yields the group's consumers, in the order of their names.
func (g group) eachConsumer(s stream, yield func(name string, pending int, seen int64)) {
	prefix := g.consumers()
	for it := range s.Ascend(s.under(prefix)) {
		name, value := it.Key[len(prefix):], Read(it.Value)
		yield(name, s.count(g.owned(name)), value.Int64())
	}
}

func groupConsumers(c *call) {
	s := c.stream(0)
	c.out.array(func() {
		s.group(c.name()).eachConsumer(s, func(name string, pending int, seen int64) {
			c.out.array(func() {
				c.out.text(name)
				c.out.int(pending)
				c.out.int64(max(c.env.Now-seen, 0))
			})
		})
	})
}

func groupRead(c *call) {
	name, consumer, noAck, limit := c.name(), c.name(), c.args.Bool(), c.limit()
	c.out.array(func() {
		for i := range c.keys {
			require(!c.displaced(i, kind.Stream), ErrStreamGone)
			e := c.edit(i, kind.Stream)
			s := stream{e.View()}
			require(!c.env.Woken || has(s.Root, groupPrefix+name), ErrGroupGone)
			g, isNew := s.group(name), c.args.Nil()
			if isNew && s.after(g.last.key(entryPrefix)) == s.Len() {
				continue
			}
			g.see(e, consumer, c.env.Now)
			c.out.array(func() {
				c.out.int(i)
				c.out.array(func() {
					if isNew {
						c.readNew(e, g, consumer, noAck, limit)
					} else {
						c.readPending(e, g, consumer, c.args.ID(), limit)
					}
				})
			})
		}
		c.empty = c.out.values == 0
	})
}

// next returns the first item above key, if it starts with prefix. Unlike an
// iterator, it may be used between changes.
func next(e *edit, prefix string, after ID) (it tree.Item, found bool) {
	s := stream{e.View()}
	if index := s.after(after.key(prefix)); index < s.Len() {
		it = s.At(index)
	}
	return it, len(it.Key) > len(prefix) && it.Key[:len(prefix)] == prefix
}

func (c *call) readNew(e *edit, g group, consumer string, noAck bool, limit int) {
	n := stream{e.View()}.counts()
	for range limit {
		it, found := next(e, entryPrefix, g.last)
		if !found {
			break
		}
		if g.last = idOf(it, entryPrefix); g.read != unknown && !n.gapFrom(g.last) {
			g.read++
		} else {
			g.read = n.upTo(g.last)
		}
		c.out.entry(g.last, it.Value)
		if !noAck {
			g.deliver(e, delivery{g.last, c.env.Now, 1, consumer})
		}
	}
	g.store(e)
}

func (c *call) readPending(e *edit, g group, consumer string, id ID, limit int) {
	owned := g.owned(consumer)
	for range limit {
		it, found := next(e, owned, id)
		if !found {
			break
		}
		id = idOf(it, owned)
		value, exists := e.View().Get(id.key(entryPrefix))
		c.out.entry(id, value)
		if d, _ := g.delivery(e.View(), id); exists {
			g.deliver(e, delivery{id, c.env.Now, d.count + 1, consumer})
		}
	}
}

func groupAck(c *call) {
	e, g, count := c.edit(0, kind.Stream), group{name: c.name()}, 0
	for c.args.More() {
		if g.ack(e, c.args.ID()) {
			count++
		}
	}
	c.out.int(count)
}

func groupSummary(c *call) {
	s := c.stream(0)
	g := s.group(c.name())
	from, to := s.under(g.pending())
	c.out.array(func() {
		c.out.int(to - from)
		for _, index := range []int{from, to - 1} {
			if from < to {
				c.out.id(idOf(s.At(index), g.pending()))
			} else {
				c.out.nil()
			}
		}
		c.out.array(func() {
			g.eachConsumer(s, func(name string, pending int, _ int64) {
				if pending > 0 {
					c.out.array(func() {
						c.out.text(name)
						c.out.int(pending)
					})
				}
			})
		})
	})
}

func (c *call) idle(d delivery) int64 { return max(c.env.Now-d.time, 0) }

func groupPending(c *call) {
	s := c.stream(0)
	g := s.group(c.name())
	prefix := g.pending()
	if !c.args.Nil() {
		prefix = g.owned(c.name())
	}
	minIdle, from, to, limit := c.args.Int64(), s.from(c.args.ID().key(prefix)), s.after(c.args.ID().key(prefix)), c.limit()
	c.out.array(func() {
		for it := range s.Ascend(from, to) {
			if c.out.values == limit {
				break
			}
			if d, _ := g.delivery(s.Root, idOf(it, prefix)); c.idle(d) >= minIdle {
				c.out.array(func() {
					c.out.id(d.id)
					c.out.text(d.consumer)
					c.out.int64(c.idle(d))
					c.out.int64(d.count)
				})
			}
		}
	})
}

// claim is a consumer that takes over the entries of others.
type claim struct {
	before   stream
	e        *edit
	group    group
	consumer string
	minIdle  int64
	justIDs  bool
	time     int64
	count    int64 // of deliveries to record, or unknown to count this one
}

func (c *call) claim() claim {
	s, e, g := c.openGroup()
	return claim{s, e, g, c.name(), c.args.Int64(), c.args.Bool(), c.env.Now, unknown}
}

func (c *call) take(cl *claim, d delivery, value string) {
	if cl.count != unknown {
		d.count = cl.count
	} else if !cl.justIDs {
		d.count++
	}
	if c.out.values == 0 {
		cl.group.see(cl.e, cl.consumer, c.env.Now)
	}
	cl.group.deliver(cl.e, delivery{d.id, cl.time, d.count, cl.consumer})
	if cl.justIDs {
		c.out.id(d.id)
	} else {
		c.out.entry(d.id, value)
	}
}

func groupClaim(c *call) {
	cl, force := c.claim(), c.args.Bool()
	if !c.args.Nil() {
		cl.time -= c.args.Int64()
	}
	if !c.args.Nil() {
		cl.time = c.args.Int64()
	}
	if cl.time < 0 || cl.time > c.env.Now {
		cl.time = c.env.Now
	}
	if !c.args.Nil() {
		cl.count = max(c.args.Int64(), unknown)
	}
	if !c.args.Nil() {
		if id := c.args.ID(); cl.group.last.less(id) {
			cl.group.last = id
			cl.group.store(cl.e)
		}
	}
	c.out.array(func() {
		for c.args.More() {
			id := c.args.ID()
			value, exists := cl.before.Get(id.key(entryPrefix))
			switch d, pending := cl.group.delivery(cl.e.View(), id); {
			case !exists:
				cl.group.ack(cl.e, id)
			case pending && c.idle(d) >= cl.minIdle:
				c.take(&cl, d, value)
			case !pending && force:
				c.take(&cl, delivery{id: id, count: 1}, value)
			}
		}
	})
}

// As in Redis, it looks at no more than ten entries for each that is asked for.
func groupAutoClaim(c *call) {
	cl := c.claim()
	s, prefix := cl.before, cl.group.pending()
	index, count := s.from(c.args.ID().key(prefix)), min(c.limit(), 1<<24)
	_, end := s.under(prefix)
	var deleted []ID
	c.out.array(func() {
		c.out.array(func() {
			for it := range s.Ascend(index, min(end, index+10*count)) {
				if c.out.values+len(deleted) == count {
					break
				}
				index++
				d, _ := cl.group.delivery(s.Root, idOf(it, prefix))
				if value, exists := s.Get(d.id.key(entryPrefix)); !exists {
					cl.group.ack(cl.e, d.id)
					deleted = append(deleted, d.id)
				} else if c.idle(d) >= cl.minIdle {
					c.take(&cl, d, value)
				}
			}
		})
		c.out.array(func() {
			for _, id := range deleted {
				c.out.id(id)
			}
		})
		if index < end {
			c.out.id(idOf(s.At(index), prefix))
		} else {
			c.out.id(ID{})
		}
	})
}
