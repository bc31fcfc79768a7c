package replication

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
)

// Follower is a replica's side of a range's replication. The zero value follows nobody.
type Follower[L comparable] struct {
	leader           L
	fed              bool // the leader counts this node among its followers
	awaitingSnapshot bool // its copy is too old to resume, and must not be read
	orphaned         bool
	unfedSince       clock.Time
	stage            *Stage
}

// Follow starts again under a leader that has yet to send anything, or under none.
func (f *Follower[L]) Follow(leader L) { *f = Follower[L]{leader: leader} }

// Leader returns the link from which records are accepted.
func (f *Follower[L]) Leader() L { return f.leader }

// Detach stops accepting records, and keeps the copy for a recovery round to weigh.
func (f *Follower[L]) Detach() {
	var none L
	f.leader, f.stage = none, nil
}

// Readable reports whether the copy may answer reads that can lag, given the
// link to the range's owner.
func (f *Follower[L]) Readable(owner L) bool {
	var none L
	return f.leader != none && f.leader == owner && !f.awaitingSnapshot
}

// Answer says where a copy stands to an owner's log, and whether to keep it.
// A copy with writes that the owner lacks declines, so an owner that came back
// empty overwrites nothing. An old copy is kept until its snapshot is whole, as it
// is better than none if the owner dies, unless it is only a disk's.
func Answer(own *ownership.State, at lineage.Position, q proto.Follow) (s proto.Standing, keep bool) {
	complete := own.Role() == ownership.Replica
	if complete && !at.Within(q.At) {
		return proto.Standing{Diverged: true}, true
	}
	resume := complete && at.PrefixOf(q.At) && (at.Offset == q.At.Offset || q.Resumable && at.Offset >= q.From)
	if !complete || own.Recovered() && !resume {
		return proto.Standing{Accepted: true}, false
	}
	return proto.Standing{Accepted: true, Resume: resume, Offset: at.Offset}, true
}

// Attach notes that the leader has been told that this node follows it.
func (f *Follower[L]) Attach(awaitingSnapshot bool) {
	f.fed, f.awaitingSnapshot = true, awaitingSnapshot
}

// Stage keeps a record back if it is part of a snapshot that is to replace a whole
// copy. It returns the stage once that is due to be applied.
func (f *Follower[L]) Stage(from L, rec *proto.Record, own *ownership.State, limit int64) (kept bool, due *Stage) {
	if f.leader == from && rec.Kind == proto.RecordBegin && own.Complete() {
		f.stage = new(Stage)
	}
	if kept = f.leader == from && f.stage != nil; kept && f.stage.Add(rec, limit) {
		due, f.stage = f.stage, nil
	}
	return kept, due
}

// Staging reports whether Stage keeps records back.
func (f *Follower[L]) Staging() bool { return f.stage != nil }

// BeginSnapshot notes that the leader has begun to replace the copy.
func (f *Follower[L]) BeginSnapshot() { *f = Follower[L]{leader: f.leader, fed: f.fed} }

// Disclaimed notes that the peer on link no longer claims to own the range.
func (f *Follower[L]) Disclaimed(link L) { f.fed = f.fed && f.leader != link }

// Accepts reports whether rec, which came on a link, is the next to apply.
func (f *Follower[L]) Accepts(from L, rec *proto.Record, own *ownership.State, log *Log) bool {
	switch at := log.Offset(); {
	case f.leader != from:
		return false
	case rec.Kind == proto.RecordBegin:
		return !own.Fenced() // a recovery round may be counting on the old copy
	case rec.Kind == proto.RecordEntry, rec.Kind == proto.RecordEnd:
		return own.Role() == ownership.Copying && at != 0
	case rec.Kind == proto.RecordNote: // which may begin an epoch
		return at != 0 && rec.Offset > at
	default:
		return rec.Offset == at+1
	}
}

// Fed reports whether the peer on the link to the range's owner is feeding the
// copy. If not, it returns for how long nobody has.
func (f *Follower[L]) Fed(owner L, now clock.Time) (fed bool, unfed time.Duration) {
	var none L
	if f.fed && f.leader != none && f.leader == owner {
		f.unfedSince, f.orphaned = 0, false
		return true, 0
	}
	if f.unfedSince == 0 {
		f.unfedSince = now
	}
	return false, now.Sub(f.unfedSince)
}

// Orphan offers the copy to the coordinator, to promote, merge or drop.
func (f *Follower[L]) Orphan() { f.orphaned = true }

// Orphaned reports whether the copy is on offer to the coordinator.
func (f *Follower[L]) Orphaned() bool { return f.orphaned }
