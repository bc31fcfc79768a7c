package proto

import (
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/replicate"
)

// PrepareRequest is the body of OpPrepare, which opens a recovery round.
type PrepareRequest struct {
	Token  uint64       `msgpack:"Token"` // of the round
	View   uint64       `msgpack:"View"`  // the digest of the members that the coordinator sees
	Ranges []slot.Range `msgpack:"Ranges"`
}

// PrepareReply describes a member's complete copies of the ranges.
type PrepareReply struct {
	// Agreed is false if the member sees other members than the coordinator
	// does, and so may still reach an owner that the coordinator has given up. It is
	// also false while the member cannot describe a copy.
	Agreed bool         `msgpack:"Agreed"`
	Copies []CopyReport `msgpack:"Copies"`
}

// CopyReport describes one copy.
type CopyReport struct {
	Range  slot.Range   `msgpack:"Range"`
	Copy   lineage.Copy `msgpack:"Copy"`
	Orphan bool         `msgpack:"Orphan"`
}

// DivergenceRequest is the body of OpDivergence. It asks which keys a member's
// losing copies changed apart from the base.
type DivergenceRequest struct {
	Ranges  []RangeDivergence `msgpack:"Debts"`
	MaxKeys int               `msgpack:"MaxKeys"` // in the whole reply; ranges past that are said to have changed entirely
}

// RangeDivergence says where one losing copy left the base.
type RangeDivergence struct {
	Range      slot.Range         `msgpack:"Range"`
	Divergence lineage.Divergence `msgpack:"Debt"`
}

// DivergenceReply has the divergent keys of each range that was asked about.
type DivergenceReply struct {
	Changes []replicate.Changes `msgpack:"Changes"`
}

// CommitRequest is the body of OpCommit. A round sends it twice: first with
// Promotions, and once those are all done, with Drops and Release.
type CommitRequest struct {
	Token      uint64       `msgpack:"Token"`
	View       uint64       `msgpack:"View"`
	Promotions []Promotion  `msgpack:"Takes"`
	Drops      []Drop       `msgpack:"Drops"`
	Release    []slot.Range `msgpack:"Release"`
	Succeeded  bool         `msgpack:"Settled"`
}

// Promotion makes a member the owner of a range, on a new timeline.
type Promotion struct {
	Range     slot.Range       `msgpack:"Range"`
	Found     *lineage.History `msgpack:"Found"` // set if the range starts empty
	Epoch     uint32           `msgpack:"Epoch"`
	Followers []MemberID       `msgpack:"Followers"` // those that stand where the base does
	Purges    []*Purge         `msgpack:"Purges"`
}

// Purge lists a losing copy's divergent keys, which become misses in the base.
type Purge struct {
	Changes replicate.Changes `msgpack:"Changes"`
	// UpTo, if not zero, spares the entries written after it: they are newer
	// than anything in Changes.
	UpTo replicate.Offset `msgpack:"UpTo"`
}

// Drop discards a copy, provided that it has not changed since it was described.
type Drop struct {
	Range    slot.Range `msgpack:"Range"`
	Timeline uint64     `msgpack:"Line"`
	Writes   uint64     `msgpack:"Writes"`
}

// CommitReply lists the ranges that the member has taken.
type CommitReply struct {
	Taken []slot.Range `msgpack:"Taken"`
}
