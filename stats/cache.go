package stats

// Cache is a snapshot of one cache on one node. Reads, writes and loads are
// counted by the node that the caller used, whichever node owns the key.
type Cache struct {
	Name   string `json:"name"`
	Policy string `json:"policy"` // the eviction policy's name

	Hits    Hits   `json:"hits"`
	Misses  uint64 `json:"misses"`
	Writes  uint64 `json:"writes"`
	Deletes uint64 `json:"deletes"`

	Loads          uint64    `json:"loads"`           // calls to a loader
	LoadErrors     uint64    `json:"load_errors"`     // those that failed
	LoadsSaved     uint64    `json:"loads_saved"`     // misses answered by another caller's load
	LoadTime       Histogram `json:"load_time"`       // how long loaders took
	Stale          uint64    `json:"stale"`           // answers given past their TTL, under StaleFor
	EarlyRefreshes uint64    `json:"early_refreshes"` // loads begun ahead of a deadline

	Evictions   uint64 `json:"evictions"`
	Expiries    uint64 `json:"expiries"`
	Revocations uint64 `json:"revocations"` // near copies called back before a write
	Full        uint64 `json:"full"`        // writes refused with ErrFull

	Entries        int   `json:"entries"`         // near and replica copies included
	NearEntries    int   `json:"near_entries"`    // copies of other members' hot keys
	ReplicaEntries int   `json:"replica_entries"` // entries held for other owners
	MaxEntries     int   `json:"max_entries"`     // 0: no limit
	Bytes          int64 `json:"bytes"`           // charged against MaxBytes
	MaxBytes       int64 `json:"max_bytes"`

	HotKeys []HotKey `json:"hot_keys"` // hottest first
	BigKeys []BigKey `json:"big_keys"` // largest first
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
	Owned   uint64 `json:"owned"`   // in a slot that this node owns
	Near    uint64 `json:"near"`    // in a leased local copy
	Replica uint64 `json:"replica"` // in a local replica, under ReadReplicas
	Remote  uint64 `json:"remote"`  // on another member
}

// Total returns the number of hits of every kind.
func (h Hits) Total() uint64 { return h.Owned + h.Near + h.Replica + h.Remote }

// HotKey is one of the keys that a node's callers have hit most often lately.
type HotKey struct {
	Key       Key     `json:"key"`
	Truncated bool    `json:"truncated,omitempty"` // Key is only the start of the key
	Rate      float64 `json:"rate"`                // hits a second, estimated from a sample
}

// BigKey is one of the largest entries that a node holds.
type BigKey struct {
	Key       Key  `json:"key"`
	Truncated bool `json:"truncated,omitempty"` // Key is only the start of the key
	Bytes     int  `json:"bytes"`
}
