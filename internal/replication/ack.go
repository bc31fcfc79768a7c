package replication

import "github.com/shoalcache/shoal/replicate"

// Requirement says which followers must acknowledge a write.
type Requirement struct {
	Replicas int  // at least so many
	All      bool // and every one that could be promoted
	Strict   bool // and those that fell out of sync, once they are back
}

// AckWaiter is a write that waits for followers.
type AckWaiter struct {
	Requirement
	// Done is closed when the requirement is met, or the leader resigns.
	Done chan struct{}

	offset replicate.Offset
	met    bool
}

// Met reports whether the requirement was met. Call it once Done is closed, or
// after [Leader.Abandon].
func (w *AckWaiter) Met() bool { return w.met }

func meets[L comparable](followers []*Progress[L], need Requirement, offset replicate.Offset) bool {
	holding := 0
	for _, p := range followers {
		switch {
		case p.surplusAt != 0 && offset > p.surplusAt && p.acked >= offset:
		case p.synced && p.acked >= offset:
			holding++
		case need.All && p.Promotable(), need.Strict && p.Outdated():
			return false
		}
	}
	return holding >= need.Replicas
}
