package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/mesh"
)

type phase = uint32

const (
	phaseNew phase = iota
	phaseStarting
	phaseRunning
	phaseShutDown
	phaseClosed
)

type lifecycle struct {
	phase     atomic.Uint32
	startedAt atomic.Int64 // a clock.Time

	mu      sync.RWMutex // keeps a goroutine from joining workers once they are awaited
	workers sync.WaitGroup
	stopped chan struct{} // closed when everything is released
}

// spawn runs fn on a goroutine that Close waits for, unless the node has stopped.
func (e *Engine) spawn(fn func()) bool {
	if !e.enlist() {
		return false
	}
	go func() {
		defer e.life.workers.Done()
		fn()
	}()
	return true
}

// enlist makes Close wait until the caller calls workers.Done.
func (e *Engine) enlist() bool {
	e.life.mu.RLock()
	defer e.life.mu.RUnlock()
	if e.stopping() {
		return false
	}
	e.life.workers.Add(1)
	return true
}

func (e *Engine) stopping() bool { return e.life.phase.Load() > phaseRunning }

// running returns nil, or the ErrClosed that says why the node takes no calls.
func (e *Engine) running() error {
	switch e.life.phase.Load() {
	case phaseRunning:
		return nil
	case phaseShutDown:
		return fmt.Errorf("%w: Shutdown was called; make a new node with New", ErrClosed)
	case phaseClosed:
		return fmt.Errorf("%w: Close was called; make a new node with New", ErrClosed)
	}
	return fmt.Errorf("%w: it has not started; call Start first", ErrClosed)
}

// bound returns a context that also ends when the node stops.
func (e *Engine) bound(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(e.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}

// Start opens the directory and the port, and joins the cluster. If either
// cannot be opened it may be called again; any later failure closes the node.
func (e *Engine) Start(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("shoal: Start: %w", err)
	}
	if !e.enlist() {
		return e.running()
	}
	if !e.life.phase.CompareAndSwap(phaseNew, phaseStarting) {
		e.life.workers.Done()
		return errors.New("shoal: Start was called twice; a node starts once")
	}
	opened, err := e.start(ctx)
	e.life.workers.Done()
	switch {
	case err == nil && e.life.phase.CompareAndSwap(phaseStarting, phaseRunning):
		e.refreshAll()
		return nil
	case !opened && e.life.phase.CompareAndSwap(phaseStarting, phaseNew):
		return err
	case e.stopping():
		return e.running()
	}
	return errors.Join(err, e.Close())
}

func (e *Engine) start(ctx context.Context) (opened bool, err error) {
	env := hook.From(ctx)
	e.env.Store(&env)
	ctx, cancel := e.bound(ctx)
	defer cancel()

	dir, m, err := e.open(ctx, env)
	if err != nil {
		return false, err
	}
	e.mesh.Store(m)
	e.readWall()
	if dir != nil {
		if err := e.recover(ctx, dir); err != nil {
			return true, errors.Join(err, dir.Close())
		}
	}
	e.life.startedAt.Store(int64(e.clock.Now()))
	e.executors.Start()
	e.control()
	e.spawn(func() { e.loop(e.tick(), e.wakeControl, e.control) })
	e.spawn(func() { e.loop(e.tick(), nil, e.upkeep()) })
	if m != nil {
		if err := m.Join(ctx); err != nil {
			return true, fmt.Errorf("shoal: joining the cluster: %w", err)
		}
	}
	e.spawn(func() { e.loop(e.tick(), e.wakeLeader, e.lead) })
	e.wakeControl.send()
	return true, e.awaitRoutes(ctx)
}

func (e *Engine) open(ctx context.Context, env hook.Env) (dir *disk.Dir, m *mesh.Mesh, err error) {
	cfg := e.cfg
	if cfg.Dir != "" {
		dir, err = disk.Open(cfg.Dir, disk.Options{Cluster: cfg.Cluster, Sync: cfg.Sync, Clock: e.clock, Logger: e.log, FS: env.FS})
		if err != nil {
			return nil, nil, err
		}
	}
	if cfg.Addr == "" {
		return dir, nil, nil
	}
	m, err = mesh.Open(ctx, mesh.Config{
		Self: mesh.Member{ID: e.self.ID, Name: cfg.Name, Zone: cfg.Zone}, Cluster: cfg.Cluster,
		Addr: cfg.Addr, Advertise: cfg.Advertise, Seeds: cfg.Seeds, Discovery: cfg.Discovery, Secrets: cfg.Secrets,
		Quorum: cfg.Quorum, FailAfter: cfg.FailAfter, Clock: e.clock, Env: env, Logger: e.log,
	}, events{e})
	if err != nil && dir != nil {
		err = errors.Join(err, dir.Close())
	}
	return dir, m, err
}

// awaitRoutes gives the cluster a moment to find an owner for every range and
// to weigh what this node's disk brought, so that the first calls neither wait
// nor read what a newer disk is about to replace.
func (e *Engine) awaitRoutes(ctx context.Context) error {
	for deadline := e.within(e.cfg.FailAfter); e.clock.Now() < deadline; {
		changed := e.changed.wait()
		if m := e.mesh.Load(); m != nil && !m.HasQuorum() || e.routed() {
			break
		}
		if !e.await(ctx, min(deadline, e.within(e.tick())), changed) && ctx.Err() != nil {
			return fmt.Errorf("shoal: Start: %w", ctx.Err())
		}
	}
	return nil
}

// Shutdown hands everything over, leaves and stops.
func (e *Engine) Shutdown(ctx context.Context) error {
	var err error
	if e.running() == nil && e.mesh.Load() != nil {
		err = e.drain(ctx)
	}
	return errors.Join(err, e.stop(ctx, phaseShutDown))
}

// drain announces that the node is leaving, and waits until it holds nothing,
// nobody is left to take anything, or the moves have stalled.
func (e *Engine) drain(ctx context.Context) error {
	e.startLeaving()
	patience := max(e.cfg.Timeout, 3*e.cfg.FailAfter)
	var last [3]uint64
	var giveUp clock.Time
	for hadHeirsAt := clock.Never; ; {
		changed, now := e.changed.wait(), e.clock.Now()
		owned, held, heirs := e.remaining()
		switch {
		case heirs == 0 && owned > 0 && e.lostSince(hadHeirsAt):
			return stranded(owned)
		case held == 0 || heirs == 0:
			return nil
		}
		hadHeirsAt = now
		if progress := [3]uint64{uint64(owned), uint64(held), e.totals.copied.Load()}; progress != last {
			last, giveUp = progress, e.within(patience)
		}
		e.await(ctx, e.within(e.tick()/8), changed)
		switch stalled := e.clock.Now() > giveUp; {
		case e.stopping():
			return e.running()
		case ctx.Err() != nil:
			return fmt.Errorf("shoal: Shutdown stopped before its hand-over was done; allow it more time: %w", ctx.Err())
		case stalled && owned > 0:
			return stranded(owned)
		case stalled:
			return nil
		}
	}
}

// lostSince reports whether a member has vanished without a goodbye since t.
func (e *Engine) lostSince(t clock.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.lostAt >= t
}

func stranded(ranges int) error {
	return fmt.Errorf("shoal: Shutdown could not hand over %d slots; check that the other members are reachable and have room", slotsIn(ranges))
}

// Close stops the node at once.
func (e *Engine) Close() error { return e.stop(context.Background(), phaseClosed) }

func (e *Engine) stop(ctx context.Context, to phase) error {
	e.life.mu.Lock()
	was := e.life.phase.Load()
	for was <= phaseRunning && !e.life.phase.CompareAndSwap(was, to) {
		was = e.life.phase.Load()
	}
	e.life.mu.Unlock()
	if was > phaseRunning {
		if m := e.mesh.Load(); m != nil && to == phaseClosed {
			m.Close() // cuts short the goodbyes of a Shutdown
		}
		<-e.life.stopped
		return nil
	}
	defer close(e.life.stopped)

	// Peers stop revoking this node's near copies when it says goodbye, so
	// serving ends first.
	e.refreshAll()
	if m := e.mesh.Load(); m != nil && was == phaseRunning && to == phaseShutDown {
		m.Leave(ctx)
	}
	e.cancel()
	if m := e.mesh.Load(); m != nil {
		m.Close()
	}
	e.life.workers.Wait()
	if m := e.mesh.Load(); m != nil {
		m.Close() // a Start that was cut short may only just have opened it
	}
	e.executors.Stop()
	if dir := e.disk.Load(); dir != nil {
		return dir.Close()
	}
	return nil
}

// refreshAll brings every range's access word and route in line with the phase.
func (e *Engine) refreshAll() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := range e.spans {
		e.reroute(&e.spans[i])
	}
	e.changed.fire()
}
