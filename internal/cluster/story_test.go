package cluster_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/test/story"
)

// A story is what one node sees, and begins with "start", which names it and lists
// the members, oldest first. Members are single letters, and ranges are r0, r1 and
// so on. FailAfter is 4s.
func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		w := &world{links: map[string]*link{}, copies: map[proto.MemberID][]proto.CopyReport{}}
		return func(c *story.Cmd) {
			w.Cmd, w.now = c, clock.Time(c.Now)
			w.interpret()
			w.sayRoutes()
		}
	})
}

type link struct {
	peer             proto.MemberID
	heard, confirmed clock.Time
	ended, left      bool
}

func (l *link) Peer() proto.MemberID  { return l.peer }
func (l *link) Heard() clock.Time     { return l.heard }
func (l *link) Confirmed() clock.Time { return l.confirmed }
func (l *link) Ended() bool           { return l.ended }
func (l *link) Left() bool            { return l.left }

type world struct {
	*story.Cmd
	now   clock.Time
	table *cluster.Table[*link]
	view  []proto.Member
	links map[string]*link // the newest with each member

	held   heldRange
	round  *cluster.Recovery[*link]
	copies map[proto.MemberID][]proto.CopyReport
}

func member(name string) proto.Member { return proto.Member{ID: proto.MemberID(name[0]), Name: name} }

func names(ids ...proto.MemberID) string {
	return strings.Join(each(ids, func(id proto.MemberID) string { return string(rune(id)) }), ",")
}

func rangeOf(word string) slot.Range { return slot.Range(word[1] - '0') }

func each[A, B any](in []A, fn func(A) B) (out []B) {
	for _, a := range in {
		out = append(out, fn(a))
	}
	return out
}

func (w *world) interpret() {
	switch t := w.table; w.Name {
	case "start":
		w.table = cluster.NewTable[*link](cluster.Config{
			Ranges: w.Int("ranges", 1), Copies: w.Int("copies", 2), Quorum: w.Int("quorum", 1),
			FailAfter: 4 * time.Second, Tick: 125 * time.Millisecond, LeaseTerm: time.Second,
		}, member(w.Args[0]))
		w.setView(w.List("members"))
		for _, name := range w.List("members") {
			if name != w.Args[0] {
				w.table.Hear(w.link(name), proto.ClaimUpdate{All: true}, w.now)
			}
		}
	case "view":
		w.setView(w.Args)
	case "link":
		w.link(w.Args[0])
	case "unlink":
		l := w.links[w.Args[0]]
		l.ended, l.left = true, w.Has("goodbye")
		t.Unlinked(l.peer, w.now)
	case "pong":
		w.links[w.Args[0]].heard, w.links[w.Args[0]].confirmed = w.now, w.now
	case "hello", "claim", "disclaim", "leaving":
		w.claim()
	case "tick":
		w.Say("%s", story.If(t.Tick(w.now), "some claims were in quarantine", "no quarantine"))
	case "believe":
		t.Believe(rangeOf(w.Args[0]), w.now)
	case "quarantine-self":
		t.QuarantineSelf(w.now)
	case "release-self":
		w.Say("released=%v quarantined=%v", t.ReleaseSelf(), t.SelfQuarantined())
	case "routed":
		w.Say("%v", t.Routed(w.Has("patient")))
	default:
		w.interpretPlan()
	}
}

func (w *world) setView(members []string) {
	w.view = each(members, member)
	w.table.SetView(w.view, w.now)
}

func (w *world) link(name string) *link {
	w.links[name] = &link{peer: member(name).ID, heard: w.now}
	w.table.Linked(member(name), w.links[name], w.now)
	return w.links[name]
}

// claim has a member speak of the ranges that it names. A hello is the first update
// on a link, which replaces all earlier claims. Timeline, root and epoch default to 1.
func (w *world) claim() {
	name, u := w.Args[0], proto.ClaimUpdate{All: w.Name == "hello", Leaving: w.Name == "leaving"}
	for _, word := range w.Args[1:] {
		if word == "orphan" {
			continue
		}
		c := proto.Claim{Range: rangeOf(word)}
		if w.Name != "disclaim" {
			c.Timeline, c.Root, c.Epoch = uint64(w.Int("timeline", 1)), uint64(w.Int("root", 1)), uint32(w.Int("epoch", 1))
			c.Orphan, c.Origin = w.Has("orphan"), lineage.Origin{Family: family}
			c.Replicas = each(w.List("replicas"), func(name string) proto.MemberID { return member(name).ID })
		}
		u.Claims = append(u.Claims, c)
	}
	switch {
	case name != w.table.Self().Name:
		if !w.table.Hear(w.links[name], u, w.now) {
			w.Say("ignored")
		}
	case u.Leaving:
		w.table.Leave()
	default:
		w.table.Claim(slices.DeleteFunc(u.Claims, func(c proto.Claim) bool { return !w.table.IsNew(&c) }), w.now)
	}
}

// sayRoutes prints where calls go, for each range that has been rerouted.
func (w *world) sayRoutes() {
	for _, id := range slices.Compact(slices.Sorted(slices.Values(w.table.Rerouted()))) {
		switch via, mine := w.table.Via(id); {
		case mine:
			w.Say("r%d: mine", id)
		case via != nil:
			w.Say("r%d: via %s", id, names(via.peer))
		default:
			w.Say("r%d: calls wait %s", id, story.If(w.table.Route(id).Owner == nil, "(no owner)", ""))
		}
	}
}

func (w *world) interpretPlan() {
	switch t := w.table; w.Name {
	case "plan":
		w.Say("coordinator=%s %s width=%d %s", t.Coordinator().Name, story.If(t.Leads(), "leads", ""), t.Width(), showPlan(t.Plan()))
	case "replan":
		w.Say("%s", showPlan(t.Replan(1, w.now)))
	case "outdate":
		t.Outdate()
	case "hear-plan":
		if !t.HearPlan(member(w.Text("from")).ID, w.plan()) {
			w.Say("malformed")
		}
		t.ReadDrains(w.now)
	case "settled":
		_, links, ok := t.Settlement()
		w.Say("%s", story.If(ok, fmt.Sprintf("ask %d members", len(links)), "not yet"))
	default:
		w.interpretReconcile()
	}
}

// plan returns a plan for the present members, with the holders that the arguments
// list for each range, the owner first.
func (w *world) plan() *proto.Plan {
	// Only a table can say what stands for the members, so another with the same view makes a plan.
	other := cluster.NewTable[*link](cluster.Config{Ranges: 1, Copies: 1}, w.view[0])
	other.SetView(w.view, w.now)
	other.Claim([]proto.Claim{{Timeline: 1}}, w.now)
	for _, m := range w.view {
		other.Peer(m.ID).Leaving = w.table.Peer(m.ID).Leaving
	}
	p := other.Replan(1, w.now)
	p.Holders, p.Width = nil, 0
	p.Drained = each(w.List("drained"), func(name string) proto.MemberID { return member(name).ID })
	for _, word := range w.Args {
		holders := strings.Split(word, ",")
		p.Width = cmp.Or(p.Width, len(holders))
		for _, name := range holders {
			p.Holders = append(p.Holders, uint16(slices.Index(p.Members, member(name).ID)))
		}
	}
	return p
}

func showPlan(p *proto.Plan) (s string) {
	if p == nil {
		return "no plan"
	}
	for id := range slot.Range(len(p.Holders) / p.Width) {
		var holders []proto.MemberID
		for i := range p.Width {
			holders = append(holders, p.Holder(id, i))
		}
		s += fmt.Sprintf(" r%d=%s", id, names(holders...))
	}
	return s
}
