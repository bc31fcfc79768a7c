package proto

import (
	"time"

	"github.com/shoalcache/shoal/internal/slot"
)

// KeysRequest is the body of OpKeys: one step of a walk over a cache's keys.
type KeysRequest struct {
	Cache      CacheID      `msgpack:"Cache"`
	Prefix     string       `msgpack:"Prefix"`
	Ranges     []slot.Range `msgpack:"Ranges"`
	Cursor     uint64       `msgpack:"Cursor"` // into the first range
	Generation uint64       `msgpack:"Tenure"` // for which the cursor holds

	// An owner of version 1 ignores the rest.
	Limit int    `msgpack:"Limit,omitempty"` // look at about so many; only GenerationBits of Generation count then
	Kinds uint16 `msgpack:"Kinds,omitempty"` // a bit for each kind.Kind that is wanted; zero is all
	Count bool   `msgpack:"Count,omitempty"` // in place of the keys
}

// GenerationBits is how much of a generation a caller's cursor has room for.
const GenerationBits = 21

// KeysReply has the keys of the first ranges that were asked for.
type KeysReply struct {
	Keys       [][]string `msgpack:"Keys"` // the last is incomplete if Cursor is set
	Cursor     uint64     `msgpack:"Cursor"`
	Generation uint64     `msgpack:"Tenure"`
	Restarted  bool       `msgpack:"Restarted"` // the first range was walked from its start
	Count      int        `msgpack:"Count,omitempty"`
}

// DeletePrefixRequest is the body of OpDeletePrefix, and of OpDeleteTag with the tag for Prefix.
type DeletePrefixRequest struct {
	Cache    CacheID       `msgpack:"Cache"`
	Prefix   string        `msgpack:"Prefix"`
	Ranges   []slot.Range  `msgpack:"Ranges"`
	Allowed  time.Duration `msgpack:"Allowed"`
	Replicas int           `msgpack:"Replicas,omitempty"` // as in a Mutation
}

// DeletePrefixReply says how far an owner got.
type DeletePrefixReply struct {
	Done    []slot.Range `msgpack:"Done"`              // cleared on every copy
	Touched bool         `msgpack:"Touched"`           // something may have been removed
	Status  Status       `msgpack:"Status"`            // why the rest were not, if asking again will not help
	Removed bool         `msgpack:"Removed,omitempty"` // some entry was, so asking again gets further
}

// CopiesRequest is the body of OpCopies: how many replicas have the logs of some ranges?
type CopiesRequest struct {
	Ranges   []slot.Range  `msgpack:"Ranges"`
	Replicas int           `msgpack:"Replicas"` // wait for so many
	Allowed  time.Duration `msgpack:"Allowed"`
	Age      time.Duration `msgpack:"Age"` // of the oldest write in question
}

// CopiesReply answers for the ranges that the node owns.
type CopiesReply struct {
	Done     []slot.Range `msgpack:"Done"`
	Replicas int          `msgpack:"Replicas"` // the fewest
	Lost     bool         `msgpack:"Lost"`     // one of them has failed over within Age
}

// StatsRequest is the body of OpStats. The reply is a stats.Node.
type StatsRequest struct {
	Version int `msgpack:"Version"`
}
