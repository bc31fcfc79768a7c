package cluster_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/test/story"
	"github.com/shoalcache/shoal/replicate"
)

// family is that of every claim and copy in the stories.
const family = 7

// interpretRecovery takes a round through its steps. In any of them, the members
// that the option "silent" lists do not reply.
func (w *world) interpretRecovery() {
	switch r := w.round; w.Name {
	case "holds":
		id := member(w.Args[0]).ID
		w.copies[id] = append(w.copies[id], w.copyReport())
	case "review":
		var wait time.Duration
		if w.round, wait = cluster.Review(w.table, w.Has("patient"), 12345, w.now); w.round != nil {
			w.Say("round for%s", showRanges(w.round.Prepare().Ranges))
		} else {
			w.Say("%s", story.If(wait > 0, "wait "+wait.String(), "nothing to do"))
		}
	case "prepare": // the option "c-sees" gives c another view
		for _, p := range r.Participants {
			view := w.view
			if other := w.List(names(p.ID) + "-sees"); len(other) > 0 {
				view = each(other, member)
			}
			if w.replies(p) {
				p.Prepared(proto.PrepareReply{Agreed: r.Prepare().View == cluster.ViewDigest(view), Copies: w.copies[p.ID]})
			}
		}
		w.Say("%s", story.If(r.Decide(0), "decided", "not everyone is prepared"))
	case "compare": // the option "c" lists the keys that c changed
		for _, p := range r.Participants {
			if q, ok := r.Divergence(p); ok {
				w.compare(p, q)
			}
		}
		w.Say("%s", story.If(r.Compared(), "compared", "not compared"))
	case "promote": // the option "refuse" lists the ranges that are not taken
		for _, p := range r.Participants {
			if q, ok := r.Promote(p); ok {
				w.promote(p, q)
			}
		}
	case "release":
		for i, q := range r.Release() {
			drops := each(q.Drops, func(d proto.Drop) string {
				return fmt.Sprintf("drop r%d (timeline=%d writes=%d),", d.Range, d.Timeline, d.Writes)
			})
			w.Say("%s: %s unfence%s%s", names(r.Participants[i].ID), strings.Join(drops, " "), showRanges(q.Release), story.If(q.Succeeded, "", "; failed"))
		}
	default:
		w.Unknown()
	}
}

func (w *world) replies(p *cluster.Participant[*link]) bool {
	return !slices.Contains(w.List("silent"), names(p.ID))
}

// copyReport describes a copy that stands "at" an offset, written as epoch.record.
// It is on timeline 1, or on timeline 2 if it has a "fork". Every record is a write.
func (w *world) copyReport() proto.CopyReport {
	at, writes := parseOffset(w.Text("at"))
	h := lineage.Found(1, lineage.Origin{Family: family}, 0)
	if fork, before := parseOffset(w.Text("fork")); fork != 0 {
		h = h.Extend(lineage.Timeline{ID: 2, Cause: lineage.Failover, Fork: fork, Writes: before, Start: replicate.FirstOf(at.Epoch())})
		writes += before
	}
	return proto.CopyReport{Range: rangeOf(w.Args[1]), Orphan: w.Has("orphan"), Copy: lineage.Copy{
		Position: lineage.Position{Offset: at, Writes: writes, History: h},
		Owner:    w.Has("owner"), Recovered: w.Has("disk"), Entries: int(writes), Idle: w.Duration("idle"), Age: w.Duration("age"),
	}}
}

func (w *world) compare(p *cluster.Participant[*link], q proto.DivergenceRequest) {
	var a proto.DivergenceReply
	for _, d := range q.Ranges {
		w.Say("%s: which keys of r%d changed since %s?", names(p.ID), d.Range, showOffset(d.Divergence.Since))
		a.Changes = append(a.Changes, replicate.Changes{Keys: each(w.List(names(p.ID)), func(key string) replicate.Fingerprint {
			return replicate.Fingerprint(key[0])
		})})
	}
	if w.replies(p) {
		p.Diverged(a)
	}
}

func (w *world) promote(p *cluster.Participant[*link], q proto.CommitRequest) {
	var a proto.CommitReply
	roots := map[uint64]bool{0: true}
	for _, m := range q.Promotions {
		if h := m.Found; h != nil {
			w.Say("%s: found r%d epoch=%d family=%s depth=%s %s", names(p.ID), m.Range, h.Current().Start.Epoch(),
				story.If(h.Origin.Family == family, "same", story.If(h.Origin.Family != 0, "new", "none")),
				story.If(h.Origin.Depth == lineage.UnknownDepth, "unknown", fmt.Sprint(h.Origin.Depth)), story.If(roots[h.Root], "with a used id", ""))
			roots[h.Root] = true
		} else {
			purges := each(m.Purges, func(p *proto.Purge) string {
				return fmt.Sprintf("purge=%c %s", p.Changes.Keys, story.If(p.UpTo != 0, "up-to="+showOffset(p.UpTo), ""))
			})
			w.Say("%s: take r%d epoch=%d %s %s", names(p.ID), m.Range, m.Epoch,
				story.If(len(m.Followers) > 0, "followers="+names(m.Followers...), ""), strings.Join(purges, " "))
		}
		if !slices.Contains(each(w.List("refuse"), rangeOf), m.Range) {
			a.Taken = append(a.Taken, m.Range)
		}
	}
	if w.replies(p) {
		p.Promoted(a)
	}
}

func showRanges(ids []slot.Range) string {
	return strings.Join(each(ids, func(id slot.Range) string { return fmt.Sprint(" r", id) }), "")
}

func showOffset(o replicate.Offset) string {
	return fmt.Sprintf("%d.%d", o.Epoch(), o-replicate.FirstOf(o.Epoch()))
}

func parseOffset(s string) (o replicate.Offset, record uint64) {
	var epoch uint32
	_, _ = fmt.Sscanf(s, "%d.%d", &epoch, &record) // no offset is zero
	return replicate.FirstOf(epoch) + replicate.Offset(record), record
}
