package proto

// A write's Replicas is how many must acknowledge it, perhaps plus InSync.

// InSync asks for as many replicas as the range should have. It needs wire 2.
const InSync = MaxReplicas + 1

// LeastReplicas returns the number in a write's Replicas.
func LeastReplicas(replicas int) int { return replicas & MaxReplicas }

// BothReplicas returns the Replicas that asks for all that a and b do.
func BothReplicas(a, b int) int { return max(LeastReplicas(a), LeastReplicas(b)) | (a|b)&InSync }

func (r *Reader) replicas() int { return r.upTo(InSync + MaxReplicas) }
