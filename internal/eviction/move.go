package eviction

// Move passes an entry's heat and its place in the window to a copy of it, which is
// not yet visible. Unlike [Chooser.Inherit] it counts no use.
func Move(w, old *Word) {
	s := old.load()
	if s&inWindow != 0 {
		s = old.set(retired)
	}
	w.Bits = uint32(s &^ retired)
}
