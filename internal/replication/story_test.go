package replication_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/test/story"
	"github.com/shoalcache/shoal/replicate"
)

// Each story begins with node a as the owner of an empty range, at offset 1.0:
// epoch 1, record 0. Nodes and keys are single letters. A link is named for the
// node at its far end, and perhaps numbered, as in b or b2.
func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		w := &world{nodes: map[string]*node{}, replies: map[string]func(){}}
		w.owner = w.node("a")
		w.owner.log.Found(lineage.Found(1, lineage.Origin{}, 0), 1)
		w.owner.become(ownership.Owner, "")
		return func(c *story.Cmd) {
			w.Cmd, w.now = c, clock.Time(c.Now)
			w.interpret()
			w.dispatch()
		}
	})
}

type (
	progress = replication.Progress[string]

	node struct {
		name     string
		own      ownership.State
		log      replication.Log
		leader   replication.Leader[string]
		follower replication.Follower[string]
	}

	waiter struct {
		*replication.AckWaiter
		name string
	}

	world struct {
		*story.Cmd
		now     clock.Time
		nodes   map[string]*node
		owner   *node             // the one that commands are addressed to
		replies map[string]func() // that are still on their way, by follower
		waiters []waiter
	}
)

func (w *world) node(name string) *node {
	if w.nodes[name] == nil {
		w.nodes[name] = &node{name: name}
	}
	return w.nodes[name]
}

func (n *node) become(role ownership.Role, leader string) {
	if role < ownership.Replica {
		n.log.Reset()
	}
	n.own.Become(role)
	if n.follower.Follow(leader); role == ownership.Owner {
		n.leader.Lead(n.log.Offset())
	}
}

// interpret has the events of the owner as a whole.
func (w *world) interpret() {
	l := &w.owner.leader
	switch w.Name {
	case "write", "evict":
		for _, key := range w.Args {
			for range w.Int("times", 1) {
				w.append(proto.Record{Kind: kinds[w.Name], ID: uint64(w.Int("id", 0)), First: proto.Change{Key: proto.Key{Cache: 1, Name: key}}})
			}
		}
		w.Say("log ends at %s", show(w.owner.log.Offset()))
	case "delete-prefix":
		w.append(proto.Record{Kind: proto.RecordNote, Note: &proto.Note{Prefix: &proto.PrefixDelete{Prefix: replicate.Prefix{Cache: 1, Text: w.Args[0]}}}})
	case "await":
		a := l.Await(replication.Requirement{Replicas: w.Int("replicas", 0), All: w.Has("all"), Strict: w.Has("strict")})
		if w.Say("%s %s", w.Args[0], story.If(a == nil, "is met", "waits")); a != nil {
			w.waiters = append(w.waiters, waiter{a, w.Args[0]})
		}
	case "abandon":
		l.Abandon(w.waiters[slices.IndexFunc(w.waiters, func(a waiter) bool { return a.name == w.Args[0] })].AckWaiter)
	case "resign":
		l.Resign()
	case "shed":
		l.Shed()
	case "dropped":
		l.Dropped(w.Args[0])
	case "link-ended":
		l.LoseDismissed(w.Has)
	case "changes":
		changes, ok := l.ChangesSince(parse(w.Text("since")))
		w.Say("%s", story.If(ok, keysIn(changes), "not in the backlog"))
	case "status":
		for _, p := range l.Followers() {
			w.sayProgress(p)
		}
		w.Say("backlog=%d %s", l.Backlog()/(&proto.Record{}).Size(), story.If(l.CaughtUp(), "caught-up", "")) // in records
	default:
		w.interpretStream(w.node(w.Args[0]))
	}
}

// interpretStream has the events of one follower's stream.
func (w *world) interpretStream(n *node) {
	l, id := &w.owner.leader, idOf(n.name)
	switch p := l.Follower(id); w.Name {
	case "add":
		l.Add(id, n.name)
	case "sync": // all of add, probe, snapshot and seal, for brevity
		p = l.Add(id, n.name)
		for range l.Due {
		}
		w.probe(n, p)
		l.BeginSnapshot(p)
		w.deliver(n, w.head(), proto.Record{Kind: proto.RecordEnd})
		p.EndSnapshot()
		l.Acked(p, p.Sent(), true)
	case "probe":
		w.Say("%s", w.probe(n, p))
	case "reprobe":
		p.Reprobe(w.now)
	case "snapshot":
		l.BeginSnapshot(p)
		w.send(n, p, w.head())
	case "send", "seal":
		w.send(n, p)
	case "reply":
		w.replies[n.name]()
	case "reconnect":
		l.Reconnect(p, w.Text("link"))
	case "remove":
		l.Remove(p)
	case "lose":
		l.Lose(p)
	case "dismiss":
		l.Dismiss(p)
	case "phase-out":
		w.Say("%s", story.If(l.PhaseOut(p, []proto.MemberID{idOf(w.Text("staying"))}), "dismissed", "not yet"))
	case "keep":
		l.Keep(p)
	case "is-full":
		lapsing := l.Tick(w.now)
		w.Say("%v%s", l.IsFull(id), story.If(lapsing, ", with a pause still to lapse", ""))
	default:
		w.interpretCopy(n)
	}
}

// interpretCopy has the events of one node's copy.
func (w *world) interpretCopy(n *node) {
	switch w.Name {
	case "promote":
		cause := lineage.Merge
		if w.owner = n; n.own.Role() != ownership.Owner {
			cause = lineage.Failover
			n.become(ownership.Owner, "")
		}
		for _, name := range w.List("followers") {
			n.leader.Inherit(idOf(name), name)
		}
		epoch := w.Int("epoch", 0)
		w.append(n.log.Fork(uint64(epoch), cause, uint32(epoch), w.now))
	case "at":
		w.owner = n
	case "describe":
		c := n.log.Describe(w.now)
		w.Say("offset=%s writes=%d timeline=%d idle=%v", show(c.Position.Offset), c.Position.Writes, c.Position.History.Current().ID, c.Idle)
	case "applied":
		_, past := n.log.Find(&proto.Delivery{ID: uint64(w.Int("id", 0))}, 0)
		w.Say("%v", past == replication.Applied)
	case "divergent":
		w.Say("%s", keysIn(n.log.DivergentKeys(lineage.Divergence{Since: parse(w.Text("since")), Tail: parse(w.Text("tail"))})))
	case "forget-oldest-mark":
		n.log.ForgetOldestMark(w.now)
	case "restart": // from disk
		n.become(ownership.Replica, "")
		n.own.MarkRecovered()
	case "fence":
		n.own.Fence(1, clock.Never)
	case "disclaimed":
		n.follower.Disclaimed(w.Text("by"))
	case "accepts":
		for _, word := range w.Args[1:] {
			kind, offset, _ := strings.Cut(word, "@")
			w.Say("%s: %v", word, n.follower.Accepts(w.Text("from"), &proto.Record{Kind: kinds[kind], Offset: parse(offset)}, &n.own, &n.log))
		}
	case "copy":
		fed, unfed := n.follower.Fed(w.owner.name, w.now)
		w.Say("%s %s %s", story.If(n.own.Complete(), "whole", "partial"), story.If(fed, "fed", fmt.Sprint("unfed=", unfed)),
			story.If(n.own.Complete() && n.follower.Readable(w.owner.name), "readable", ""))
	default:
		w.Unknown()
	}
}

func (w *world) append(rec proto.Record) {
	if rec.Offset == 0 {
		rec.Offset = w.owner.log.Offset() + 1
	}
	w.owner.log.Advance(&rec, w.now)
	w.owner.leader.Append(&rec)
}

// dispatch prints the work that the leader has ready, and the waits that are over.
func (w *world) dispatch() {
	l := &w.owner.leader
	for m, ok := l.NextMark(); ok; m, ok = l.NextMark() {
		w.append(proto.Record{Kind: proto.RecordNote, Note: &proto.Note{Mark: &m}})
		w.Say("mark@%s: dirty since %s: %s", show(w.owner.log.Offset()), show(m.From), keysIn(m.Changes))
	}
	for link, ok := l.NextDrop(); ok; link, ok = l.NextDrop() {
		w.Say("tell %s to drop its copy", link)
	}
	var due []string
	for p := range l.Due {
		due = append(due, p.Link)
	}
	if len(due) > 0 {
		w.Say("wake %s", strings.Join(due, " "))
	}
	w.waiters = slices.DeleteFunc(w.waiters, func(a waiter) bool {
		select {
		case <-a.Done:
			w.Say("%s %s", a.name, story.If(a.Met(), "is met", "fails"))
			return true
		default:
			return false
		}
	})
}

func (w *world) probe(n *node, p *progress) string {
	l := &w.owner.leader
	s, keep := replication.Answer(&n.own, n.log.Position(), proto.Follow{At: w.owner.log.Position(), Resumable: p.Synced(), From: p.Acked()})
	answer := "stands at " + show(s.Offset)
	switch {
	case !s.Accepted:
		answer = story.If(s.Diverged, "has diverged", "declines")
		n.follower.Detach()
	case keep:
		n.become(ownership.Replica, w.owner.name)
	default:
		answer = "starts from nothing"
		n.become(ownership.Copying, w.owner.name)
	}
	if s.Accepted {
		n.follower.Attach(!s.Resume)
	}
	next := l.Probed(p, s, clock.Time(w.Duration("retry")))
	l.Dequeue(p)
	return fmt.Sprintf("%s %s; send %s", n.name, answer, [...]string{"nothing", "the log", "a snapshot"}[next])
}

func (w *world) head() proto.Record {
	return proto.Record{Kind: proto.RecordBegin, Offset: w.owner.log.Offset(), Note: &proto.Note{Head: w.owner.log.Head(w.now)}}
}

// send ships one batch. The word "late" holds back the reply, and "lost" the batch itself.
func (w *world) send(n *node, p *progress, batch ...proto.Record) {
	l, ends := &w.owner.leader, w.Name == "seal"
	l.Unsent(p, func(rec proto.Record, _ int64) bool {
		fits := len(batch) < w.Int("max", 100)
		if fits {
			batch = append(batch, rec)
		}
		return fits
	})
	if ends {
		batch = append(batch, proto.Record{Kind: proto.RecordEnd, Offset: p.Sent()})
		p.EndSnapshot()
	}
	sent := ""
	for _, rec := range batch {
		for name, kind := range kinds {
			sent += story.If(kind == rec.Kind, " "+name+"@"+show(rec.Offset), "")
		}
	}
	if w.Say("-> %s:%s %s", p.Link, sent, story.If(l.Dequeue(p), "", "and more to come")); w.Has("lost") {
		return
	}
	st, upTo := w.deliver(n, batch...), p.Sent()
	w.replies[n.name] = func() {
		if st != proto.OK {
			w.Say("%s %s", n.name, story.If(st == proto.Full, "is full", "rejects the batch"))
			l.Rejected(p.ID, p.Link, st, clock.Time(w.Duration("until")))
		}
		if l.Acked(p, upTo, ends); !p.Retired() {
			w.sayProgress(p)
		}
	}
	if !w.Has("late") {
		w.replies[n.name]()
	}
}

func (w *world) deliver(n *node, batch ...proto.Record) proto.Status {
	if w.Has("full") {
		n.become(ownership.None, "")
		return proto.Full
	}
	for _, rec := range batch {
		switch {
		case !n.follower.Accepts(w.owner.name, &rec, &n.own, &n.log):
			return proto.Refused
		case rec.Kind == proto.RecordBegin:
			n.own.Become(ownership.Copying)
			n.follower.BeginSnapshot()
			n.log.Restore(rec.Note.Head, rec.Receipts, w.now)
		case rec.Kind == proto.RecordEnd:
			n.own.EndSnapshot()
		default:
			n.log.Advance(&rec, w.now)
		}
	}
	return proto.OK
}

func (w *world) sayProgress(p *progress) {
	w.Say("%c: %s %s acked=%s", rune(p.ID), story.If(p.Streaming(), "streaming", story.If(p.Probing(), "probing", "copying")),
		story.If(p.Synced(), "synced", story.If(p.Promotable(), "sealed", "")), show(p.Acked()))
}

var kinds = map[string]proto.RecordKind{
	"write": proto.RecordWrite, "evict": proto.RecordEvict, "note": proto.RecordNote,
	"begin": proto.RecordBegin, "entry": proto.RecordEntry, "end": proto.RecordEnd,
}

func idOf(name string) proto.MemberID { return proto.MemberID(name[0]) }

func show(o replicate.Offset) string {
	return fmt.Sprintf("%d.%d", o.Epoch(), o-replicate.FirstOf(o.Epoch()))
}

func parse(s string) replicate.Offset {
	var epoch, n uint32
	_, _ = fmt.Sscanf(s, "%d.%d", &epoch, &n) // no offset is zero
	return replicate.FirstOf(epoch) + replicate.Offset(n)
}

func keysIn(c replicate.Changes) string {
	var keys []string
	for key := 'a'; key <= 'z'; key++ {
		for _, f := range c.Keys {
			if f == replicate.FingerprintOf(1, string(key)) {
				keys = append(keys, string(key))
			}
		}
	}
	for _, p := range c.Prefixes {
		keys = append(keys, p.Text+"*")
	}
	return story.If(c.All, "everything", fmt.Sprint(keys))
}
