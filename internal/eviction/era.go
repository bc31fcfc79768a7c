package eviction

// Ticks are too coarse to tell which entries are in use now, and Adaptive's stand
// still while no key arrives. So each use also records whether the era is odd or
// even, and the caller begins a new era whenever it wants to look afresh.

// Era returns the number of the current era.
func (c *Chooser) Era() uint32 { return c.era.Load() }

// NextEra begins a new era.
func (c *Chooser) NextEra() {
	c.era.Add(1)
	c.advance(0)
}

// Idle reports whether w is certain to have had no use in this era. An entry that
// stays unused is idle in every other era.
func (c *Chooser) Idle(w *Word) bool {
	s := w.load()
	return c.inEra(s) != s
}

// inEra returns s, marked as used in this era.
func (c *Chooser) inEra(s state) state { return s&^oddEra | state(c.era.Load()<<eraShift) }
