// Package engine is the I/O of a node with the types taken off: the client that
// finds a key's owner, the server that answers peers, the timer loops, the disk,
// and the goroutines that run loaders and functions. The decisions are made in the
// packages that it wires together. docs/architecture.md follows calls through them.
package engine

import (
	"log/slog"
	"time"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Config is a node's configuration, checked and with its defaults filled in.
type Config struct {
	Name, Cluster, Addr, Advertise, Zone string
	Insecure                             bool
	Seeds, Secrets                       []string
	Discovery                            gossip.Discovery
	Copies, Quorum, MinReplicas          int
	MaxLag, FailAfter, Timeout           time.Duration
	Dir                                  string
	Sync                                 disk.Sync
	Logger                               *slog.Logger
}

// Executors runs the tasks of each range one at a time.
type Executors interface {
	Start()
	// Submit queues t, or returns false if the mailbox is full.
	Submit(r slot.Range, t Task) bool
	// Watch is called on every tick, to look for tasks that do not return.
	Watch()
	Stats() []stats.Executor
	Stop()
}

// Task is a piece of work for an executor.
type Task interface {
	Run()
	// Overrun is called from another goroutine when Run has taken so long that
	// the executor goes on without it.
	Overrun()
}
