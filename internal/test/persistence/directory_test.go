package persistence_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// These tests use the real file system.

// lone returns a node on dir that has not started.
func lone(t *testing.T, cfg shoal.Config) (*shoal.Node, *shoal.Cache[string]) {
	t.Helper()
	cfg.Logger = slog.New(slog.DiscardHandler)
	node, err := shoal.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, node.Close()) })
	cache, err := shoal.NewCache[string](node, "values", shoal.CacheConfig{})
	require.NoError(t, err)
	return node, cache
}

// usedDir returns a running node that has saved one key, and its directory.
func usedDir(t *testing.T, cluster string) (*shoal.Node, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "made", "by", "start")
	node, cache := lone(t, shoal.Config{Dir: dir, Cluster: cluster})
	require.NoError(t, node.Start(t.Context()))
	require.NoError(t, cache.Set(t.Context(), "k", "v"))
	require.NoError(t, node.Snapshot(t.Context()))
	return node, dir
}

func readDir(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, e := range entries {
		if files[e.Name()] = "not read"; e.Name() != "shoal.lock" { // Windows denies that
			data, err := os.ReadFile(filepath.Join(dir, e.Name()))
			require.NoError(t, err)
			files[e.Name()] = string(data)
		}
	}
	return files
}

// requireRefused checks that node will not start on dir, and changes nothing there.
func requireRefused(t *testing.T, node *shoal.Node, dir string, words ...string) {
	t.Helper()
	before := readDir(t, dir)
	err := node.Start(t.Context())
	for _, word := range append(words, dir) {
		require.ErrorContains(t, err, word)
	}
	requireSame(t, before, readDir(t, dir))
}

func TestTheDirectoryOfAnotherClusterIsRefusedAndLeftAlone(t *testing.T) {
	first, dir := usedDir(t, "staging")
	require.NoError(t, first.Close())
	node, _ := lone(t, shoal.Config{Dir: dir, Cluster: "production"})
	requireRefused(t, node, dir, "staging", "Cluster")
}

func TestADirectoryOfANewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	first, dir := usedDir(t, "")
	require.NoError(t, first.Close())
	newer := append([]byte("\x03shoal"), make([]byte, 200)...)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "shoal-000000000009.log"), newer, 0o600))
	node, _ := lone(t, shoal.Config{Dir: dir})
	requireRefused(t, node, dir, "newer format")
}

func TestASecondNodeIsRefusedUntilTheFirstHasStopped(t *testing.T) {
	first, dir := usedDir(t, "")
	second, cache := lone(t, shoal.Config{Dir: dir})
	requireRefused(t, second, dir, "in use")
	require.NoError(t, first.Close())
	require.NoError(t, second.Start(t.Context()))
	require.Equal(t, map[string]string{"k": "v"}, contentOf(t, cache))
}

func TestOnlyTheOwnerMayReadTheFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no permission bits")
	}
	_, dir := usedDir(t, "")
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	require.Len(t, paths, 3)
	for _, path := range append(paths, dir) {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.Zero(t, info.Mode().Perm()&0o077, path)
	}
}
