package shard

import "time"

// FailAfters returns the shortest and the longest FailAfter of any member. What
// one member must finish before another stops waiting goes by the shortest, and
// the waiting by the longest.
func (e *env) FailAfters() (shortest, longest time.Duration) {
	if e.membership == nil {
		return e.Config.FailAfter, e.Config.FailAfter
	}
	return e.membership.FailAfters()
}
