package eviction

import (
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
)

const (
	sampleSize = 8
	poolSize   = 16
)

// candidate is an entry as it was when sampled.
type candidate struct {
	ref      Ref
	deadline clock.Time
	worth    int64
	state    state
}

// pool keeps the best victims of past samples, which brings sampling close to
// an exact order. The best victim is last.
type pool struct {
	items [poolSize]candidate
	n     int
	tick  uint32 // when the items were ranked
}

func (p *pool) pop() { p.n-- }

func (p *pool) offer(c candidate) {
	if p.n == poolSize && c.worth >= p.items[0].worth {
		return
	}
	for i := range p.n {
		if p.items[i].ref == c.ref {
			return
		}
	}
	if p.n == poolSize {
		p.n = copy(p.items[:], p.items[1:])
	}
	i := p.n
	for ; i > 0 && p.items[i-1].worth <= c.worth; i-- {
		p.items[i] = p.items[i-1]
	}
	p.items[i] = c
	p.n++
}

// refill offers the pool one sample. The caller holds c.mu.
func (c *Chooser) refill() {
	if tick := c.tick.Load(); tick != c.pool.tick {
		old := c.pool
		c.pool.n, c.pool.tick = 0, tick
		for _, item := range old.items[:old.n] {
			item.worth = c.worth(item.state, item.deadline)
			c.pool.offer(item)
		}
	}
	var skip state
	if c.Policy() == evict.Adaptive {
		skip = inWindow
	}
	for _, s := range c.samples[:c.entries.Sample(c.samples[:])] {
		if st := s.Word.load(); st&skip == 0 {
			c.pool.offer(candidate{s.Ref, s.Deadline, c.worth(st, s.Deadline), st})
		}
	}
	clear(c.samples[:]) // they point into entries
}

// best returns the pool's best victim, having dropped those that were used,
// changed or removed since they were sampled. The caller holds c.mu.
func (c *Chooser) best() (candidate, bool) {
	for ; c.pool.n > 0; c.pool.pop() {
		item := c.pool.items[c.pool.n-1]
		if s, ok := c.entries.Find(item.ref); ok && s.Word.load() == item.state && s.Deadline == item.deadline {
			return item, true
		}
	}
	return candidate{}, false
}
