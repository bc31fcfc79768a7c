package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Addr returns the advertised address, or "" if the node has none yet.
func (e *Engine) Addr() string {
	if m := e.mesh.Load(); m != nil {
		return m.Self().Addr
	}
	return ""
}

// Name returns the node's name.
func (e *Engine) Name() string { return e.cfg.Name }

// Member is a live member, and how many slots it owns.
type Member struct {
	Name, Addr, Zone string
	Slots            int
}

// Members lists the live members by name. It is empty unless the node is running.
func (e *Engine) Members() (members []Member) {
	if e.running() != nil {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	owned := map[mesh.ID]int{}
	for i := range e.table {
		if p := e.table[i].owner; p != nil {
			owned[p.ID]++
		}
	}
	for _, m := range e.view() {
		members = append(members, Member{Name: m.Name, Addr: m.Addr, Zone: m.Zone, Slots: slotsIn(owned[m.ID])})
	}
	slices.SortStableFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

// Locate names a key's owner and its replicas that are in sync.
func (e *Engine) Locate(key string) (owner string, replicas []string) {
	if e.running() != nil {
		return "", nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.holdersOf(slot.RangeOf(key))
}

// holdersOf names a range's holders. The caller holds e.mu.
func (e *Engine) holdersOf(id slot.Range) (owner string, replicas []string) {
	rt := &e.table[id]
	if rt.owner == nil {
		return "", nil
	}
	for _, id := range rt.claim.Replicas {
		if p := e.peers[id]; p != nil {
			replicas = append(replicas, p.Name)
		}
	}
	return rt.owner.Name, replicas
}

// Ready returns nil if the node should be given traffic.
func (e *Engine) Ready() error {
	if err := e.running(); err != nil {
		return err
	}
	e.mu.Lock()
	leaving := e.self.leaving
	e.mu.Unlock()
	switch m := e.mesh.Load(); {
	case leaving:
		return errors.New("shoal: the node is shutting down; send traffic to another")
	case m != nil && !m.HasQuorum():
		return ErrNoQuorum
	case !e.valid(e.clock.Now()):
		return errors.New("shoal: the node was paused, and is checking with its peers; ask again shortly")
	}
	return nil
}

// Stats returns the node's figures.
func (e *Engine) Stats() stats.Node {
	now := e.clock.Now()
	s := stats.Node{Name: e.cfg.Name, Cluster: e.cfg.Cluster, Addr: e.Addr(), Zone: e.cfg.Zone, Ready: true, HasQuorum: true}
	if err := e.Ready(); err != nil {
		s.Ready, s.NotReady = false, err.Error()
	}
	if e.running() == nil {
		s.Uptime, s.Members = now.Sub(clock.Time(e.life.startedAt.Load())), len(e.view())
		e.placementStats(&s)
	}
	t := &e.totals
	s.Slots.Moves, s.Slots.Failovers, s.Slots.Merges = slot.PerRange*t.moves.Load(), slot.PerRange*t.failovers.Load(), slot.PerRange*t.merges.Load()
	s.Replication = stats.Replication{BacklogBytes: t.backlog.Load(), FullSyncs: t.fullSyncs.Load(), PartialSyncs: t.partialSyncs.Load()}
	for _, l := range *e.holders.Load() {
		s.Replication.Lag = max(s.Replication.Lag, l.feed.lag(now))
	}
	if m := e.mesh.Load(); m != nil {
		s.HasQuorum = m.HasQuorum()
		s.Network.SentBytes, s.Network.ReceivedBytes = m.Traffic()
	}
	if dir := e.disk.Load(); dir != nil {
		d := dir.Stats()
		s.Disk = &stats.Disk{
			LogBytes: d.LogBytes, SnapshotBytes: d.SnapshotBytes, Snapshots: d.Snapshots, Syncs: d.Syncs, Errors: d.Errors,
			LastSnapshot: d.LastSnapshot, LastSnapshotTook: d.LastSnapshotTook, LastError: d.LastError, Failing: d.Failing, Damaged: d.Damaged,
		}
	}
	for _, c := range *e.caches.Load() {
		s.Caches = append(s.Caches, c.stats())
	}
	slices.SortFunc(s.Caches, func(a, b stats.Cache) int { return cmp.Compare(a.Name, b.Name) })
	s.Executors = e.executors.Stats()
	e.meter.Fill(&s)
	return s
}

func (e *Engine) placementStats(s *stats.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	s.Leaving, s.Coordinator = e.self.leaving, e.coordinator() == e.self
	p, due := e.currentPlan(), min(e.cfg.Copies, len(e.members))
	if p != nil {
		due = p.Width
	}
	for i := range e.table {
		id, rt := slot.Range(i), &e.table[i]
		run := stats.SlotRun{First: slotsIn(i), Last: slotsIn(i+1) - 1}
		run.Owner, run.Replicas = e.holdersOf(id)
		run.Short = rt.owner != nil && 1+len(run.Replicas) < due
		run.Moving = rt.owner != nil && p != nil && p.holder(id, 0) != rt.owner.ID
		switch {
		case rt.owner == e.self:
			s.Slots.Owned += slot.PerRange
			s.Slots.Short += int(bit(run.Short, slot.PerRange))
			s.Slots.Moving += int(bit(run.Moving, slot.PerRange))
		case slices.Contains(rt.claim.Replicas, e.self.ID):
			s.Slots.Replicated += slot.PerRange
		}
		if i > 0 {
			last := &s.Slots.Map[len(s.Slots.Map)-1]
			if last.Owner == run.Owner && last.Short == run.Short && last.Moving == run.Moving && slices.Equal(last.Replicas, run.Replicas) {
				last.Last = run.Last
				continue
			}
		}
		s.Slots.Map = append(s.Slots.Map, run)
	}
}

func (c *Cache) stats() stats.Cache {
	u := c.store.Usage()
	s := stats.Cache{
		Name: c.name, Policy: u.Policy.String(), Bytes: u.Bytes, MaxBytes: u.MaxBytes,
		Entries: u.Entries, NearEntries: u.NearEntries, ReplicaEntries: u.ReplicaEntries, MaxEntries: u.MaxEntries,
	}
	c.meter.Fill(&s, c.sizeOfKey)
	return s
}

func (c *Cache) sizeOfKey(key string) (int, bool) {
	en := c.store.Get(c.e.spanOf(key).data(), key)
	if en == nil || en.Gone(c.e.clock.Now()) {
		return 0, false
	}
	return len(key) + len(en.Value()), true
}

type statsRequest struct {
	fromCaller `msgpack:"-"`
	Version    int
}

func (e *Engine) serveStats(statsRequest) stats.Node { return e.Stats() }

// ClusterStats asks every member for its figures, all at once.
func (e *Engine) ClusterStats(ctx context.Context) []stats.Member {
	if err := e.running(); err != nil {
		return []stats.Member{{Name: e.cfg.Name, Addr: e.Addr(), Zone: e.cfg.Zone, Err: err.Error()}}
	}
	call, view := e.begin(ctx), e.view()
	members := make([]stats.Member, len(view))
	var wg sync.WaitGroup
	for i, m := range view {
		out := &members[i]
		*out = stats.Member{Name: m.Name, Addr: m.Addr, Zone: m.Zone}
		var l *link
		e.mu.Lock()
		if p := e.peers[m.ID]; p != nil {
			l = p.link
		}
		e.mu.Unlock()
		if l == nil && m.ID != e.self.ID {
			out.Err = "no link to this member"
			continue
		}
		wg.Go(func() {
			if s, err := ask(ctx, call.deadline, l, opStats, statsRequest{Version: 1}, e.serveStats); err != nil {
				out.Err = err.Error()
			} else {
				out.Stats = &s
			}
		})
	}
	wg.Wait()
	slices.SortStableFunc(members, func(a, b stats.Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}
