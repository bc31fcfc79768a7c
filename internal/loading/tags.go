package loading

import (
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// maxDeletedTags is how many tags one load remembers. Past that it counts every tag as deleted.
const maxDeletedTags = 1024

// deletedTags is the tags that have been deleted since a load began. Its own are
// known only when it ends.
type deletedTags struct {
	token uint64
	tags  []replicate.Fingerprint // sorted
}

func (d deletedTags) with(tag replicate.Fingerprint) deletedTags {
	if i, found := slices.BinarySearch(d.tags, tag); !found && len(d.tags) <= maxDeletedTags {
		d.tags = slices.Insert(d.tags, i, tag)
	}
	return d
}

func (d deletedTags) includeAny(cache proto.CacheID, tags store.Tags) bool {
	for tag := range tags.All {
		if _, found := slices.BinarySearch(d.tags, cache.TagFingerprint(tag)); found || len(d.tags) > maxDeletedTags {
			return true
		}
	}
	return false
}
