// Package shard is a node's share of the data: each [Range] with its lock, and
// everything that is done under that lock. It joins the state machines of
// ownership, replication, lease, quota and loading to the store.
//
// It opens no socket or file, and starts no goroutine or timer of its own. Those
// come through the interfaces in this file, from the engine or from a simulation.
// docs/architecture.md gives the order of locks.
package shard

import (
	"context"
	"log/slog"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
)

// Config is what a [Node] needs to know.
type Config struct {
	Self                        proto.Member
	Lone                        bool // the node has no address, and so never a peer
	Ranges                      int  // slot.Ranges, or fewer in a simulation whose keys keep to them
	Copies, Quorum, MinReplicas int
	MaxLag, FailAfter, Timeout  time.Duration
	SyncAlways                  bool // a write is confirmed only once it is on disk
	Clock                       clock.Clock
	Logger                      *slog.Logger
	Random                      func() uint64
}

// Tick returns the period of the node's timer loops.
func (c *Config) Tick() time.Duration { return min(c.FailAfter/16, 125*time.Millisecond) }

// LeaseTerm returns the longest that an answered ping keeps near copies valid.
func (c *Config) LeaseTerm() time.Duration { return time.Duration(lease.TermOf(c.FailAfter)) }

// Scheduler runs and blocks a node's tasks. No lock is held while one blocks.
type Scheduler interface {
	// Context ends when the node stops.
	Context() context.Context
	// Go starts fn, or returns false if the node is stopping.
	Go(fn func()) bool
	// Each calls fn with 0 to n-1, up to limit at once, and waits for them all.
	Each(n, limit int, fn func(i int))
	// After calls fn after d. fn must not block.
	After(d time.Duration, fn func())
	// Await receives from ch. It returns false if ctx ends, the deadline passes or
	// the node stops first. A nil ch makes it a sleep.
	Await(ctx context.Context, deadline clock.Time, ch <-chan struct{}) bool
}

// Conn is one connection with a peer. Notify, Offer and Go share an ordered lane
// with the answers to pings, copy what they are given and never block, so they are
// called under a range's lock wherever the order of messages matters.
type Conn interface {
	// Notify sends a notice. If it fails the connection has ended.
	Notify(op proto.Op, body []byte) error
	// Offer sends a notice if there is room, and reports whether there was.
	Offer(op proto.Op, head []byte, tail string) bool
	// Go sends a request. done runs once, never inside Go, and must not block.
	Go(deadline clock.Time, op proto.Op, body []byte, done func(reply []byte, err error))
	// Ask sends a request of any size, and waits for the reply. Its errors match
	// proto.ErrNotSent or proto.ErrLost.
	Ask(ctx context.Context, deadline clock.Time, op proto.Op, body []byte) ([]byte, error)
	// AskWith is Ask for head followed by tail. Only head is copied.
	AskWith(ctx context.Context, deadline clock.Time, op proto.Op, head []byte, tail string) ([]byte, error)
	// Reset ends the connection, unless cause says that it is being drained for a goodbye.
	Reset(cause error)

	// Version returns the version of the wire that both ends speak.
	Version() int
	// Rely has the connection pinged at each tick for a while, even in a large cluster.
	Rely()
	// Heard returns when a byte last arrived, or when the peer last owed none.
	Heard() clock.Time
	// Confirmed returns when the newest answered ping was sent.
	Confirmed() clock.Time
	// HeldUntil holds when the leases that this node got on the connection end.
	HeldUntil() *clock.Cell
	// Leasable reports whether the peer's leases end within this node's LeaseTerm.
	Leasable() bool
	// Left reports whether the peer has said goodbye.
	Left() bool
	// Released reports whether the peer has given up every lease that it got on
	// this connection. One that has left has.
	Released() bool
	// Done is closed when the connection ends.
	Done() <-chan struct{}
}

// Membership says who is alive.
type Membership interface {
	// View returns everyone alive, this node included, oldest first.
	View() []proto.Member
	// HasQuorum reports whether enough members have answered lately.
	HasQuorum() bool
	// Validity holds the time before which the node may answer from memory.
	Validity() *clock.Cell
	// FailAfters returns the shortest and the longest FailAfter of any member.
	FailAfters() (shortest, longest time.Duration)
}

// Disk is a node's log on disk. [disk.Dir] describes the methods.
type Disk interface {
	Append(head []byte, tail string) disk.Seq
	Last() disk.Seq
	Wait(ctx context.Context, deadline clock.Time, s disk.Seq) error
	Throttle(ctx context.Context, deadline clock.Time) error
}
