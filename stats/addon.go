package stats

import "time"

// Messages describes a node's part in publishing, subscribing and watching.
type Messages struct {
	Subscriptions int    `json:"subscriptions" msgpack:"Subscriptions"` // on this node, watchers included
	Published     uint64 `json:"published" msgpack:"Published"`         // messages of the topics that it owns
	Gaps          uint64 `json:"gaps" msgpack:"Gaps"`                   // given to its subscribers, in place of what they missed
}

// Redis describes a node's Redis endpoints, all together.
type Redis struct {
	Clients  int    `json:"clients" msgpack:"Clients"`   // connections that are open
	Commands uint64 `json:"commands" msgpack:"Commands"` // commands received
	Refused  uint64 `json:"refused" msgpack:"Refused"`   // connections turned away
}

// Region describes the stream of a node's changes to one other region.
type Region struct {
	Name         string        `json:"name" msgpack:"Name"`
	Connected    bool          `json:"connected" msgpack:"Connected"`        // the node has a link to the region
	Lag          time.Duration `json:"lag_ns" msgpack:"Lag"`                 // age of the oldest change that the region has yet to acknowledge
	BacklogBytes int64         `json:"backlog_bytes" msgpack:"BacklogBytes"` // changes kept for it meanwhile
	Resyncs      uint64        `json:"resyncs" msgpack:"Resyncs"`            // times that changes were lost, so that the stream began afresh
}
