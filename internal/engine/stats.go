package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// addrOf returns where a member is now.
func (e *Engine) addrOf(member proto.Member) string {
	if m := e.mesh.Load(); m != nil {
		return m.Addr(member)
	}
	return member.Addr
}

// Addr returns the advertised address, or "" if the node has none yet.
func (e *Engine) Addr() string {
	if m := e.mesh.Load(); m != nil {
		return m.Addr(m.Self())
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
	if e.run.running() != nil {
		return nil
	}
	slots := e.control.Slots()
	for _, m := range e.node.View() {
		members = append(members, Member{Name: m.Name, Addr: e.addrOf(m), Zone: m.Zone, Slots: slots[m.ID]})
	}
	slices.SortStableFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

// Locate names a key's owner and its replicas that are in sync.
func (e *Engine) Locate(key string) (owner string, replicas []string) {
	if e.run.running() != nil {
		return "", nil
	}
	return e.control.Holders(slot.RangeOf(key))
}

// Ready returns nil if the node should be given traffic.
func (e *Engine) Ready() error {
	switch err := e.run.running(); {
	case err != nil:
		return err
	case e.control.Leaving():
		return errors.New("shoal: the node is shutting down; send traffic to another")
	case !e.node.HasQuorum():
		return proto.ErrNoQuorum
	case !e.node.Valid(e.node.Clock.Now()):
		return errors.New("shoal: the node was paused, and is checking with its peers; ask again shortly")
	}
	return nil
}

// Stats returns the node's figures.
func (e *Engine) Stats() stats.Node {
	n := e.node
	now, t := n.Clock.Now(), &n.Totals
	s := stats.Node{Name: e.cfg.Name, Cluster: e.cfg.Cluster, Addr: e.Addr(), Zone: e.cfg.Zone, Ready: true, HasQuorum: true}
	if err := e.Ready(); err != nil {
		s.Ready, s.NotReady = false, err.Error()
	}
	if e.run.running() == nil {
		s.Uptime, s.Members = now.Sub(e.startedAt.Load()), len(n.View())
		e.control.Fill(&s)
		s.Outdated = e.outdated()
	}
	s.State, s.Release, s.Copies, s.Messages = e.state(), release(), e.cfg.Copies, e.broker.Stats()
	e.journal.Fill(&s)
	s.Slots.Moves, s.Slots.Failovers, s.Slots.Merges = slot.PerRange*t.Transfers.Load(), slot.PerRange*t.Failovers.Load(), slot.PerRange*t.Merges.Load()
	s.Replication = stats.Replication{Lag: n.Lag(now), BacklogBytes: t.Backlog.Load(), FullSyncs: t.FullSyncs.Load(), PartialSyncs: t.PartialSyncs.Load()}
	if m := e.mesh.Load(); m != nil {
		s.HasQuorum, s.Quorum, s.Relayed = m.HasQuorum(), m.Quorum(), m.Relayed()
		s.Network.SentBytes, s.Network.ReceivedBytes = m.Traffic()
	}
	if dir := e.dir.Load(); dir != nil {
		d := dir.Stats()
		s.Disk = &stats.Disk{
			LogBytes: d.LogBytes, SnapshotBytes: d.SnapshotBytes, Snapshots: d.Snapshots, Syncs: d.Syncs, Errors: d.Errors,
			LastSnapshot: d.LastSnapshot, LastSnapshotTook: d.LastSnapshotTook, LastError: d.LastError, Failing: d.Failing, Damaged: d.Damaged,
		}
	}
	n.Report(&s)
	slices.SortFunc(s.Caches, func(a, b stats.Cache) int { return cmp.Compare(a.Name, b.Name) })
	s.Executors, s.Shed = e.executors.Stats(), e.shedder.shed.Load()
	e.meter.Fill(&s)
	for r := e.reporters.Load(); r != nil; r = r.next {
		r.fill(&s)
	}
	return s
}

// AddStats has fill add an add-on's figures to every later snapshot, for as long as
// the node is kept. fill runs on any goroutine with no lock held, and must not block.
func (e *Engine) AddStats(fill func(*stats.Node)) {
	r := &reporter{fill: fill, next: e.reporters.Load()}
	for !e.reporters.CompareAndSwap(r.next, r) {
		r.next = e.reporters.Load()
	}
}

func (e *Engine) serveStats(proto.StatsRequest) stats.Node { return e.Stats() }

// askStats returns the figures of l's peer, or of this node if l is nil. Relays
// are asked for apart, as version 1 of the reply has no place for them.
func (e *Engine) askStats(ctx context.Context, deadline clock.Time, l *shard.Link) (stats.Node, error) {
	s, err := shard.Ask(ctx, deadline, l, proto.OpStats, proto.StatsRequest{Version: 1}, e.serveStats)
	if err == nil && l != nil {
		s.Relayed, err = connOf(l).AskRelayed(ctx, deadline)
	}
	return s, err
}

// ClusterStats asks every member for its figures, all at once.
func (e *Engine) ClusterStats(ctx context.Context) []stats.Member {
	if err := e.run.running(); err != nil {
		return []stats.Member{{Name: e.cfg.Name, Addr: e.Addr(), Zone: e.cfg.Zone, Err: err.Error()}}
	}
	deadline, view := e.begin(ctx).deadline, e.node.View()
	members := make([]stats.Member, len(view))
	e.run.Each(len(view), len(view), func(i int) {
		m, out := view[i], &members[i]
		*out = stats.Member{Name: m.Name, Addr: e.addrOf(m), Zone: m.Zone}
		if l := e.control.Link(m.ID); l == nil && m.ID != e.node.Config.Self.ID {
			out.Err = "no link to this member"
		} else if s, err := e.askStats(ctx, deadline, l); err != nil {
			out.Err = err.Error()
		} else {
			out.Stats = &s
		}
	})
	slices.SortStableFunc(members, func(a, b stats.Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}
