package replication

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// This file holds the events that a link's sender brings to a leader.

// Next is what a follower is to be sent.
type Next uint8

// What can come of a probe.
const (
	SendNothing Next = iota
	SendLog
	SendSnapshot
)

// Probed acts on where a follower says that it stands. One that declined is asked
// again from retryAt.
func (l *Leader[L]) Probed(p *Progress[L], s proto.Standing, retryAt clock.Time) (next Next) {
	wasSynced := p.synced
	switch {
	case p.retired:
		return SendNothing
	case !s.Accepted:
		p.retryAt, p.synced = retryAt, p.synced && !s.Diverged
	case s.Resume && s.Offset <= l.last && l.covers(s.Offset):
		p.stage, p.synced, p.sent, p.acked, next = streaming, true, s.Offset, s.Offset, SendLog
	default:
		p.stage, p.synced, p.outdated, next = awaitingSnapshot, false, p.outdated || p.synced, SendSnapshot
	}
	if wasSynced && !p.synced {
		// While its link was down its copy may have been promoted, and copied to
		// members that this leader will meet only in a later merge.
		l.markFor(p)
	}
	l.settle()
	return next
}

// BeginSnapshot notes that the head of p's snapshot is in a batch. The log from
// here on travels beside the snapshot.
func (l *Leader[L]) BeginSnapshot(p *Progress[L]) {
	p.stage, p.sent, p.acked = snapshotting, l.last, l.last
}

// Unsent offers take the records that p has not been sent, until it refuses one.
func (l *Leader[L]) Unsent(p *Progress[L], take func(rec proto.Record, size int64) bool) {
	if p.retired || p.stage < snapshotting {
		return
	}
	for rec, size := range l.backlog.After(p.sent) {
		if !take(rec, size) {
			return
		}
		p.sent = rec.Offset
	}
}

// Dequeue notes that p's sender has looked at it. It reports false, and p stays
// the sender's to look at, if there are records left to send.
func (l *Leader[L]) Dequeue(p *Progress[L]) bool {
	p.queued = !p.retired && p.stage >= snapshotting && p.sent != l.last
	return !p.queued
}

// Acked notes that p holds the log up to an offset, and perhaps a whole snapshot.
func (l *Leader[L]) Acked(p *Progress[L], upTo replicate.Offset, snapshotEnded bool) {
	if p.retired {
		return
	}
	if p.acked = upTo; snapshotEnded {
		p.stage, p.synced = streaming, true
	}
	l.settle()
}

// Rejected notes that a member did not apply the records sent on link. One that
// was full has discarded its copy, and is left alone until fullUntil.
func (l *Leader[L]) Rejected(id proto.MemberID, link L, why proto.Status, fullUntil clock.Time) {
	switch p := l.Follower(id); {
	case p == nil || p.Link != link || p.stage < snapshotting:
	case why == proto.Full:
		l.full = append(l.full, fullMember{id, fullUntil})
		l.Remove(p)
	default:
		l.Reconnect(p, link)
	}
}
