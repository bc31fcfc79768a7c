package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
)

const (
	expireEvery = 250 * time.Millisecond
	expireStep  = 256 // entries in one turn
	// A node's journals hold a key for each bytesPerJournalKey of its budgets.
	bytesPerJournalKey = 512
	minJournalKeys     = 1 << 18
)

// upkeep returns the round of the loop that does the node's chores.
func (e *Engine) upkeep() func() {
	var nextExpiry, nextSecond clock.Time
	return func() {
		now := e.clock.Now()
		e.readWall()
		e.executors.Watch()
		for _, l := range *e.holders.Load() {
			l.flushHeat()
		}
		e.boundJournals()
		if now >= nextExpiry {
			nextExpiry = now.Add(expireEvery - e.tick()/2)
			for _, c := range *e.caches.Load() {
				c.promises.expire(now)
				c.scheduleExpiry(now)
			}
		}
		if now >= nextSecond {
			nextSecond = now.Add(time.Second)
			e.estimateLive()
			for _, c := range *e.caches.Load() {
				c.store.Shrink()
				c.meter.Recheck(c.sizeOfKey)
			}
		}
	}
}

func (c *Cache) scheduleExpiry(now clock.Time) {
	if !c.store.AnyDue(now) {
		return
	}
	for i := range c.e.spans {
		r := &c.e.spans[i]
		if (c.store.Due(r.data(), now) || c.store.Due(store.Near(r.id), now)) && !r.expiring.Swap(true) {
			(*expiry)(r).submit()
		}
	}
}

// expiry is the task that removes a range's expired entries. Every copy holds the
// deadlines and runs its own, so expiry sends nothing.
type expiry span

func (x *expiry) submit() {
	if !x.e.executors.Submit(x.id, x) {
		x.expiring.Store(false)
	}
}

// Run takes one turn for each table, and queues again if there is more.
func (x *expiry) Run() {
	r := (*span)(x)
	now, again := r.e.clock.Now(), false
	for _, c := range *r.e.caches.Load() {
		for _, part := range [...]store.Part{r.data(), store.Near(r.id)} {
			if !c.store.Due(part, now) {
				continue
			}
			r.mu.Lock()
			removed, more := c.store.Expire(part, now, expireStep)
			r.mu.Unlock()
			if again = again || more; !part.IsNear() {
				c.meter.Add(meter.Expiry, removed)
			}
		}
	}
	if again {
		x.submit()
	} else {
		x.expiring.Store(false)
	}
}

// Overrun has nothing to do: a turn is short unless the process stalls.
func (*expiry) Overrun() {}

// boundJournals forgets the oldest marks once the journals are too large. A merge
// that needed one of them empties its range instead.
func (e *Engine) boundJournals() {
	limit := max(e.budget()/bytesPerJournalKey, minJournalKeys)
	total := e.totals.journal.Load()
	if total <= limit {
		return
	}
	type candidate struct {
		r     *span
		depth int
		since clock.Time
	}
	var all []candidate
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		if r.journal.Active() {
			all = append(all, candidate{r, r.journal.Depth(), r.markedAt})
		}
		r.mu.Unlock()
	}
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.since, b.since), b.depth-a.depth) })
	now := e.clock.Now()
	for _, c := range all {
		if total <= limit/2 {
			break
		}
		c.r.mu.Lock()
		total -= int64(c.r.journal.Size())
		c.r.journal.ForgetOldest()
		total += int64(c.r.journal.Size())
		c.r.markedAt = now
		c.r.mu.Unlock()
	}
	e.totals.journal.Store(total)
}
