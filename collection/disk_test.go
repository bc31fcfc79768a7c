package collection_test

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

// savedDir was written by a cluster of one node, and has every kind in its snapshot
// and in its log. Every release must open it, so its files never change.
const savedDir = "../testdata/disk-v2-collections"

var writeSaved = flag.Bool("write-disk-v2", false, "write "+savedDir+", which must not exist")

func alone(dir string) setting {
	return setting{nodes: 1, config: func(_ int, cfg *shoal.Config) { cfg.Dir = dir }}
}

// saved does the work that savedDir holds, and calls between where its snapshot ends.
func saved(t *testing.T, s *service, between func(context.Context) error) {
	ctx := t.Context()
	for _, key := range []string{"snapshot", "both"} {
		fill(ctx, s, key, 12)
	}
	must(s.queues.At("long").PushBack(ctx, upTo(12_000)...)) // several records
	group := s.logs.At("both").Group("g")
	require.NoError(t, group.Create(ctx, collection.ID{}))
	read := must(group.Read(ctx, "ann", 3))
	require.NoError(t, between(ctx))

	must(group.Ack(ctx, read[0].ID))
	must(group.Claim(ctx, "bob", 0, 1))
	for _, key := range []string{"both", "log"} {
		fill(ctx, s, key, 14)
	}
	require.NoError(t, s.queues.At("long").Trim(ctx, 10, -10))
	require.NoError(t, s.queues.At("long").Set(ctx, 5, -1))
	must(s.sets.At("both").StoreDiff(ctx, s.sets.At("both"), s.sets.At("{both}none")))
	must(s.carts.At("both").Remove(ctx, "3"))
	require.NoError(t, s.sets.Expire(ctx, "log", 24*time.Hour))
}

func savedContents(t *testing.T, s *service) (found []any) {
	ctx := t.Context()
	for _, key := range []string{"snapshot", "both", "log"} {
		found = append(found, contents(ctx, s, key))
	}
	for _, d := range must(s.logs.At("both").Group("g").Pending(ctx, 0)) {
		found = append(found, d.Consumer, d.Count)
	}
	return append(found, all(s.queues.At("long").All(ctx)), must(s.sets.TTL(ctx, "log")).Round(time.Hour))
}

func TestSavedCollectionsOpenWhole(t *testing.T) {
	var want []any
	inCluster(t, setting{nodes: 1}, func(t *testing.T, c *cluster) {
		saved(t, c.on(0), func(context.Context) error { return nil })
		want = savedContents(t, c.on(0))
	})
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(savedDir)))
	inCluster(t, alone(dir), func(t *testing.T, c *cluster) {
		require.False(t, c.Node(0).Stats().Disk.Damaged)
		require.Equal(t, want, savedContents(t, c.on(0)))
	})
}

func TestWriteSavedCollections(t *testing.T) {
	if !*writeSaved {
		t.Skip("it runs only with -write-disk-v2")
	}
	require.NoDirExists(t, savedDir, "a released format's files must never be replaced")
	dir := t.TempDir()
	inCluster(t, alone(dir), func(t *testing.T, c *cluster) {
		saved(t, c.on(0), c.Node(0).Snapshot)
		require.NoError(t, c.Node(0).Close())
	})
	require.NoError(t, os.Remove(filepath.Join(dir, "shoal.lock")))
	require.NoError(t, os.CopyFS(savedDir, os.DirFS(dir)))
}
