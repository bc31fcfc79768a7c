package endpoint

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/stats"
)

// counts is a server's figures. Its node keeps them for good, so they refer to nothing.
type counts struct {
	clients, blocked           atomic.Int64
	accepted, refused, dropped atomic.Int64
	commands, read, written    atomic.Int64

	mu     sync.Mutex
	errors map[string]int64 // by code
	failed int64
	// What the node's counters were at the last CONFIG RESETSTAT, by their names in INFO.
	baseline map[string]int64
}

func (n *counts) fill(s *stats.Node) {
	if s.Redis == nil {
		s.Redis = new(stats.Redis)
	}
	s.Redis.Clients += int(n.clients.Load())
	s.Redis.Commands += uint64(n.commands.Load())
	s.Redis.Refused += uint64(n.refused.Load())
}

// countError counts an error reply. Scripts can make up codes, so only some are told apart.
func (n *counts) countError(reply []byte) {
	const maxCodes, maxCode = 128, 32
	code := []byte("ERR")
	if end := bytes.IndexAny(reply[:min(len(reply), maxCode)], " \r:"); end > 1 {
		code = reply[1:end]
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.failed++; n.errors == nil {
		n.errors = map[string]int64{}
	}
	if len(n.errors) < maxCodes || n.errors[string(code)] > 0 {
		n.errors[string(code)]++
	}
}

// tally is what a connection has yet to add to the shared figures, so that a pipeline
// of one command touches them once.
type tally struct {
	entry *entry
	calls int64
	took  time.Duration
	read  int
}

func (t *tally) count(c *conn, e *entry, took time.Duration) {
	if t.entry != e {
		t.report(c)
		t.entry = e
	}
	t.calls++
	if t.took += took; len(c.B) > c.replyAt && c.B[c.replyAt] == '-' {
		e.failed.Add(1)
		c.s.counts.countError(c.B[c.replyAt:])
	}
}

func (t *tally) report(c *conn) {
	n := c.s.counts
	if t.calls > 0 {
		t.entry.calls.Add(t.calls)
		t.entry.nanos.Add(int64(t.took))
		n.commands.Add(t.calls)
	}
	if t.calls, t.took = 0, 0; t.read > 0 {
		n.read.Add(int64(t.read))
		t.read = 0
	}
}
