package wire

// Crowd says that a task which sends with Go stands for several callers, or no longer
// does. Meanwhile the link gathers its writes as it would for them.
func (l *Link) Crowd(on bool) {
	const several = 3
	if on {
		l.callers.Add(several)
	} else {
		l.callers.Add(-several)
	}
}
