package persistence_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestTagsTheirDeletionAndRenewalsOutlastAPowerCut(t *testing.T) {
	for _, machines := range [][]int{{0}, {0, 1, 2}} {
		withFleet(t, len(machines), func(t *testing.T, f *fleet) {
			f.cache = shoal.CacheConfig{TTL: time.Hour, Sliding: true}
			f.boot(machines...)
			f.set(0, items("deleted", 100, "v"), shoal.WithTags("deleted"))
			kept := f.set(0, items("in the snapshot", 100, "v"), shoal.WithTags("kept"))
			for _, m := range machines {
				f.snapshot(m)
			}
			kept = union(kept, f.set(0, items("in the log", 100, "v"), shoal.WithTags("kept")))
			require.NoError(t, f.values(0).DeleteTag(t.Context(), "deleted"))
			rest := union(f.set(0, items("deleted", 10, "again"), shoal.WithTags("deleted")), f.set(0, items("renewed", 10, "v"), shoal.WithTTL(time.Minute)))
			f.content(0)

			f.stop(unplugged, machines...)
			time.Sleep(2 * time.Minute)
			f.boot(machines...)
			requireSame(t, union(kept, rest), f.content(0))
			require.NoError(t, f.values(0).DeleteTag(t.Context(), "kept"))
			requireSame(t, rest, f.content(0))
		})
	}
}
