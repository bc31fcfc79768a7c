package proto

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// Limits on an entry's tags.
const (
	MaxTags = 1024
	MaxTag  = 1024 // bytes
)

// CheckTags refuses so many tags, of which the longest has so many bytes.
func CheckTags(count, longest int) error {
	switch {
	case count > MaxTags:
		return fmt.Errorf("%w (an entry may have %d tags, not %d; use fewer, broader ones)", ErrTooLarge, MaxTags, count)
	case longest > MaxTag:
		return fmt.Errorf("%w (a tag may have %d bytes, not %d; use its hash)", ErrTooLarge, MaxTag, longest)
	}
	return nil
}

func (r *Reader) tags() store.Tags {
	tags := store.Tags(r.value())
	if count, longest, ok := tags.Measure(); !ok || CheckTags(count, longest) != nil {
		r.fail()
		return ""
	}
	return tags
}

// TagSpace returns the id under which the cache's tags are listed among dirty keys,
// as if they were the keys of another cache.
func (id CacheID) TagSpace() uint64 { return ^uint64(id) }

// TagFingerprint stands for one of the cache's tags.
func (id CacheID) TagFingerprint(tag string) replicate.Fingerprint {
	return replicate.FingerprintOf(id.TagSpace(), tag)
}
