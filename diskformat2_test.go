package shoal_test

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// formatTwoDir was written by a cluster of one node, and has tags in its snapshot
// and in its log. Every release must open it, so its files never change.
const formatTwoDir = "testdata/disk-v2"

var writeFormatTwo = flag.Bool("write-disk-v2", false, "write "+formatTwoDir+", which must not exist")

func openPages(t *testing.T, dir string) (*rig.Cluster, *shoal.Cache[string]) {
	c := rig.New(t, 1, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.Dir = dir }})
	return c, rig.Cache[string](c, "pages", shoal.CacheConfig{TTL: 48 * time.Hour, Sliding: true, StaleFor: time.Minute})(0)
}

func TestADirectoryOfFormatTwoOpensWhole(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(formatTwoDir)))
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(24 * time.Hour) // it was written at the start of a bubble's time
		c, pages := openPages(t, dir)
		require.False(t, c.Node(0).Stats().Disk.Damaged)
		want := []string{"log/loaded", "log/plain", "log/renewed", "log/tagged", "snapshot/loaded", "snapshot/plain", "snapshot/renewed", "snapshot/tagged"}
		for _, step := range []struct {
			tag  string
			goes []string
		}{
			{"cut", nil},
			{"log", []string{"log/tagged"}},
			{"\x00any bytes\xff", []string{"snapshot/tagged"}},
			{"loaded", []string{"log/loaded", "snapshot/loaded"}},
			{"renewed", []string{"log/renewed", "snapshot/renewed"}},
		} {
			require.NoError(t, pages.DeleteTag(t.Context(), step.tag))
			want = slices.DeleteFunc(want, func(key string) bool { return slices.Contains(step.goes, key) })
			var keys []string
			for key, entry := range listSaved(t, pages, func(string) bool { return true }) {
				require.Equal(t, "text of "+key, entry.Value)
				keys = append(keys, key)
			}
			require.ElementsMatch(t, want, keys, "after DeleteTag(%q)", step.tag)
		}
	})
}

func TestWriteADirectoryOfFormatTwo(t *testing.T) {
	if !*writeFormatTwo {
		t.Skip("it runs only with -write-disk-v2")
	}
	require.NoDirExists(t, formatTwoDir, "a released format's files must never be replaced")
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		c, pages := openPages(t, dir)
		set := func(key string, opts ...shoal.WriteOption) {
			require.NoError(t, pages.Set(ctx, key, "text of "+key, opts...))
		}
		for _, stage := range []string{"snapshot", "log"} {
			require.NoError(t, c.Node(0).Snapshot(ctx))
			set(stage + "/plain")
			set(stage+"/tagged", shoal.WithTags(stage, "", "\x00any bytes\xff"), shoal.WithTTL(0))
			set(stage+"/cut", shoal.WithTags("cut"))
			set(stage+"/renewed", shoal.WithTags("renewed"), shoal.WithTTL(time.Minute))
			for _, key := range []string{stage + "/renewed", stage + "/loaded"} {
				_, err := pages.GetOrLoad(ctx, key, func(context.Context) (string, error) {
					time.Sleep(time.Millisecond)
					return "text of " + key, nil
				}, shoal.WithTags("loaded"))
				require.NoError(t, err)
			}
		}
		require.NoError(t, pages.DeleteTag(ctx, "cut"))
		require.NoError(t, c.Node(0).Close())
		require.NoError(t, os.Remove(filepath.Join(dir, "shoal.lock")))
	})
	require.NoError(t, os.CopyFS(formatTwoDir, os.DirFS(dir)))
}
