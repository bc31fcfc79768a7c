package mesh

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/membership"
)

// gossipLeave bounds the wait for gossip to spread a departure. The goodbyes
// have already told every member, so little depends on it.
const gossipLeave = 50 * time.Millisecond

// Join starts the mesh. If a seed answers, it returns once this node is linked
// with that seed and every member that it knows, and they have all answered a
// ping; it waits at most FailAfter for those out of reach. Otherwise it returns
// with the node alone. Under [Majority] it then waits as long again to be made a
// voter, if that is under way. ctx bounds only this call. After an error, call Close.
func (m *Mesh) Join(ctx context.Context) error {
	if err := m.start(); err != nil {
		return err
	}
	defer m.running.Done()
	ctx, cancel := m.within(ctx)
	defer cancel()
	err := m.meet(ctx)
	if m.ctx.Err() != nil {
		return ErrClosed
	}
	return err
}

// start sets the goroutines going, and counts its caller among them.
func (m *Mesh) start() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch m.phase {
	case opened:
	case active:
		return errors.New("shoal: the node has already been started")
	default:
		return ErrClosed
	}
	m.phase = active
	now := m.cfg.Clock.Now()
	m.tick(now)
	m.apply(now)
	m.running.Add(1)
	m.running.Go(m.loop)
	m.running.Go(m.listen)
	if m.hosted {
		m.running.Go(m.watchResume)
	}
	if m.port.Named() {
		m.running.Go(m.followName)
	}
	return nil
}

func (m *Mesh) meet(ctx context.Context) error {
	g, err := membership.Start(ctx, membership.Config{
		Cluster: m.cfg.Cluster, ID: uint64(m.cfg.Self.ID), Keys: m.security.GossipKeys(),
		Seeds: m.cfg.Seeds, Discovery: m.cfg.Discovery, FailAfter: m.cfg.FailAfter,
		Network: m.cfg.Env.Network, Port: m.port, Logger: m.cfg.Logger, Found: m.found, Journal: m.cfg.Journal,
	})
	if err != nil {
		return err
	}
	m.gossip.Store(g)
	m.survey()
	deadline := m.cfg.Clock.Now().Add(m.cfg.FailAfter)
	if err := m.until(ctx, deadline, m.state.joined); err != nil || m.cfg.Quorum != Majority {
		return err
	}
	m.canvass(ctx)
	m.running.Go(m.seekQuorum)
	now := m.cfg.Clock.Now
	if err := m.until(ctx, now().Add(m.cfg.FailAfter/8), func() bool { return !m.state.probing(now()) }); err != nil {
		return err
	}
	return m.until(ctx, now().Add(m.cfg.FailAfter), func() bool { return !m.state.agreement.Joining() })
}

// until waits for done, which is called under mu, or else for the deadline.
func (m *Mesh) until(ctx context.Context, deadline clock.Time, done func() bool) error {
	for {
		m.mu.Lock()
		over, ok, news := m.phase != active, done(), m.subscribe()
		m.mu.Unlock()
		left := deadline.Sub(m.cfg.Clock.Now())
		if over {
			return ErrClosed
		}
		if ok || left <= 0 {
			return nil
		}
		if err := wait(ctx, news, left); err != nil {
			return err
		}
	}
}

// Leave says goodbye on every link and waits for the calls in flight, in both
// directions, for no longer than ctx and FailAfter/2 allow. Peers drop this
// node at once, so it stops being valid first. No link is made afterwards.
// Close must still be called.
func (m *Mesh) Leave(ctx context.Context) {
	m.mu.Lock()
	was := m.phase
	m.retire(leaving)
	if was != active {
		m.mu.Unlock()
		return
	}
	m.running.Add(1)
	defer m.running.Done()
	sessions := slices.Collect(maps.Values(m.sessions))
	for _, s := range sessions {
		s.tellRecord()
		s.notify(opGoodbye, nil)
		s.part()
	}
	m.mu.Unlock()

	ctx, cancel := m.within(ctx)
	defer cancel()
	for _, s := range sessions {
		select {
		case <-s.Done(): // part sees to this within FailAfter/2
		case <-ctx.Done():
			s.Close()
		}
	}
	patience := gossipLeave
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline))
	}
	if g := m.gossip.Load(); g != nil && ctx.Err() == nil && patience > 0 {
		g.Leave(patience)
	}
}

// Close stops the mesh at once, with no goodbye, and waits for its goroutines.
// It may be called more than once, and beside Join and Leave.
func (m *Mesh) Close() {
	m.mu.Lock()
	first := m.phase != closed
	m.retire(closed)
	links := slices.Collect(maps.Keys(m.links))
	m.mu.Unlock()
	if !first {
		<-m.stopped
		return
	}
	defer close(m.stopped)
	m.cancel()
	// The port goes first, so that the redial of a peer that sees its link close
	// is refused.
	_ = m.port.Close()
	for _, l := range links {
		l.Close()
	}
	m.running.Wait()
	if g := m.gossip.Load(); g != nil {
		g.Close()
	}
}

// retire moves on to a phase in which the node is never valid. The caller holds mu.
func (m *Mesh) retire(to phase) {
	m.phase = max(m.phase, to)
	m.validUntil.Store(0)
	m.quorumUntil.Store(0)
	m.broadcast()
}

// within returns a context that ends with ctx or with the mesh.
func (m *Mesh) within(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(m.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
