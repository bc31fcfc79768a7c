package stats

import "time"

// Event is something that a node saw happen to the cluster or to itself.
type Event struct {
	At     time.Time     `json:"at" msgpack:"At"`
	Kind   EventKind     `json:"kind" msgpack:"Kind"`
	Member string        `json:"member" msgpack:"Member"` // whom it befell, which may be the node itself
	Slots  int           `json:"slots,omitempty" msgpack:"Slots,omitempty"`
	Took   time.Duration `json:"took_ns,omitempty" msgpack:"Took,omitempty"` // of a pause
}

// EventKind says what happened. Later releases may add kinds.
type EventKind string

// What any node may see of a member.
const (
	EventJoined    EventKind = "joined"    // it started, or is back
	EventLeft      EventKind = "left"      // it was shut down, and said goodbye
	EventCrashed   EventKind = "crashed"   // its process ended, or was closed, with no goodbye
	EventSilent    EventKind = "silent"    // it was given up after FailAfter: it is dead, paused or cut off
	EventRelayed   EventKind = "relayed"   // it is reached only through another
	EventDirect    EventKind = "direct"    // and directly again
	EventDrained   EventKind = "drained"   // its slots were taken away because it is slow
	EventUndrained EventKind = "undrained" // it takes slots again
)

// What a node records of itself.
const (
	EventFailover       EventKind = "failover" // it took Slots over from a lost owner
	EventLost           EventKind = "lost"     // it started Slots empty, as no copy was in reach
	EventMerged         EventKind = "merged"   // it merged Slots that were written apart
	EventRebuilt        EventKind = "rebuilt"  // its Slots that had lost copies have all that the members can hold
	EventPaused         EventKind = "paused"   // its process did not run for Took
	EventQuorumLost     EventKind = "quorum_lost"
	EventQuorumRegained EventKind = "quorum_regained"
	EventDiskFailed     EventKind = "disk_failed"
	EventDiskRecovered  EventKind = "disk_recovered"
)

// State is where a node is in its life.
type State string

// The states.
const (
	StateStarting State = "starting" // Start has yet to return
	StateRunning  State = "running"
	StateWaking   State = "waking" // it was paused, and is checking with its peers
	StateShutDown State = "shut_down"
	StateClosed   State = "closed"
)

// Rejection is a seed that will not have this node.
type Rejection struct {
	Seed    string `json:"seed" msgpack:"Seed"`       // its address
	Setting string `json:"setting" msgpack:"Setting"` // the field of Config that differs: "Secrets" or "Cluster"
}
