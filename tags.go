package shoal

import (
	"context"
	"strings"

	"github.com/shoalcache/shoal/internal/proto"
)

// DeleteTag removes the cache's entries that were given the tag by [WithTags]. Once
// it has returned no node serves one, not even as stale, and no load that began
// earlier stores one. Its work grows with the tag, and not with the cache.
//
// It waits for the replicas that are in sync. It is not atomic. After an error,
// calling it again finishes the job.
func (c *Cache[V]) DeleteTag(ctx context.Context, tag string, opts ...WriteOption) (err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveAll(&ctx, "DeleteTag", tag).End(&err)
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		return err
	}
	return c.raw.DeleteTag(ctx, strings.Clone(tag), o.Replicas)
}
