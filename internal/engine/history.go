package engine

import (
	"context"
	"runtime/debug"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/stats"
)

// counters returns the part of Stats that samples are taken from, which costs far less.
func (e *Engine) counters(now clock.Time) *stats.Node {
	n := e.node
	s := &stats.Node{Shed: e.shedder.shed.Load(), Messages: e.broker.Stats(), Latency: e.meter.Latency()}
	s.Replication.Lag, s.Replication.BacklogBytes = n.Lag(now), n.Totals.Backlog.Load()
	for _, c := range n.Caches() {
		figures := stats.Cache{Name: c.Name, Bytes: c.Store.Usage().Bytes}
		c.Meter.FillCounters(&figures)
		s.Caches = append(s.Caches, figures)
	}
	return s
}

// chronicler returns what upkeep calls on each tick to keep the node's history.
func (e *Engine) chronicler() func(now clock.Time) {
	var nextSample clock.Time
	var hadQuorum, lacksQuorum, failing bool
	watch := func(was *bool, is bool, began, ended stats.EventKind) {
		if is && !*was {
			e.journal.Note(began, e.cfg.Name)
		} else if !is && *was {
			e.journal.Note(ended, e.cfg.Name)
		}
		*was = is
	}
	sample := func(now clock.Time) {
		e.recorder.Record(now, e.counters(now))
		nextSample = now.Add(history.Step)
	}
	sample(e.node.Clock.Now())
	e.journal.Note(stats.EventJoined, e.cfg.Name)
	return func(now clock.Time) {
		if now >= nextSample {
			sample(now)
		}
		if has := e.node.HasQuorum(); (has || hadQuorum) && !e.run.stopping() {
			hadQuorum = true
			watch(&lacksQuorum, !has, stats.EventQuorumLost, stats.EventQuorumRegained)
		}
		if dir := e.dir.Load(); dir != nil {
			watch(&failing, dir.Err() != nil, stats.EventDiskFailed, stats.EventDiskRecovered)
		}
	}
}

func (e *Engine) serveHistory(proto.HistoryRequest) []history.Sample {
	now := e.node.Clock.Now()
	return e.recorder.Samples(now, e.counters(now))
}

// ClusterHistory returns the sum of the samples of the members that answer, oldest first.
func (e *Engine) ClusterHistory(ctx context.Context) []history.Sample {
	if e.run.running() != nil {
		return nil
	}
	deadline, view := e.begin(ctx).deadline, e.node.View()
	members := make([][]history.Sample, len(view))
	e.run.Each(len(view), len(view), func(i int) {
		if l := e.control.Link(view[i].ID); view[i].ID == e.node.Config.Self.ID || l != nil && l.Speaks(proto.Wire2) {
			members[i], _ = shard.Ask(ctx, deadline, l, proto.OpHistory, proto.HistoryRequest{}, e.serveHistory)
		}
	})
	return history.Sum(members)
}

func (e *Engine) state() stats.State {
	switch e.run.phase.Load() {
	case phaseShutDown:
		return stats.StateShutDown
	case phaseClosed:
		return stats.StateClosed
	case phaseNew, phaseStarting:
		return stats.StateStarting
	}
	if m := e.mesh.Load(); m != nil && m.Waking() {
		return stats.StateWaking
	}
	return stats.StateRunning
}

// outdated names the members whose release speaks only an earlier version of the wire.
func (e *Engine) outdated() (names []string) {
	for _, m := range e.node.View() {
		if l := e.control.Link(m.ID); l != nil && !l.Speaks(proto.Wire2) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return names
}

// release returns the version of shoal that the program was built with.
func release() string {
	const module = "github.com/shoalcache/shoal"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Replace == nil && m.Version != "" {
				return m.Version
			}
		}
	}
	return "(devel)"
}
