package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/control"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// reporter is a list of the add-ons that have figures of their own.
type reporter struct {
	fill func(*stats.Node)
	next *reporter
}

// Engine is one node.
type Engine struct {
	client
	cfg       Config
	control   *control.Controller
	executors Executors
	functions functions
	env       atomic.Pointer[hook.Env]
	dir       atomic.Pointer[disk.Dir] // set once it has been read
	bridge    Bridge                   // nil unless the node has one
	reporters atomic.Pointer[reporter]
	journal   *history.Journal
	recorder  history.Recorder
	startedAt clock.Cell
	stopped   chan struct{} // closed when everything is released
}

// New returns a node that has opened nothing.
func New(cfg Config, executors Executors) (*Engine, error) {
	e := &Engine{cfg: cfg, executors: executors, stopped: make(chan struct{})}
	e.run = &runner{clock: clock.New()}
	e.run.ctx, e.run.cancel = context.WithCancel(context.Background())
	e.run.leaving, e.run.leave = context.WithCancel(context.Background())
	env := hook.From(e.run.ctx)
	e.env.Store(&env)
	e.shedder = newShedder(e.run.clock, cfg.FailAfter)
	e.meter = meter.NewNode(e.wall)
	var err error
	if e.node, err = shard.New(shard.Config{
		Self: proto.Member{ID: mesh.NewID(), Name: cfg.Name, Zone: cfg.Zone}, Lone: cfg.Addr == "", Ranges: slot.Ranges,
		Copies: cfg.Copies, Quorum: cfg.Quorum, MinReplicas: cfg.MinReplicas,
		MaxLag: cfg.MaxLag, FailAfter: cfg.FailAfter, Timeout: cfg.Timeout, SyncAlways: cfg.Dir != "" && cfg.Sync == disk.SyncAlways,
		Clock: e.run.clock, Logger: cfg.Logger, Random: rand.Uint64,
	}, e.run); err != nil {
		return nil, err
	}
	e.control, e.broker = control.New(e.node), newBroker(e.node)
	e.journal = history.NewJournal(e.wall)
	e.control.Journal = e.journal
	e.DeclareLong(proto.DraftFunction, serveDraft)
	_, err = e.DeclareFunction(tokenFunction, serveToken, nil)
	return e, err
}

func (e *Engine) wall() time.Time { return e.env.Load().Wall() }

// Declare makes a cache usable on this node.
func (e *Engine) Declare(s proto.Settings, r shard.Reading) (*Cache, error) {
	if e.run.stopping() {
		return nil, e.run.running()
	}
	c, err := e.node.Declare(s, r)
	if err != nil {
		return nil, err
	}
	if e.run.running() == nil {
		e.checkBudgets()
	}
	return &Cache{client: &e.client, node: e.node, Local: c, Advice: e.NewAdvice("cache", s.Name)}, nil
}

// Insecure reports whether the node may listen beyond loopback with no secret.
func (e *Engine) Insecure() bool { return e.cfg.Insecure }

// SetBridge gives a node that has not started its bridge, and each range an outbox.
func (e *Engine) SetBridge(b Bridge, outboxes []shard.Outbox, caches []shard.Bridged) error {
	if e.run.stopping() {
		return e.run.running()
	}
	if e.run.phase.Load() != phaseNew {
		return errors.New("shoal: the node has started, and its writes so far would not travel; call region.NewBridge before Start")
	}
	err := e.node.Bridge(outboxes, caches)
	if err == nil {
		e.bridge = b
	}
	return err
}

// NewAdvice returns the Advice for one "cache" or "function".
func (e *Engine) NewAdvice(kind, name string) *Advice {
	return &Advice{logger: e.cfg.Logger, kind: kind, name: name}
}

// DeclareFunction registers body. Callers on any node can match its errors
// against errs and against shoal's own.
func (e *Engine) DeclareFunction(name string, body func(*shard.Tx, string) (string, error), errs []error) (*Function, error) {
	if e.run.stopping() {
		return nil, e.run.running()
	}
	return e.functions.declare(&Function{client: &e.client, executors: e.executors, name: name, body: body}, errs)
}

// DeclareLong declares a reserved function that may take long. It holds its keys' latches
// meanwhile, and no executor or link's reader. A second declaration gives the first.
func (e *Engine) DeclareLong(name string, body func(*shard.Tx, string) (string, error)) *Function {
	f, _ := e.functions.declare(&Function{client: &e.client, name: name, body: body, server: offReader{}}, nil)
	return f
}

// Token returns a fencing token from key's owner. It counts only if the caller
// wrote the key beforehand, and then finds that write in place and writes it again.
func (e *Engine) Token(ctx context.Context, c *Cache, key string) (uint64, error) {
	return e.functions.token(ctx, c, key)
}
