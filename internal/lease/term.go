package lease

import "time"

// TermOf returns the term that goes with a FailAfter.
func TermOf(failAfter time.Duration) Term { return Term(failAfter / 4) }
