package replication

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// Leader is the owner's side of a range's replication: its followers, the
// records that they have yet to acknowledge, and the writes that wait for them.
//
// After any event the caller collects the work that is ready, from
// [Leader.NextMark], [Leader.Due] and [Leader.NextDrop].
type Leader[L comparable] struct {
	followers []*Progress[L]
	dismissed []*Progress[L] // they may still hold their copies, so the backlog is kept for them
	backlog   replicate.Backlog[proto.Record]
	waiters   []*AckWaiter
	full      []fullMember

	marks []replicate.Mark
	drops []L

	last replicate.Offset // at the end, so that it can share a cache line with a [Log] that follows
}

// fullMember had no room for the range, and is not asked again for a while.
type fullMember struct {
	id    proto.MemberID
	until clock.Time
}

// Lead starts to lead a log that ends at last, with no followers.
func (l *Leader[L]) Lead(last replicate.Offset) {
	*l = Leader[L]{last: last}
	l.backlog.Trim(last)
}

// Resign forgets the followers, and fails the writes that wait for them.
func (l *Leader[L]) Resign() {
	for _, p := range l.followers {
		p.retired = true
	}
	for _, w := range l.waiters {
		close(w.Done)
	}
	*l = Leader[L]{}
}

// NextMark returns a mark that must be logged. From it on every copy notes dirty
// keys, for the day when a follower that was lost serves from what it kept.
func (l *Leader[L]) NextMark() (m replicate.Mark, ok bool) {
	return pop(&l.marks)
}

// NextDrop returns a link whose peer must be told to drop its copy.
func (l *Leader[L]) NextDrop() (link L, ok bool) {
	return pop(&l.drops)
}

func pop[T any](queue *[]T) (first T, ok bool) {
	if ok = len(*queue) > 0; ok {
		first = (*queue)[0]
		*queue = slices.Delete(*queue, 0, 1)
	}
	return first, ok
}

// Due yields the followers that their links' senders must look at. None comes
// again until [Leader.Dequeue] has let it go.
func (l *Leader[L]) Due(yield func(*Progress[L]) bool) {
	for _, p := range l.followers {
		if p.due {
			if p.due, p.queued = false, true; !yield(p) {
				return
			}
		}
	}
}

// Followers returns the followers. The caller must not change the slice.
func (l *Leader[L]) Followers() []*Progress[L] { return l.followers }

// Follower returns a member's progress, or nil.
func (l *Leader[L]) Follower(id proto.MemberID) *Progress[L] {
	for _, p := range l.followers {
		if p.ID == id {
			return p
		}
	}
	return nil
}

// Add adds a follower that is not known to hold anything.
func (l *Leader[L]) Add(id proto.MemberID, link L) *Progress[L] {
	p := &Progress[L]{ID: id, Link: link}
	p.schedule()
	l.followers = append(l.followers, p)
	return p
}

// Inherit gives a new leader a follower that stands exactly where it does.
func (l *Leader[L]) Inherit(id proto.MemberID, link L) {
	if l.Follower(id) == nil {
		p := l.Add(id, link)
		p.synced, p.acked = true, l.last
	}
}

// Reconnect starts p's stream again, on link.
func (l *Leader[L]) Reconnect(p *Progress[L], link L) {
	if link != p.Link && p.sealed && !p.synced {
		l.markFor(p) // it will be sent a new snapshot, but may have all of the last
	}
	p.retired = true
	next := &Progress[L]{ID: p.ID, Link: link, Leaving: p.Leaving, synced: p.synced, outdated: p.outdated, acked: p.acked}
	next.schedule()
	l.followers[slices.Index(l.followers, p)] = next
	l.settle()
}

// Remove removes a follower whose copy is gone.
func (l *Leader[L]) Remove(p *Progress[L]) {
	p.retired = true
	l.followers = slices.DeleteFunc(l.followers, func(other *Progress[L]) bool { return other == p })
	l.settle()
}

// Lose removes a follower that keeps its copy, and may one day serve from it.
func (l *Leader[L]) Lose(p *Progress[L]) {
	if p.Promotable() {
		l.markFor(p)
	}
	l.Remove(p)
}

func (l *Leader[L]) markFor(p *Progress[L]) {
	l.marks = append(l.marks, replicate.Mark{From: p.acked, Changes: l.changesSince(p.acked)})
}

// Dismiss removes a follower that is not needed, and has it drop its copy.
func (l *Leader[L]) Dismiss(p *Progress[L]) {
	var none L
	if p.Link == none {
		l.Lose(p)
		return
	}
	if p.Promotable() {
		l.dismissed = append(l.dismissed, p)
	}
	l.drops = append(l.drops, p.Link)
	l.Remove(p)
}

// Dropped notes that the peer on link has dropped its copy.
func (l *Leader[L]) Dropped(link L) {
	l.dismissed = slices.DeleteFunc(l.dismissed, func(p *Progress[L]) bool { return p.Link == link })
	l.trim()
}

// LoseDismissed gives up on hearing that the dismissed followers on some links
// have dropped their copies.
func (l *Leader[L]) LoseDismissed(on func(L) bool) {
	if len(l.dismissed) == 0 {
		return
	}
	l.dismissed = slices.DeleteFunc(l.dismissed, func(p *Progress[L]) bool {
		lost := on(p.Link)
		if lost {
			l.markFor(p)
		}
		return lost
	})
	l.trim()
}

// PhaseOut dismisses a surplus follower, but not while it may be the only replica
// of a write that was confirmed on its word. It reports false while the followers
// that stay have yet to acknowledge such writes.
func (l *Leader[L]) PhaseOut(p *Progress[L], staying []proto.MemberID) bool {
	if p.surplusAt == 0 {
		p.surplusAt = l.last
	}
	if slices.ContainsFunc(staying, func(id proto.MemberID) bool { return l.Follower(id).acked < p.surplusAt }) {
		return false
	}
	l.Dismiss(p)
	return true
}

// Keep undoes a PhaseOut that has not finished.
func (l *Leader[L]) Keep(p *Progress[L]) {
	if p.surplusAt != 0 {
		p.surplusAt = 0
		l.settle()
	}
}

// Append takes the log's next record. It reports false, and has no work ready, if
// no follower may need it.
func (l *Leader[L]) Append(rec *proto.Record) bool {
	l.last = rec.Offset
	needed := len(l.dismissed) > 0
	for _, p := range l.followers {
		if needed = needed || p.needsBacklog(); p.stage >= snapshotting {
			p.schedule()
		}
	}
	if !needed {
		return false
	}
	rec.CloneKeys()
	l.backlog.Append(rec.Offset, rec.Size(), *rec)
	return true
}

// Backlog returns the size of the records that are kept.
func (l *Leader[L]) Backlog() int64 { return l.backlog.Bytes() }

// Shed frees backlog. It gives up on the dismissed followers, or else sends the
// one that is furthest behind back to a snapshot.
func (l *Leader[L]) Shed() {
	if len(l.dismissed) > 0 {
		l.LoseDismissed(func(L) bool { return true })
		return
	}
	var slowest *Progress[L]
	for _, p := range l.followers {
		if p.needsBacklog() && (slowest == nil || p.acked < slowest.acked) {
			slowest = p
		}
	}
	if slowest != nil {
		// Its successor comes first, or a strict waiter would be met in between.
		l.Add(slowest.ID, slowest.Link).outdated = slowest.Promotable() || slowest.outdated
		l.Lose(slowest)
	}
	l.trim()
}

// ChangesSince lists the keys changed after offset, if the backlog reaches back so far.
func (l *Leader[L]) ChangesSince(offset replicate.Offset) (replicate.Changes, bool) {
	if !l.covers(offset) {
		return replicate.Changes{}, false
	}
	return l.changesSince(offset), true
}

func (l *Leader[L]) changesSince(offset replicate.Offset) (c replicate.Changes) {
	for rec := range l.backlog.After(offset) {
		if rec.Kind == proto.RecordWrite {
			for ch := range rec.Changes {
				c.Keys = append(c.Keys, ch.Fingerprint())
			}
		} else if rec.Note != nil {
			more, _ := rec.Note.Written()
			c.Keys, c.Prefixes, c.All = append(c.Keys, more.Keys...), append(c.Prefixes, more.Prefixes...), c.All || more.All
		}
	}
	slices.Sort(c.Keys)
	c.Keys = slices.Compact(c.Keys)
	return c
}

func (l *Leader[L]) covers(offset replicate.Offset) bool {
	l.trim() // Append does not tell the backlog of the records that it leaves out
	return l.backlog.Covers(offset)
}

// trim lets go of the records that no follower needs.
func (l *Leader[L]) trim() {
	floor := l.last
	for _, p := range l.followers {
		if p.needsBacklog() {
			floor = min(floor, p.acked)
		}
	}
	for _, p := range l.dismissed {
		floor = min(floor, p.acked)
	}
	l.backlog.Trim(floor)
}

// settle follows any change in what the followers hold.
func (l *Leader[L]) settle() {
	l.trim()
	l.waiters = slices.DeleteFunc(l.waiters, func(w *AckWaiter) bool {
		if w.met = meets(l.followers, w.Requirement, w.offset); w.met {
			close(w.Done)
		}
		return w.met
	})
}

// Await returns a waiter for the log so far, or nil if need is met already.
func (l *Leader[L]) Await(need Requirement) *AckWaiter {
	if meets(l.followers, need, l.last) {
		return nil
	}
	w := &AckWaiter{Requirement: need, offset: l.last, Done: make(chan struct{})}
	l.waiters = append(l.waiters, w)
	return w
}

// Abandon forgets a waiter whose caller has given up.
func (l *Leader[L]) Abandon(w *AckWaiter) {
	l.waiters = slices.DeleteFunc(l.waiters, func(other *AckWaiter) bool { return other == w })
}

// CaughtUp reports whether every follower is streaming, and holds the whole log.
func (l *Leader[L]) CaughtUp() bool {
	return !slices.ContainsFunc(l.followers, func(p *Progress[L]) bool { return !p.Streaming() || p.acked != l.last })
}

// IsFull reports whether a member lately had no room for the range.
func (l *Leader[L]) IsFull(id proto.MemberID) bool {
	return slices.ContainsFunc(l.full, func(f fullMember) bool { return f.id == id })
}

// Tick forgets the members that were full a while ago, and reports whether any are left.
func (l *Leader[L]) Tick(now clock.Time) bool {
	l.full = slices.DeleteFunc(l.full, func(f fullMember) bool { return now > f.until })
	return len(l.full) > 0
}
