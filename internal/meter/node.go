package meter

import (
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/stats"
)

// Op is a kind of call that a [Node] times.
type Op uint8

// The kinds of call.
const (
	OpGet Op = iota
	OpSet
	OpDelete
	OpBatch
	OpUpdate
	OpCall
	OpLoad
	ops = iota
)

var opNames = [ops]string{"get", "set", "delete", "batch", "update", "call", "load"}

const (
	slowCall = 10 * time.Millisecond
	slowLoad = time.Second
	slowKept = 64
)

// Node meters the calls made on one node. It is safe for concurrent use.
type Node struct {
	latency counters // a histogram for each Op
	wall    func() time.Time

	mu    sync.Mutex
	slow  [slowKept]stats.SlowOp // a ring; the next goes at slows%slowKept
	slows uint64
}

// NewNode returns a meter that dates slow operations by wall.
func NewNode(wall func() time.Time) *Node {
	return &Node{latency: newCounters(ops * histogramWords), wall: wall}
}

// Observe records how long a call took, and logs it if it was slow. name is that
// of the cache or function. Neither name nor key escapes.
func (n *Node) Observe(op Op, took time.Duration, name, key string) {
	row := int(op) * histogramWords
	n.latency.add(row+bucketOf(took), 1)
	n.latency.add(row+sumWord, ticks(took))
	if took < slowCall || op == OpLoad && took < slowLoad {
		return
	}
	start, truncated := shorten(key)
	entry := stats.SlowOp{
		At: n.wall().UTC(), Took: took, Op: opNames[op],
		Name: strings.Clone(name), Key: stats.Key(strings.Clone(start)), Truncated: truncated,
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.slow[n.slows%slowKept] = entry
	n.slows++
}

// Latency returns a histogram for each kind of call.
func (n *Node) Latency() map[string]stats.Histogram {
	latency := make(map[string]stats.Histogram, ops)
	for op, name := range opNames {
		latency[name] = histogram(func(i int) uint64 { return n.latency.sum(op*histogramWords + i) })
	}
	return latency
}

// Fill sets the latency histograms and the slow operations of out.
func (n *Node) Fill(out *stats.Node) {
	out.Latency = n.Latency()
	n.mu.Lock()
	defer n.mu.Unlock()
	out.SlowOpsTotal = n.slows
	out.SlowOps = make([]stats.SlowOp, min(n.slows, slowKept))
	for i := range out.SlowOps {
		out.SlowOps[i] = n.slow[(n.slows-1-uint64(i))%slowKept]
	}
}
