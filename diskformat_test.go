package shoal_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// formatOneDir was written by one node of a cluster. Every release must open it,
// so its files never change. content.json lists what it holds.
const formatOneDir = "testdata/disk-v1"

var writeFormatOne = flag.Bool("write-disk-v1", false, "write "+formatOneDir+", which must not exist")

type savedUser struct {
	Name   string
	Age    int
	Tags   []string
	Joined time.Time
}

type savedEntry[V any] struct {
	Value    V
	Deadline time.Time `json:",omitzero"`
}

type savedContent struct {
	Users  map[string]savedEntry[savedUser]
	Texts  map[string]savedEntry[string]
	Counts map[string]savedEntry[int64]
}

func savedUsers(c *rig.Cluster, i int) *shoal.Cache[savedUser] {
	return rig.Cache[savedUser](c, "users", shoal.CacheConfig{TTL: 200 * 365 * 24 * time.Hour, StaleFor: time.Minute})(i)
}

func savedTexts(c *rig.Cluster, i int) *shoal.Cache[string] {
	return rig.Cache[string](c, "texts", shoal.CacheConfig{NegativeTTL: 200 * 365 * 24 * time.Hour})(i)
}

func savedCounts(c *rig.Cluster, i int) *shoal.Cache[int64] {
	return rig.Cache[int64](c, "counts", shoal.CacheConfig{MaxBytes: 1 << 20})(i)
}

// listSaved reads those of a cache's entries that keep accepts.
func listSaved[V any](t *testing.T, c *shoal.Cache[V], keep func(key string) bool) map[string]savedEntry[V] {
	t.Helper()
	entries := map[string]savedEntry[V]{}
	for key, err := range c.Keys(t.Context(), "") {
		require.NoError(t, err)
		if !keep(key) {
			continue
		}
		var e savedEntry[V]
		e.Value, err = c.Get(t.Context(), key)
		require.NoError(t, err)
		ttl, err := c.TTL(t.Context(), key)
		require.NoError(t, err)
		if ttl != 0 {
			e.Deadline = time.Now().Add(ttl).UTC()
		}
		entries[key] = e
	}
	require.NotEmpty(t, entries)
	return entries
}

func describeSaved(t *testing.T, c *rig.Cluster, keep func(key string) bool) []byte {
	t.Helper()
	text, err := json.MarshalIndent(savedContent{
		Users: listSaved(t, savedUsers(c, 0), keep), Texts: listSaved(t, savedTexts(c, 0), keep), Counts: listSaved(t, savedCounts(c, 0), keep),
	}, "", "\t")
	require.NoError(t, err)
	return append(text, '\n')
}

func TestADirectoryOfFormatOneOpensWhole(t *testing.T) {
	want, err := os.ReadFile(filepath.Join(formatOneDir, "content.json"))
	require.NoError(t, err)
	for name, lone := range map[string]bool{"alone": true, "in a cluster": false} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			require.NoError(t, os.CopyFS(dir, os.DirFS(formatOneDir)))
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(24 * time.Hour) // it was written at the start of a bubble's time
				var logged strings.Builder
				c := rig.New(t, 1, testcluster.Options{Config: func(_ int, cfg *shoal.Config) {
					cfg.Dir, cfg.Logger = dir, slog.New(slog.NewTextHandler(&logged, nil))
					if lone {
						cfg.Addr, cfg.Seeds = "", nil
					}
				}})
				require.False(t, c.Node(0).Stats().Disk.Damaged)
				require.JSONEq(t, string(want), string(describeSaved(t, c, func(string) bool { return true })))
				c.Close()
				require.NotContains(t, logged.String(), "torn")
			})
		})
	}
}

// The cluster is large so that one node's share of the slots is small.
func TestWriteADirectoryOfFormatOne(t *testing.T) {
	if !*writeFormatOne {
		t.Skip("it runs only with -write-disk-v1")
	}
	require.NoDirExists(t, formatOneDir, "a released format's files must never be replaced")
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		const nodes, keys = 16, 100
		ctx := t.Context()
		c := rig.New(t, 0, testcluster.Options{Config: func(i int, cfg *shoal.Config) {
			if i == 0 {
				cfg.Dir = dir
			}
		}})
		require.NoError(t, c.Grow(rig.Context(t), nodes))
		add, err := shoal.NewFunc(c.Node(0), "add", func(tx *shoal.Tx, n int64) (bool, error) {
			if err := savedCounts(c, 0).In(tx).Set(tx.Keys()[0], n); err != nil {
				return false, err
			}
			return true, savedTexts(c, 0).In(tx).Set(tx.Keys()[0], "with its count")
		})
		require.NoError(t, err)
		write := func(node int, stage string) {
			for i := range keys {
				key := fmt.Sprint(stage, "/", i)
				require.NoError(t, savedTexts(c, node).Set(ctx, key, "text of "+key))
				switch i % 4 {
				case 0:
					_, err = savedUsers(c, node).GetOrLoad(ctx, key, func(context.Context) (savedUser, error) {
						time.Sleep(time.Millisecond)
						return savedUser{Name: "Åsa", Age: i, Tags: []string{stage}, Joined: time.Date(1999, 1, 2, 3, 4, 5, 6, time.UTC)}, nil
					})
				case 1:
					_, err = shoal.Incr(ctx, savedCounts(c, node), key, int64(-i))
				case 2:
					require.NoError(t, savedTexts(c, node).Delete(ctx, key))
					_, missing := savedTexts(c, node).GetOrLoad(ctx, key+"/absent", func(context.Context) (string, error) { return "", shoal.ErrNotFound })
					require.ErrorIs(t, missing, shoal.ErrNotFound)
				default:
					err = savedTexts(c, node).Expire(ctx, key, time.Hour)
				}
				require.NoError(t, err)
			}
		}

		// The snapshot has a failover and a journal behind it.
		write(1, "first")
		c.Crash(nodes - 1)
		c.Settle()
		write(1, "second")
		require.NoError(t, c.Node(0).Snapshot(ctx))

		// The log has a split, a merge, copies that come and go, and a deleted prefix.
		write(1, "third")
		var sides [2][]int
		for _, i := range c.Live() {
			sides[i%2] = append(sides[i%2], i)
		}
		c.Partition(sides[:]...)
		for _, side := range sides {
			require.NoError(t, c.WaitSettledAmong(rig.Context(t), side...))
		}
		write(0, "left")
		write(1, "right")
		c.Net.Heal()
		c.Settle()
		write(1, "last")
		require.NoError(t, savedTexts(c, 0).Set(ctx, c.KeyOn(0, "cut/"), "removed by its prefix"))
		require.NoError(t, savedTexts(c, 0).DeletePrefix(ctx, "cut/"))
		_, err = add.Call(ctx, []string{c.KeyOn(0, "function/")}, 1<<40)
		require.NoError(t, err)
		c.Settle()

		self := c.Node(0)
		content := describeSaved(t, c, func(key string) bool {
			ttl, _ := savedTexts(c, 0).TTL(ctx, key)
			at := self.Locate(key)
			return (at.Owner == self.Name() || at.Replicas[0] == self.Name()) && (ttl == 0 || ttl > time.Hour)
		})
		require.NoError(t, self.Close())
		require.NoError(t, os.Remove(filepath.Join(dir, "shoal.lock")))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "content.json"), content, 0o600))
	})
	require.NoError(t, os.CopyFS(formatOneDir, os.DirFS(dir)))
}
