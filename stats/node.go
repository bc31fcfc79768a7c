// Package stats holds the figures that a shoal node reports about itself.
//
// The types are plain data: a snapshot belongs to its caller and never changes.
// A uint64 field is a counter that starts at zero with the node and only grows.
// In JSON, durations are nanoseconds and have names that end in "_ns".
package stats

import "time"

// Node is a snapshot of one node. Its figures are read one after another, so
// under traffic they need not add up exactly.
type Node struct {
	Name    string        `json:"name" msgpack:"Name"`
	Cluster string        `json:"cluster" msgpack:"Cluster"`
	Addr    string        `json:"addr" msgpack:"Addr"` // advertised host:port; empty on a lone node
	Zone    string        `json:"zone" msgpack:"Zone"`
	Uptime  time.Duration `json:"uptime_ns" msgpack:"Uptime"` // since Start
	State   State         `json:"state,omitempty" msgpack:"State,omitempty"`
	// Release is the version of shoal in the program, or "(devel)". It and State are
	// empty in the answer of a member that is Outdated.
	Release string `json:"release,omitempty" msgpack:"Release,omitempty"`

	Ready       bool   `json:"ready" msgpack:"Ready"`                  // Node.Ready returns nil
	NotReady    string `json:"not_ready,omitempty" msgpack:"NotReady"` // else the text of its error
	HasQuorum   bool   `json:"has_quorum" msgpack:"HasQuorum"`         // always true with no Config.Quorum
	Leaving     bool   `json:"leaving" msgpack:"Leaving"`              // Shutdown is handing slots over
	Coordinator bool   `json:"coordinator" msgpack:"Coordinator"`      // this node places the cluster's slots
	Members     int    `json:"members" msgpack:"Members"`              // live members, this one included

	// Quorum is how many members this node must reach now, itself included. Under
	// shoal.Majority it follows the members, and is 0 until some have been agreed.
	Quorum int `json:"quorum" msgpack:"Quorum,omitempty"`

	// Copies is Config.Copies. With fewer members than that, every slot lacks a replica,
	// though none counts as short.
	Copies int `json:"copies" msgpack:"Copies,omitempty"`
	// MembersLost counts the members that went with no goodbye.
	MembersLost uint64 `json:"members_lost" msgpack:"MembersLost,omitempty"`
	// Events holds the latest things that this node saw happen, newest first.
	Events []Event `json:"events,omitempty" msgpack:"Events,omitempty"`
	// Rejections lists up to eight seeds that are refusing this node.
	Rejections []Rejection `json:"rejections,omitempty" msgpack:"Rejections,omitempty"`
	// Outdated names the members whose release speaks only an earlier protocol. While
	// there are any, newer features give ErrUpgrading.
	Outdated []string `json:"outdated,omitempty" msgpack:"Outdated,omitempty"`

	// Relayed maps the name of each member that this node is cut off from to that
	// of the member through which it reaches it. It is nil if all links are direct.
	Relayed map[string]string `json:"relayed,omitempty" msgpack:"-"`
	// Drained names the members, perhaps with this one, whose slots have been taken
	// away because their processes keep being stopped or starved of CPU.
	Drained []string `json:"drained,omitempty" msgpack:"Drained,omitempty"`
	// Differences lists where other members have declared a cache otherwise than this one.
	Differences []Difference `json:"differences,omitempty" msgpack:"Differences,omitempty"`

	Slots       Slots       `json:"slots" msgpack:"Slots"`
	Replication Replication `json:"replication" msgpack:"Replication"`
	Network     Network     `json:"network" msgpack:"Network"`
	Executors   []Executor  `json:"executors" msgpack:"Executors"` // one for each shard
	Disk        *Disk       `json:"disk,omitempty" msgpack:"Disk"` // nil with no Config.Dir
	Caches      []Cache     `json:"caches" msgpack:"Caches"`       // in order of name

	Messages *Messages `json:"messages,omitempty" msgpack:"Messages,omitempty"` // nil until the node has a part in any
	Redis    *Redis    `json:"redis,omitempty" msgpack:"Redis,omitempty"`       // nil with no Redis endpoint
	Regions  []Region  `json:"regions,omitempty" msgpack:"Regions,omitempty"`   // the other regions, in order of name

	// Shed counts the calls on this node that were refused with ErrOverloaded.
	Shed uint64 `json:"shed" msgpack:"Shed,omitempty"`

	// Latency times the calls that left the local fast path, by operation: "get",
	// "set", "delete", "batch", "update", "call" and "load".
	Latency map[string]Histogram `json:"latency" msgpack:"Latency"`
	// SlowOps holds the latest slow operations, newest first.
	SlowOps []SlowOp `json:"slow_ops" msgpack:"SlowOps"`
	// SlowOpsTotal also counts those that have dropped out of SlowOps.
	SlowOpsTotal uint64 `json:"slow_ops_total" msgpack:"SlowOpsTotal"`
}

// Difference is one setting of a cache on which a member differs from this node.
type Difference struct {
	Cache   string `json:"cache" msgpack:"Cache"`
	Member  string `json:"member" msgpack:"Member"`
	Setting string `json:"setting" msgpack:"Setting"` // the field of CacheConfig, as in "MaxBytes"
	Here    string `json:"here" msgpack:"Here"`
	There   string `json:"there" msgpack:"There"`
}

// Member is one member's answer when the whole cluster is asked for its figures.
// Exactly one of Err and Stats is set.
type Member struct {
	Name  string `json:"name"`
	Addr  string `json:"addr"`
	Zone  string `json:"zone"`
	Err   string `json:"error,omitempty"` // why there is no answer
	Stats *Node  `json:"stats,omitempty"`
}

// Slots describes a node's part of the 16,384 slots. Each slot is counted by its
// owner, so a sum over the members gives the cluster's figure.
type Slots struct {
	Owned      int `json:"owned" msgpack:"Owned"`
	Replicated int `json:"replicated" msgpack:"Replicated"` // held here for another owner
	Short      int `json:"short" msgpack:"Short"`           // owned, with fewer copies in sync than are due
	Moving     int `json:"moving" msgpack:"Moving"`         // owned, and on their way to another member
	// Refusing are owned, and refuse writes because Config.MinReplicas is not met.
	Refusing int `json:"refusing" msgpack:"Refusing,omitempty"`

	Moves     uint64 `json:"moves" msgpack:"Moves"`         // slots handed over to another member
	Failovers uint64 `json:"failovers" msgpack:"Failovers"` // slots taken over from a failed owner
	Merges    uint64 `json:"merges" msgpack:"Merges"`       // slots merged with a copy from across a partition
	Lost      uint64 `json:"lost" msgpack:"Lost,omitempty"` // slots started empty, as no copy was in reach

	// Map is the whole cluster's placement as this node sees it, in slot order.
	Map []SlotRun `json:"map,omitempty" msgpack:"Map"`
}

// SlotRun is a run of neighbouring slots that are placed alike.
type SlotRun struct {
	First    int      `json:"first" msgpack:"First"`
	Last     int      `json:"last" msgpack:"Last"`                   // inclusive
	Owner    string   `json:"owner" msgpack:"Owner"`                 // a member's name; empty if there is none just now
	Replicas []string `json:"replicas,omitempty" msgpack:"Replicas"` // members' names
	Moving   bool     `json:"moving,omitempty" msgpack:"Moving"`     // due to change owner
	Short    bool     `json:"short,omitempty" msgpack:"Short"`       // has fewer copies in sync than are due
}

// Replication describes the streams from a node to the replicas of its slots.
type Replication struct {
	Lag          time.Duration `json:"lag_ns" msgpack:"Lag"`                 // age of the oldest write that a replica has yet to acknowledge
	BacklogBytes int64         `json:"backlog_bytes" msgpack:"BacklogBytes"` // log kept in memory for replicas to catch up from
	FullSyncs    uint64        `json:"full_syncs" msgpack:"FullSyncs"`       // streams begun with a snapshot of a range of slots
	PartialSyncs uint64        `json:"partial_syncs" msgpack:"PartialSyncs"` // streams resumed from the backlog
}

// Network counts the traffic on a node's links to other members, gossip aside.
type Network struct {
	SentBytes     uint64 `json:"sent_bytes" msgpack:"SentBytes"`
	ReceivedBytes uint64 `json:"received_bytes" msgpack:"ReceivedBytes"`
}

// Executor describes the goroutine that runs one shard's functions and expiry.
type Executor struct {
	Busy  float64 `json:"busy" msgpack:"Busy"`   // share of recent time spent working, from 0 to 1
	Queue int     `json:"queue" msgpack:"Queue"` // tasks waiting
}

// Disk describes a node's directory.
type Disk struct {
	LogBytes         int64         `json:"log_bytes" msgpack:"LogBytes"`
	SnapshotBytes    int64         `json:"snapshot_bytes" msgpack:"SnapshotBytes"`
	Snapshots        uint64        `json:"snapshots" msgpack:"Snapshots"` // snapshots completed
	Syncs            uint64        `json:"syncs" msgpack:"Syncs"`         // calls to fsync
	Errors           uint64        `json:"errors" msgpack:"Errors"`       // failed writes and syncs
	LastSnapshot     time.Time     `json:"last_snapshot,omitzero" msgpack:"LastSnapshot"`
	LastSnapshotTook time.Duration `json:"last_snapshot_took_ns" msgpack:"LastSnapshotTook"`
	LastError        string        `json:"last_error,omitempty" msgpack:"LastError"`
	Failing          bool          `json:"failing" msgpack:"Failing"` // writes are not being saved just now
	Damaged          bool          `json:"damaged" msgpack:"Damaged"` // damaged files were set aside at start
}

// SlowOp is a call that took 10 ms or more, or a load that took a second or more.
type SlowOp struct {
	At        time.Time     `json:"at" msgpack:"At"` // when it ended
	Took      time.Duration `json:"took_ns" msgpack:"Took"`
	Op        string        `json:"op" msgpack:"Op"`     // as in Node.Latency
	Name      string        `json:"name" msgpack:"Name"` // of the cache or function
	Key       Key           `json:"key" msgpack:"Key"`
	Truncated bool          `json:"truncated,omitempty" msgpack:"Truncated"` // Key is only the start of the key
}
