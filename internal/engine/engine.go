// Package engine is a node with the types taken off: it stores encoded values,
// routes calls to their owners, and keeps the copies of each range in step.
// docs/architecture.md follows a read, a write and a failover through it.
//
// Locks are taken in this order: Engine.mu, a span's mu, then any one of the
// small locks in feeds, flights and promises. None is held while waiting.
package engine

import (
	"context"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Config is a node's configuration, checked and with its defaults filled in.
type Config struct {
	Name, Cluster, Addr, Advertise, Zone string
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

// Engine is one node.
type Engine struct {
	// What a local hit reads comes first, away from anything that is often written.
	clock  clock.Clock
	mesh   atomic.Pointer[mesh.Mesh] // nil on a lone node
	access [slot.Ranges]atomic.Uint32
	// routes holds the link to each range's owner. It is nil if this node is
	// the owner, or if nobody can be trusted to be.
	routes [slot.Ranges]atomic.Pointer[link]
	voids  [slot.Ranges][8]atomic.Uint64 // of voidCount
	seed   maphash.Seed
	lease  time.Duration // how long a heartbeat keeps near copies valid

	cfg       Config
	log       *slog.Logger
	self      *peer
	executors Executors
	meter     *meter.Node
	notes     *codec.Codec[note]
	integers  *codec.Codec[int64]
	disk      atomic.Pointer[disk.Dir]
	env       atomic.Pointer[hook.Env]
	caches    atomic.Pointer[map[cacheID]*Cache]   // replaced under mu
	funcs     atomic.Pointer[map[string]*Function] // replaced under mu
	holders   atomic.Pointer[[]*link]              // links that may hold near copies; replaced under mu
	wallShift atomic.Int64                         // wall clock minus clock

	spans []span

	life    lifecycle
	ctx     context.Context // ends with the node
	cancel  context.CancelFunc
	waiting *semaphore.Weighted // memory of peers' requests that wait here

	mu sync.Mutex // guards cluster and every peer
	cluster

	changed      signal // routes or claims have changed
	acked        signal // a replica has acknowledged a batch
	wakeControl  nudge
	stirred      atomic.Bool // something has happened since the last control round
	wakeLeader   nudge
	controlOnAck atomic.Bool // the control loop wants to hear of the next acknowledgement
	totals       totals
}

// totals holds the node's running sums.
type totals struct {
	backlog, backlogLimit atomic.Int64 // bytes
	journal               atomic.Int64 // keys, recounted on each tick
	lastAck               atomic.Int64 // a clock.Time
	copied                atomic.Uint64

	moves, failovers, merges atomic.Uint64 // ranges
	fullSyncs, partialSyncs  atomic.Uint64
}

// maxWaiting bounds the memory of requests that could not be answered at once.
const maxWaiting = 128 << 20

// New returns a node that has opened nothing.
func New(cfg Config, executors Executors) (*Engine, error) {
	notes, err := codec.For[note](nil)
	if err != nil {
		return nil, err
	}
	integers, err := codec.For[int64](nil)
	if err != nil {
		return nil, err
	}
	e := &Engine{
		seed:        maphash.MakeSeed(),
		clock:       clock.New(),
		lease:       cfg.FailAfter / 4,
		cfg:         cfg,
		log:         cfg.Logger,
		self:        newPeer(mesh.Member{ID: mesh.NewID(), Name: cfg.Name, Zone: cfg.Zone}),
		executors:   executors,
		notes:       notes,
		integers:    integers,
		spans:       make([]span, slot.Ranges),
		waiting:     semaphore.NewWeighted(maxWaiting),
		wakeControl: newNudge(),
		wakeLeader:  newNudge(),
	}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.life.stopped = make(chan struct{})
	e.meter = meter.NewNode(e.wall)
	env := hook.From(e.ctx)
	e.env.Store(&env)
	e.caches.Store(&map[cacheID]*Cache{})
	e.funcs.Store(&map[string]*Function{})
	e.holders.Store(&[]*link{})
	e.peers = map[mesh.ID]*peer{e.self.ID: e.self}
	e.table = make([]route, slot.Ranges)
	for i := range e.spans {
		e.spans[i].e, e.spans[i].id = e, slot.Range(i)
	}
	return e, nil
}

func (e *Engine) wall() time.Time { return e.env.Load().Wall() }

func (e *Engine) spanOf(key string) *span { return &e.spans[slot.RangeOf(key)] }

// owns reports whether this node answers for a range. Unlike span.serving it
// touches no memory that is likely to be cold.
func (e *Engine) owns(id slot.Range) bool { return e.access[id].Load()&accessOwner != 0 }

// valid reports whether the node may answer from memory: it has its quorum,
// and has not been paused since it last heard from its peers.
func (e *Engine) valid(now clock.Time) bool {
	m := e.mesh.Load()
	return m == nil || now < m.ValidUntil()
}

// tick is the period of the node's timer loops.
func (e *Engine) tick() time.Duration { return min(e.cfg.FailAfter/16, 125*time.Millisecond) }

// loop calls round on each tick and each nudge, until the node stops.
func (e *Engine) loop(every time.Duration, wake nudge, round func()) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for {
		select {
		case <-e.ctx.Done():
			return
		case <-ticker.C:
		case <-wake:
		}
		e.env.Load().Hold(e.ctx.Done())
		if e.ctx.Err() == nil {
			round()
		}
	}
}
