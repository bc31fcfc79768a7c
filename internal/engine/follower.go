package engine

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// stage is how far a follower's stream has come.
type stage uint8

const (
	stageUnmet     stage = iota // it has not said where it stands
	stageQueued                 // it waits its turn for a snapshot
	stageCopying                // it is sent a snapshot, and the log since that began
	stageStreaming              // it is sent the log
)

// follower is an owner's record of one replica on one link. A new link gets a
// new record, so that a late reply finds the old one retired. The span's mu
// guards it, and callers of the methods in this file hold that.
type follower struct {
	r    *span
	id   mesh.ID
	link *link // nil while it is down

	stage       stage
	synced      bool // it holds a complete copy, as of acked
	sealed      bool // the end of its snapshot has been sent
	outdated    bool // it fell out of sync, and could be promoted with an old copy or none
	sent, acked replicate.Offset
	queued      bool // its feed will look at it
	retired     bool
	leaving     bool
	retryAt     clock.Time
	surplusAt   replicate.Offset // if set, it is on its way out, and later writes do not count on it

	snapshot *snapshotCursor
}

// snapshotCursor is what a snapshot has yet to send.
type snapshotCursor struct {
	caches  []*Cache       // the first is being scanned
	cursor  uint64         // into the first
	scanned bool           // the first has no more than entries left
	entries []*store.Entry // from the last step
	endAt   replicate.Offset
}

func (fo *follower) needsBacklog() bool { return fo.synced || fo.stage >= stageCopying }

// counts reports whether fo could be promoted, so that a write which must
// survive a crash has to wait for it.
func (fo *follower) counts() bool { return fo.synced || fo.sealed }

func (fo *follower) inStep() bool { return fo.synced && fo.stage == stageStreaming }

// enqueue tells fo's feed that there is log to send.
func (fo *follower) enqueue() {
	if !fo.queued && fo.stage >= stageCopying {
		fo.queued = true
		fo.link.feed.add(fo)
	}
}

// introduce has fo's feed ask where it stands.
func (fo *follower) introduce() {
	if !fo.queued && fo.link != nil {
		fo.queued = true
		fo.link.feed.add(fo)
		fo.link.feed.hurry.send()
	}
}

func (r *span) follower(id mesh.ID) *follower {
	for _, fo := range r.followers {
		if fo.id == id {
			return fo
		}
	}
	return nil
}

// follow adds a follower that is not known to hold anything.
func (r *span) follow(id mesh.ID, l *link) *follower {
	fo := &follower{r: r, id: id, link: l}
	r.followers = append(r.followers, fo)
	fo.introduce()
	return fo
}

// inherit gives a new owner the followers that stand exactly where it does.
// The caller holds e.mu too.
func (r *span) inherit(ids []mesh.ID) {
	r.backlog = replicate.Backlog[record]{}
	r.backlog.Trim(r.at.Offset)
	for _, id := range ids {
		if p := r.e.peers[id]; p != nil && p != r.e.self && r.follower(id) == nil {
			fo := r.follow(id, p.link)
			fo.synced, fo.acked = true, r.at.Offset
		}
	}
}

// reconnect starts fo's stream again, on l.
func (r *span) reconnect(fo *follower, l *link) {
	fo.retired = true
	next := &follower{r: r, id: fo.id, link: l, synced: fo.synced, outdated: fo.outdated, acked: fo.acked, leaving: fo.leaving}
	r.followers[slices.Index(r.followers, fo)] = next
	next.introduce()
	r.trim()
	r.settleReceipts()
}

func (r *span) remove(fo *follower) {
	fo.retired = true
	r.followers = slices.DeleteFunc(r.followers, func(other *follower) bool { return other == fo })
	r.trim()
	r.settleReceipts()
}

// dismiss removes a follower that is not needed, and has it drop its copy.
func (r *span) dismiss(fo *follower) {
	if fo.link == nil {
		r.lose(fo, r.e.clock.Now())
		return
	}
	if fo.counts() {
		r.dismissed = append(r.dismissed, fo)
	}
	r.remove(fo)
	fo.link.feed.dismiss(r.id)
}

// dropped notes that the peer on l has been told to drop its copy.
func (r *span) dropped(l *link) {
	r.dismissed = slices.DeleteFunc(r.dismissed, func(fo *follower) bool { return fo.link == l })
	r.trim()
}

// loseDismissed gives up on the word of the dismissed followers that match.
func (r *span) loseDismissed(match func(*follower) bool, now clock.Time) {
	for i := slices.IndexFunc(r.dismissed, match); i >= 0; i = slices.IndexFunc(r.dismissed, match) {
		mark := r.markFor(r.dismissed[i])
		r.dismissed = slices.Delete(r.dismissed, i, i+1)
		r.trim()
		r.appendNote(note{Mark: &mark}, now)
	}
}

// lose removes a follower that keeps its copy, and may one day serve from it.
// From what it had acknowledged onwards, the journal notes every change.
func (r *span) lose(fo *follower, now clock.Time) {
	if !fo.counts() {
		r.remove(fo)
		return
	}
	mark := r.markFor(fo)
	r.remove(fo)
	r.appendNote(note{Mark: &mark}, now)
}

func (r *span) markFor(fo *follower) replicate.Mark {
	return replicate.Mark{From: fo.acked, Changes: r.backlogSince(fo.acked)}
}
