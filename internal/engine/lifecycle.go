package engine

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/stats"
)

// Start opens the directory and the port, and joins the cluster. If either
// cannot be opened it may be called again; any later failure closes the node.
func (e *Engine) Start(ctx context.Context) error {
	run := e.run
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("shoal: Start: %w", err)
	}
	if !run.enlist() {
		return run.running()
	}
	if !run.phase.CompareAndSwap(phaseNew, phaseStarting) {
		run.workers.Done()
		return errors.New("shoal: Start was called twice; a node starts once")
	}
	opened, err := e.start(ctx)
	run.workers.Done()
	switch {
	case err == nil && run.phase.CompareAndSwap(phaseStarting, phaseRunning):
		return nil
	case !opened && run.phase.CompareAndSwap(phaseStarting, phaseNew):
		return err
	case run.stopping():
		return run.running()
	}
	return errors.Join(err, e.Close())
}

func (e *Engine) start(ctx context.Context) (opened bool, err error) {
	n, env := e.node, hook.From(ctx)
	e.env.Store(&env)
	ctx, cancel := e.run.bound(ctx)
	defer cancel()

	if e.bridge != nil {
		if err := e.bridge.Open(ctx, env); err != nil {
			return false, err
		}
	}
	dir, m, err := e.open(ctx, env)
	if err != nil {
		e.closeBridge()
		return false, err
	}
	if m != nil {
		n.Join(m)
		e.mesh.Store(m)
	}
	if n.SetWall(e.wall); dir != nil {
		copies, err := e.restore(ctx, dir)
		if err != nil {
			return true, errors.Join(err, dir.Close())
		}
		if copies && m != nil {
			e.control.AwaitDisks()
		}
	}
	e.startedAt.Store(n.Clock.Now())
	e.executors.Start()
	e.control.Round()
	e.loop(n.Control, e.control.Round)
	e.loop(nil, e.upkeep())
	if m != nil {
		e.run.Go(func() { e.control.Watch(func() { env.Hold(e.run.ctx.Done()) }) })
		if err := m.Join(ctx); err != nil {
			return true, fmt.Errorf("shoal: joining the cluster: %w", err)
		}
	}
	e.loop(e.control.WakeCoordinator, e.control.Coordinate)
	n.Control.Send()
	if err = e.awaitRoutes(ctx); err == nil && e.bridge != nil {
		e.bridge.Run()
	}
	return true, err
}

func (e *Engine) closeBridge() {
	if e.bridge != nil {
		e.bridge.Close()
	}
}

func (e *Engine) open(ctx context.Context, env hook.Env) (dir *disk.Dir, m *mesh.Mesh, err error) {
	cfg, n := e.cfg, e.node
	if cfg.Dir != "" {
		dir, err = disk.Open(cfg.Dir, disk.Options{Cluster: cfg.Cluster, Sync: cfg.Sync, Clock: n.Clock, Logger: cfg.Logger, FS: env.FS})
		if err != nil {
			return nil, nil, err
		}
	}
	if cfg.Addr == "" {
		return dir, nil, nil
	}
	e.collections(proto.ProxyFunction, proto.Proxy)
	m, err = mesh.Open(ctx, mesh.Config{
		Self: n.Config.Self, Cluster: cfg.Cluster,
		Addr: cfg.Addr, Advertise: cfg.Advertise, Seeds: cfg.Seeds, Discovery: cfg.Discovery, Secrets: cfg.Secrets,
		Quorum: cfg.Quorum, FailAfter: cfg.FailAfter, Clock: n.Clock, Env: env, Logger: cfg.Logger, Journal: e.journal,
	}, &server{
		node: n, control: e.control, broker: e.broker, bridge: e.bridge, functions: &e.functions, dir: dir, stats: e.serveStats, history: e.serveHistory,
		shedder: e.shedder, waiting: semaphore.NewWeighted(maxWaiting), waitingOwn: semaphore.NewWeighted(maxWaiting),
	})
	if err != nil && dir != nil {
		err = errors.Join(err, dir.Close())
	}
	return dir, m, err
}

// awaitRoutes gives the cluster a moment to find an owner for every range and
// to weigh what this node's disk brought, so that the first calls neither wait
// nor read what a newer disk is about to replace.
func (e *Engine) awaitRoutes(ctx context.Context) error {
	n := e.node
	for deadline := n.Within(e.cfg.FailAfter); n.Clock.Now() < deadline; {
		changed := n.Rerouted.Next()
		if !n.HasQuorum() || e.control.Routed() {
			break
		}
		if !n.Await(ctx, min(deadline, n.Within(n.Config.Tick())), changed) && ctx.Err() != nil {
			return fmt.Errorf("shoal: Start: %w", ctx.Err())
		}
	}
	return nil
}

// WaitSettled returns once every member has carried out the plan, agrees on who
// holds what, and has replicated all that was written before the call.
func (e *Engine) WaitSettled(ctx context.Context) error {
	for backoff := firstBackoff; ; backoff = min(2*backoff, e.node.Config.Tick()/2) {
		if err := e.run.running(); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("shoal: the cluster has not settled yet: %w", err)
		}
		if e.control.Settled(ctx) {
			return nil
		}
		e.run.Await(ctx, e.node.Within(backoff), nil)
	}
}

// Shutdown transfers everything, leaves and stops.
func (e *Engine) Shutdown(ctx context.Context) (err error) {
	if e.run.running() == nil && e.mesh.Load() != nil {
		if err = e.control.Leave(ctx); errors.Is(err, proto.ErrClosed) {
			err = e.run.running()
		}
		e.broker.Flush(ctx)
	}
	if e.run.running() == nil && e.bridge != nil {
		e.bridge.Drain(ctx)
	}
	return errors.Join(err, e.stop(ctx, phaseShutDown))
}

// Close stops the node at once.
func (e *Engine) Close() error { return e.stop(context.Background(), phaseClosed) }

func (e *Engine) stop(ctx context.Context, to phase) error {
	closeMesh := func() {
		if m := e.mesh.Load(); m != nil {
			m.Close()
		}
		e.closeBridge()
	}
	was := e.run.beginStop(to)
	if was > phaseRunning {
		if to == phaseClosed {
			closeMesh() // cuts short the goodbyes of a Shutdown
		}
		<-e.stopped
		return nil
	}
	defer close(e.stopped)
	if to == phaseShutDown {
		e.journal.Note(stats.EventLeft, e.cfg.Name)
	}

	// Peers stop revoking this node's near copies when it says goodbye, so serving ends first.
	e.node.Stop()
	if m := e.mesh.Load(); m != nil && was == phaseRunning && to == phaseShutDown {
		m.Leave(ctx)
	}
	e.run.cancel()
	closeMesh()
	e.run.workers.Wait()
	closeMesh() // a Start that was cut short may only just have opened it
	e.executors.Stop()
	if dir := e.dir.Load(); dir != nil {
		return dir.Close()
	}
	return nil
}
