// Package cluster decides who owns each range. There is no shared table and no
// consensus. Each node announces its claims, and works out its routes in a [Table]
// from those that it hears. The oldest member is the coordinator: it publishes a
// plan, towards which every owner steps in a [Reconcile], and runs a [Recovery]
// for any range with no owner, two owners or a stray copy.
//
// Nothing here has a lock, clock, random source, goroutine or I/O.
package cluster

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Config is what the decisions depend on.
type Config struct {
	Ranges         int
	Copies, Quorum int
	FailAfter      time.Duration
	Tick           time.Duration // the period of the control loop
	LeaseTerm      time.Duration
}

// Link is what can be known of a link. Its zero value stands for none.
type Link interface {
	comparable
	Peer() proto.MemberID
	Heard() clock.Time     // when a byte last arrived
	Confirmed() clock.Time // when the newest answered ping was sent
	Ended() bool
	Left() bool // the peer has said goodbye
}

// Peer is a live member, which may be this node.
type Peer[L Link] struct {
	proto.Member
	Link    L // none while it is down, and for this node
	Leaving bool
	// Condition is what it last said of its health, and Drained what the last plan made of that.
	Condition proto.Condition
	Drained   bool

	newest     L // up or down
	unlinkedAt clock.Time
	current    bool // its claims have come over the present link, or it is this node
	claims     map[slot.Range]proto.Claim
	caches     map[proto.CacheID]proto.CacheNotice
	plan       *proto.Plan // the last one that it made as coordinator
}

func (p *Peer[L]) linked() bool {
	var none L
	return p.Link != none
}

// digest is a running hash, by which nodes tell whether they see the same thing.
type digest uint64

func (d *digest) add(v uint64) {
	h := (uint64(*d) ^ v) * 0x9e3779b97f4a7c15
	*d = digest(h ^ h>>29)
}

// ViewDigest stands for who is alive, given oldest first.
func ViewDigest(view []proto.Member) uint64 {
	var d digest
	for _, m := range view {
		d.add(uint64(m.ID))
	}
	return uint64(d)
}
