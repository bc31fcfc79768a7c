package shard

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/replicate"
)

// A fencing token is the wall clock in nanoseconds, so that tokens outlive the log.
// Each is noted in the log, so that an owner whose clock is behind goes on from it.
//
// An owner that speaks version 1 ignores those notes, and issues the log's next
// offset. So tokens keep to the offsets while such a member is about, and if they
// have left them already, the offsets jump past them before it gets a copy.

// issueToken returns the next fencing token to a function that began in generation,
// or zero if the range takes no writes. It takes the lock.
func (r *Range) issueToken(generation uint64, wall time.Time) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, token := r.env.Clock.Now(), r.log.Token()+1
	if r.own.Generation() != generation || !r.writable(now) {
		return 0
	}
	if !r.feedsVersion1() && r.env.Require(proto.Wire2, "tokens from the clock") == nil {
		token = max(token, uint64(max(wall.UnixNano(), 0)))
	}
	if token > uint64(r.log.Offset())+1 {
		r.appendNote(proto.Note{Token: token}, now)
	}
	return token
}

// overtakeTokens begins an epoch beyond every token, if a follower needs that.
func (r *Range) overtakeTokens(now clock.Time) {
	last := replicate.Offset(r.log.Token())
	if last > r.log.Offset() && r.own.Serves() && r.own.Writable() && r.feedsVersion1() {
		r.append(&proto.Record{Kind: proto.RecordNote, Offset: replicate.FirstOf(last.Epoch() + 1), Note: &proto.Note{}}, now)
	}
}

func (r *Range) feedsVersion1() bool {
	return slices.ContainsFunc(r.leader.Followers(), func(p *replication.Progress[*Link]) bool {
		return p.Link != nil && !p.Link.Speaks(proto.Wire2)
	})
}
