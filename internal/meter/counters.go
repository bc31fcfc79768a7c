// Package meter counts and times what a node does, cheaply enough for the path
// of a local hit. It starts no goroutine, and its memory is bounded.
package meter

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// The runtime keeps these two linkable for use outside it (go.dev/issue/67401).
// Between them a goroutine is not preempted, so it has its processor to itself.

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// plainAdd says whether a pinned goroutine may add without a locked instruction.
// A reader could see half of such a store on a 32-bit machine, and the race
// detector knows nothing of pinning.
const plainAdd = bits.UintSize == 64 && !raceEnabled

// lineWords is the number of counters in 128 bytes: one cache line on some
// processors, and a pair that is fetched together on others.
const lineWords = 16

// counters is a row of exact counters with one copy for each processor, so that
// no two cores write to the same cache line.
type counters struct {
	stride int             // words in a row, padded to whole lines
	own    []atomic.Uint64 // row p is written only while pinned to processor p
	spare  []atomic.Uint64 // one row for the processors that GOMAXPROCS adds later
}

func newCounters(n int) counters {
	stride := (n + lineWords - 1) / lineWords * lineWords
	split := runtime.GOMAXPROCS(0) * stride
	split = max(split, min(runtime.NumCPU(), 16)*stride) // GOMAXPROCS follows a container's CPU limit up
	words := make([]atomic.Uint64, split+stride)
	return counters{stride: stride, own: words[:split], spare: words[split:]}
}

// add adds n to counter i.
func (c *counters) add(i int, n uint64) {
	at := procPin()*c.stride + i
	if plainAdd && uint(at) < uint(len(c.own)) {
		*(*uint64)(unsafe.Pointer(&c.own[at])) += n
		procUnpin()
		return
	}
	procUnpin()
	c.word(at, i).Add(n)
}

// word returns the copy of counter i that would lie at index at.
func (c *counters) word(at, i int) *atomic.Uint64 {
	if at < len(c.own) {
		return &c.own[at]
	}
	return &c.spare[i]
}

// sum returns the value of counter i.
func (c *counters) sum(i int) uint64 {
	total := c.spare[i].Load()
	for ; i < len(c.own); i += c.stride {
		total += c.own[i].Load()
	}
	return total
}
