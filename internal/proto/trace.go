package proto

import "time"

// OpTimedWrite is OpWrite for a traced call, in wire 2. If the owner had to wait for
// near copies to be given up, the results are followed by how long that took.
const OpTimedWrite Op = 88

// MaxTraceParent bounds the trace context of a call.
const MaxTraceParent = 1024

// AppendWait encodes the end of the reply to OpTimedWrite.
func AppendWait(b []byte, d time.Duration) []byte { return appendVarint(b, d) }

// Wait reads the end of the reply to a write, which is zero if there is none.
func (r *Reader) Wait() time.Duration {
	if !r.More() {
		return 0
	}
	return max(r.duration(), 0)
}
