package proto

import (
	"slices"

	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/replicate"
)

// Claim is a member's word that it owns a range, or holds a copy of it that no
// owner is feeding. One with no Timeline takes that word back.
type Claim struct {
	Range    slot.Range     `msgpack:"Range"`
	Timeline uint64         `msgpack:"Line"`
	Root     uint64         `msgpack:"Root"`
	Epoch    uint32         `msgpack:"Epoch"`
	Orphan   bool           `msgpack:"Orphan"`
	Replicas []MemberID     `msgpack:"Replicas"` // those in sync
	Origin   lineage.Origin `msgpack:"Origin"`
}

// Owns reports whether c is a claim of ownership.
func (c *Claim) Owns() bool { return c.Timeline != 0 && !c.Orphan }

// ClaimUpdate is the body of OpClaims.
type ClaimUpdate struct {
	All     bool    `msgpack:"All"` // these replace every earlier claim
	Leaving bool    `msgpack:"Leaving"`
	Claims  []Claim `msgpack:"Claims"`
}

// Plan is the body of OpPlan: where the coordinator wants each range. It moves
// nothing by itself. Every owner works towards it, so a plan that is lost or
// outdated does no harm.
type Plan struct {
	ID      uint64     `msgpack:"ID"`
	For     uint64     `msgpack:"For"`     // the digest of the members that it was made for
	Members []MemberID `msgpack:"Members"` // those that are staying
	Width   int        `msgpack:"Width"`   // copies of each range
	Holders []uint16   `msgpack:"Holders"` // Width indexes into Members for each range, the owner's first
	// Drained lists the members that are slow, and so are given as little as can be.
	Drained []MemberID `msgpack:"Drained,omitempty"`
}

// Holder returns the member that should hold a range's ith copy.
func (p *Plan) Holder(id slot.Range, i int) MemberID { return p.Members[p.Holders[int(id)*p.Width+i]] }

// Holds reports whether a member should hold any of a range's copies.
func (p *Plan) Holds(id slot.Range, member MemberID) bool {
	return slices.ContainsFunc(p.Holders[int(id)*p.Width:][:p.Width], func(i uint16) bool { return p.Members[i] == member })
}

// TransferRequest is the body of OpTransfer: an owner offers ranges to a replica.
type TransferRequest struct {
	Ranges []Transfer `msgpack:"Ranges"`
}

// Transfer is one range, as its owner leaves it.
type Transfer struct {
	Range     slot.Range       `msgpack:"Range"`
	Offset    replicate.Offset `msgpack:"Offset"`
	Followers []MemberID       `msgpack:"Followers"` // those that stand at Offset, the old owner included
	Loads     []LoadLease      `msgpack:"Loads"`
	Audience  *Audience        `msgpack:"Audience,omitempty"` // from version 2 on
}

// LoadLease is a load that is under way.
type LoadLease struct {
	Cache CacheID `msgpack:"Cache"`
	Key   string  `msgpack:"Key"`
	Token uint64  `msgpack:"Token"`
	// Deleted is the tags that have been deleted since the lease was granted, sorted.
	Deleted []replicate.Fingerprint `msgpack:"Deleted,omitempty"`
}

// TransferReply counts the ranges that the transferee took.
type TransferReply struct {
	Taken int `msgpack:"Taken"`
}

// SettleRequest is the body of OpSettle. It asks a member whether it has nothing
// left to move, and sees the plan and the routes that the asker sees.
type SettleRequest struct {
	Plan   uint64 `msgpack:"Plan"`
	Routes uint64 `msgpack:"Routes"`
}

// SettleReply answers a [SettleRequest].
type SettleReply struct {
	Settled bool `msgpack:"Settled"`
}
