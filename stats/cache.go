package stats

// Cache is a snapshot of one cache on one node. Reads, writes and loads are
// counted by the node that the caller used, whichever node owns the key.
type Cache struct {
	Name   string `json:"name" msgpack:"Name"`
	Policy string `json:"policy" msgpack:"Policy"` // the eviction policy's name

	Hits    Hits   `json:"hits" msgpack:"Hits"`
	Misses  uint64 `json:"misses" msgpack:"Misses"`
	Writes  uint64 `json:"writes" msgpack:"Writes"`
	Deletes uint64 `json:"deletes" msgpack:"Deletes"`

	Loads          uint64    `json:"loads" msgpack:"Loads"`                    // calls to a loader
	LoadErrors     uint64    `json:"load_errors" msgpack:"LoadErrors"`         // those that failed, or gave a value that the codec refused
	LoadsSaved     uint64    `json:"loads_saved" msgpack:"LoadsSaved"`         // misses answered by another caller's load
	LoadTime       Histogram `json:"load_time" msgpack:"LoadTime"`             // how long loaders took
	Stale          uint64    `json:"stale" msgpack:"Stale"`                    // answers given past their TTL, under StaleFor
	EarlyRefreshes uint64    `json:"early_refreshes" msgpack:"EarlyRefreshes"` // loads begun ahead of a deadline

	Evictions   uint64 `json:"evictions" msgpack:"Evictions"`
	Expiries    uint64 `json:"expiries" msgpack:"Expiries"`
	Revocations uint64 `json:"revocations" msgpack:"Revocations"` // near copies called back before a write
	Full        uint64 `json:"full" msgpack:"Full"`               // writes refused with ErrFull
	// Rejected counts the values that were not stored: those of writes that were too
	// large or that the codec refused, and loaded ones that were refused for any reason.
	Rejected uint64 `json:"rejected" msgpack:"Rejected,omitempty"`

	Entries        int   `json:"entries" msgpack:"Entries"`                // near and replica copies included
	NearEntries    int   `json:"near_entries" msgpack:"NearEntries"`       // copies of other members' hot keys
	ReplicaEntries int   `json:"replica_entries" msgpack:"ReplicaEntries"` // entries held for other owners
	MaxEntries     int   `json:"max_entries" msgpack:"MaxEntries"`         // 0: no limit
	Bytes          int64 `json:"bytes" msgpack:"Bytes"`                    // charged against MaxBytes
	MaxBytes       int64 `json:"max_bytes" msgpack:"MaxBytes"`

	HotKeys []HotKey `json:"hot_keys" msgpack:"HotKeys"` // hottest first
	BigKeys []BigKey `json:"big_keys" msgpack:"BigKeys"` // largest first
	// WarmKeys goes on from HotKeys, so that a key's rates can be summed over members
	// that rank it differently.
	WarmKeys []HotKey `json:"warm_keys,omitempty" msgpack:"WarmKeys,omitempty"`

	// Collections holds the largest that the node has a copy of, largest first, and
	// then those for which most calls wait.
	Collections []Collection `json:"collections,omitempty" msgpack:"Collections,omitempty"`
	// Waiters counts the calls that wait for this node's collections, once for each key.
	Waiters int `json:"waiters" msgpack:"Waiters,omitempty"`
}

// HitRatio returns the share of reads that were hits, or 0 before the first read.
func (c Cache) HitRatio() float64 {
	hits := c.Hits.Total()
	if hits == 0 {
		return 0
	}
	return float64(hits) / float64(hits+c.Misses)
}

// Hits counts the reads that found a value, by where they found it.
type Hits struct {
	Owned   uint64 `json:"owned" msgpack:"Owned"`     // in a slot that this node owns
	Near    uint64 `json:"near" msgpack:"Near"`       // in a leased local copy
	Replica uint64 `json:"replica" msgpack:"Replica"` // in a local replica, under ReadReplicas
	Remote  uint64 `json:"remote" msgpack:"Remote"`   // on another member
}

// Total returns the number of hits of every kind.
func (h Hits) Total() uint64 { return h.Owned + h.Near + h.Replica + h.Remote }

// HotKey is one of the keys that a node's callers have hit most often lately.
type HotKey struct {
	Key       Key     `json:"key" msgpack:"Key"`
	Truncated bool    `json:"truncated,omitempty" msgpack:"Truncated"`     // Key is only the start of the key
	Digest    uint32  `json:"digest,omitempty" msgpack:"Digest,omitempty"` // of the whole key, if Truncated
	Rate      float64 `json:"rate" msgpack:"Rate"`                         // hits a second, estimated from a sample
}

// BigKey is one of the largest entries that a node holds.
type BigKey struct {
	Key       Key    `json:"key" msgpack:"Key"`
	Truncated bool   `json:"truncated,omitempty" msgpack:"Truncated"`     // Key is only the start of the key
	Digest    uint32 `json:"digest,omitempty" msgpack:"Digest,omitempty"` // of the whole key, if Truncated
	Bytes     int    `json:"bytes" msgpack:"Bytes"`
}

// Collection is a collection that is large, or that calls are waiting for.
type Collection struct {
	Key       Key    `json:"key" msgpack:"Key"`
	Truncated bool   `json:"truncated,omitempty" msgpack:"Truncated"`     // Key is only the start of the key
	Digest    uint32 `json:"digest,omitempty" msgpack:"Digest,omitempty"` // of the whole key, if Truncated
	Kind      string `json:"kind" msgpack:"Kind"`                         // as in "list"; empty while it has no element
	Bytes     int    `json:"bytes" msgpack:"Bytes"`
	Waiters   int    `json:"waiters" msgpack:"Waiters"` // known only to its owner
}
