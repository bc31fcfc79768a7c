package eviction

// Report is what a policy knows of a key, in a form that means the same on another
// node: its count, and above that its age in ticks.
type Report uint32

// Report describes w.
func (c *Chooser) Report(w *Word) Report {
	s := w.load()
	return Report(s.age(c.tick.Load())<<8 | s.count())
}

// Adopt replaces what w knows by another node's report.
func (c *Chooser) Adopt(w *Word, r Report) {
	for s := w.load(); !w.swap(s, c.inEra(s.used(c.tick.Load()-uint32(r>>8), uint32(r&0xff)))); {
		s = w.load()
	}
}
