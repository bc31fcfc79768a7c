package policy

import "github.com/shoalcache/shoal/evict"

const (
	maxUses    = 3
	firstShare = 0.1
)

type adaptive struct {
	window window
	share  float64
}

func adaptiveHit(s state, tick uint32) state { return s.used(tick, min(s.count()+1, maxUses)) }

func adaptiveWorth(s state, tick uint32) int64 {
	return int64(min(s.count(), maxUses))*adaptiveTicks - int64(s.age(tick))
}

// Admit gives a new key its place in the window.
func (c *Chooser) Admit(ref Ref, _ *Word, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.adaptive.window.push(place{ref, size})
	c.trim(4)
}

// Untidy reports whether the policy holds memory for far more entries than
// there are. It takes no lock.
func (c *Chooser) Untidy() bool {
	n, _ := c.entries.Size()
	return c.held.Load() > int64(n)+256
}

// Tidy gives back such memory, in about limit steps.
func (c *Chooser) Tidy(limit int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.trim(limit)
}

func (c *Chooser) trim(limit int) {
	for ; limit > 0 && c.windowOver(1.125); limit-- {
		c.leaveWindow()
	}
	c.held.Store(int64(c.adaptive.window.len))
}

func (c *Chooser) windowOver(scale float64) bool {
	a := &c.adaptive
	if c.Policy() != evict.Adaptive {
		return a.window.len > 0
	}
	n, bytes := c.entries.Size()
	share := a.share * scale
	return a.window.len > 1 && (float64(a.window.len) > share*float64(n) || float64(a.window.bytes) > share*float64(bytes))
}

func (c *Chooser) leaveWindow() (candidate, bool) {
	p := c.adaptive.window.pop()
	s, evictable := c.entries.Find(p.ref)
	if s.Word == nil {
		return candidate{}, false
	}
	was := state(s.Word.bits.And(^uint32(inWindow)))
	if was&retired != 0 {
		c.adaptive.window.push(p)
		return candidate{}, false
	}
	return candidate{ref: p.ref, state: was &^ inWindow}, evictable && was&inWindow != 0
}

func (c *Chooser) adaptiveVictim() (Ref, bool) {
	for range 16 {
		if !c.windowOver(0.875) {
			break
		}
		if next, ok := c.leaveWindow(); ok {
			if next.state.count() == 0 {
				return next.ref, true
			}
			break
		}
	}
	c.refill()
	best, ok := c.best()
	if ok {
		c.pool.pop()
	}
	return best.ref, ok
}
