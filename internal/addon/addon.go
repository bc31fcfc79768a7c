// Package addon is what shoal's own packages, such as lock and ratelimit, may use
// beyond the public API.
package addon

import (
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

const (
	// Reserved starts the names of their caches and functions. Such a name may be
	// declared twice, and such a function must not block, as it skips the executor.
	Reserved = proto.Reserved
	// MaxName is the length of the longest name of a cache or function.
	MaxName = proto.MaxName
)

// Tx is the rest of a function's access to its keys. [shard.Tx] describes the methods.
type Tx interface {
	Keys() []string
	Peek(cache, key string) (value string, left time.Duration, ok bool)
	Token() uint64
	WaitForCopies()
	Park(wake <-chan struct{}, d time.Duration)
}

// Of returns the rest of tx.
func Of(tx *shoal.Tx) Tx { return (*shard.Tx)(tx) }
