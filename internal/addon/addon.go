// Package addon is what shoal's own packages, such as lock and ratelimit, may use
// beyond the public API.
package addon

import (
	"reflect"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// Reserved starts the names of their caches and functions. Such a name may be
	// declared twice, and such a function must not block, as it skips the executor.
	Reserved = proto.Reserved
	// MaxName is the length of the longest name of a cache or function.
	MaxName = proto.MaxName
	// MaxKey is the length of the longest key.
	MaxKey = proto.MaxKey
)

// Engine returns the engine of a node that [shoal.New] made. Reflection keeps the
// way to it out of the public API.
func Engine(n *shoal.Node) *engine.Engine {
	return (*engine.Engine)(reflect.ValueOf(n).Elem().FieldByName("engine").UnsafePointer())
}
