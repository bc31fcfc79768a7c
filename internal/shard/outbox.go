package shard

import (
	"fmt"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// Outbox is a range's dealings with other regions, on a node that has a bridge. It is
// called under the range's lock. Package outbox describes the methods, and only a program
// with a bridge links it.
type Outbox interface {
	// An owner asks these what to log.
	Amend(p proto.Proposal, now clock.Time) (proto.Outcome, proto.Status)
	Removed(en *store.Entry, now clock.Time) (memo string)
	Deleting(del *proto.PrefixDelete, now clock.Time) (memo string)

	// Every copy tells these what it has logged.
	Changed(mode proto.Mode, key proto.Key, en *store.Entry, memo string, write bool, offset replicate.Offset, now clock.Time)
	Noted(n *proto.Note, mode proto.Mode, offset replicate.Offset, now clock.Time)

	// A copy begins and ends with these.
	Found(offset replicate.Offset, now clock.Time)
	Head() string
	Restore(head string, saved bool, offset replicate.Offset, now clock.Time)
	Reset()
}

// Bridged names a cache that is shared with other regions.
type Bridged struct {
	ID   proto.CacheID
	Mode proto.Mode
}

// checkBridged refuses a limiter whose name is to be mirrored. Its cache has another
// name, so it would silently count for each region alone.
func checkBridged(caches []Bridged, name string) error {
	limiter, found := strings.CutPrefix(name, proto.Reserved+"ratelimit.")
	for _, b := range caches {
		if found && b.Mode == proto.Mirror && b.ID == proto.CacheIDOf(limiter) {
			return fmt.Errorf("shoal: region.Mirror cannot merge the rate limit %q, which holds within each region; leave its name out of region.Config.Caches, or rename it", limiter)
		}
	}
	return nil
}
