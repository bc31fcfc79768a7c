package replication

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// stage is how far a follower's stream has come.
type stage uint8

const (
	probing          stage = iota // it has not said where it stands
	awaitingSnapshot              // it waits its turn for one
	snapshotting                  // it is sent a snapshot, and the log since that began
	streaming                     // it is sent the log
)

// Progress is a leader's record of one follower on one link. A new link gets a
// new Progress, so that a late reply finds the old one retired.
type Progress[L comparable] struct {
	ID      proto.MemberID
	Link    L    // zero while it is down
	Leaving bool // it is shutting down, so its copy will not outlast it

	stage    stage
	synced   bool // it holds a complete copy, as of acked
	sealed   bool // the end of its snapshot has been sent
	outdated bool // it fell out of sync, and could be promoted with an old copy or none
	retired  bool
	// due: its link's sender has yet to be told of work. queued: it has been told.
	due, queued bool

	sent, acked replicate.Offset
	retryAt     clock.Time       // of a probe that it declined
	surplusAt   replicate.Offset // if set, it is on its way out, and later writes do not count on it
}

// Synced reports whether the follower holds a complete copy, perhaps a little behind.
func (p *Progress[L]) Synced() bool { return p.synced }

// Promotable reports whether a failover could choose the follower, so that a
// write which must survive a crash has to wait for it.
func (p *Progress[L]) Promotable() bool { return p.synced || p.sealed }

// Outdated reports whether the follower fell out of sync, and keeps its old copy
// until it has a new one.
func (p *Progress[L]) Outdated() bool { return p.outdated && !p.synced }

// Streaming reports whether the follower is in sync and is being sent the log.
func (p *Progress[L]) Streaming() bool { return p.synced && p.stage == streaming }

// Fed reports whether each new record is sent to the follower, in sync or not.
func (p *Progress[L]) Fed() bool { return p.stage >= snapshotting }

// Probing reports whether the follower is to be asked where it stands.
func (p *Progress[L]) Probing() bool { return p.stage == probing && !p.retired }

// Retired reports whether the leader is done with this record.
func (p *Progress[L]) Retired() bool { return p.retired }

// Sent returns the offset of the last record that was put in a batch.
func (p *Progress[L]) Sent() replicate.Offset { return p.sent }

// Acked returns the offset up to which the follower has acknowledged the log.
func (p *Progress[L]) Acked() replicate.Offset { return p.acked }

// Reprobe asks again, if the follower declined to follow a while ago.
func (p *Progress[L]) Reprobe(now clock.Time) {
	if p.stage == probing && now >= p.retryAt {
		p.schedule()
	}
}

// EndSnapshot notes that the snapshot's last record is in a batch. From here on
// the follower may be complete without the leader having heard so.
func (p *Progress[L]) EndSnapshot() { p.sealed = true }

func (p *Progress[L]) needsBacklog() bool { return p.synced || p.stage >= snapshotting }

func (p *Progress[L]) schedule() {
	var none L
	p.due = !p.queued && p.Link != none
}
