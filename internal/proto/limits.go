package proto

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/store"
)

// Limits on what a caller may send.
const (
	MaxKey      = store.MaxKeyLen
	MaxValue    = codec.MaxValue
	MaxName     = 255     // of a cache or a function
	MaxCallKeys = 1 << 16 // that one call of a function may name
	// SmallWrite is the size up to which a message keeps its place among the others
	// on its link. Only such a write can give up a lease, and only such a value is pushed.
	SmallWrite = 16 << 10

	// MaxReplicas is more than any range can have.
	MaxReplicas = 255
)

// Reserved starts the names of the caches and functions behind shoal's own
// packages. Declaring one of them twice gives the first declaration.
const Reserved = "shoal."

// CheckKey refuses a key that is over the limit.
func CheckKey(key string) error {
	if len(key) > MaxKey {
		return fmt.Errorf("%w (a key of %d bytes)", ErrTooLarge, len(key))
	}
	return nil
}
