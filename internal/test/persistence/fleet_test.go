// Package persistence_test checks what nodes bring back from Config.Dir.
package persistence_test

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDir); dir != "" {
		if err := serve(dir); err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
		return
	}
	goleak.VerifyTestMain(m)
}

const dataDir = "data"

// fleet is a set of numbered machines, each with a disk in memory. Every start
// puts a machine's node on a new address.
type fleet struct {
	*rig.Cluster
	t      *testing.T
	config func(*shoal.Config)
	cache  shoal.CacheConfig
	setup  func(node int, n *shoal.Node) // replaces the declaration of the usual cache
	disks  []*disktest.FS
	nodes  []int // each machine's latest node
	log    rig.Logbook

	mu     sync.Mutex
	mounts map[int]disk.FS // by node
}

// withFleet runs test in a bubble, with machines that have not started. They
// use FsyncAlways, and a single one is a lone node.
func withFleet(t *testing.T, machines int, test func(t *testing.T, f *fleet)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := &fleet{t: t, nodes: make([]int, machines), mounts: map[int]disk.FS{}, config: func(*shoal.Config) {}}
		for range machines {
			f.disks = append(f.disks, disktest.New())
		}
		f.setup = func(node int, _ *shoal.Node) { rig.Cache[string](f.Cluster, "values", f.cache)(node) }
		f.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(_ int, cfg *shoal.Config) {
				cfg.Dir, cfg.Fsync, cfg.Logger = dataDir, shoal.FsyncAlways, slog.New(slog.NewTextHandler(&f.log, nil))
				if machines == 1 {
					cfg.Addr, cfg.Seeds = "", nil
				}
				f.config(cfg)
			},
			Setup: func(node int, n *shoal.Node) { f.setup(node, n) },
			FS: func(node int) disk.FS {
				f.mu.Lock()
				defer f.mu.Unlock()
				return f.mounts[node]
			},
		})
		test(t, f)
	})
}

func (f *fleet) place(m int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.nodes[m] = f.Place(nil)
	f.mounts[f.nodes[m]] = f.disks[m]
}

func (f *fleet) tryStart(m int) error {
	f.place(m)
	return f.Start(rig.Context(f.t), f.nodes[m])
}

// start starts machines in turn, without waiting for slots to move.
func (f *fleet) start(machines ...int) {
	f.t.Helper()
	for _, m := range machines {
		require.NoError(f.t, f.tryStart(m))
	}
}

// boot starts machines at the same time, and waits until they have settled.
func (f *fleet) boot(machines ...int) {
	f.t.Helper()
	for _, m := range machines {
		f.place(m)
	}
	f.atOnce(machines, func(node int) error { return f.Start(rig.Context(f.t), node) })
	f.Settle()
}

func (f *fleet) atOnce(machines []int, do func(node int) error) {
	f.t.Helper()
	errs := make([]error, len(machines))
	var wg sync.WaitGroup
	for i, m := range machines {
		wg.Go(func() { errs[i] = do(f.nodes[m]) })
	}
	wg.Wait()
	require.NoError(f.t, errors.Join(errs...))
}

// image gives what is left of a disk when its machine stops.
type image func(*disktest.FS) *disktest.FS

func killed(fs *disktest.FS) *disktest.FS    { return fs.Kill() }
func unplugged(fs *disktest.FS) *disktest.FS { return fs.PowerCut(nil) }

// stop ends machines abruptly. What their nodes write on closing goes to disks
// that nobody reads again.
func (f *fleet) stop(left image, machines ...int) {
	for _, m := range machines {
		f.Process(f.nodes[m]).Freeze()
	}
	for _, m := range machines {
		f.disks[m] = left(f.disks[m])
	}
	for _, m := range machines {
		f.Process(f.nodes[m]).Crash()
	}
	for _, m := range machines {
		f.Crash(f.nodes[m])
	}
}

// slowSyncs makes syncs take time, so that a crash finds writes in every stage.
func (f *fleet) slowSyncs() {
	for m, fs := range f.disks {
		fs.SetHook(func(op disktest.Op, _ string) error {
			if op == disktest.Sync {
				time.Sleep(time.Duration(m+2) * 300 * time.Microsecond)
			}
			return nil
		})
	}
}

func (f *fleet) node(m int) *shoal.Node { return f.Node(f.nodes[m]) }
func (f *fleet) disk(m int) stats.Disk  { return *f.node(m).Stats().Disk }

func (f *fleet) values(m int) *shoal.Cache[string] {
	return rig.Cache[string](f.Cluster, "values", f.cache)(f.nodes[m])
}

func (f *fleet) snapshot(m int) {
	f.t.Helper()
	require.NoError(f.t, f.node(m).Snapshot(rig.Context(f.t)))
}

// set stores items through machine m, and returns them.
func (f *fleet) set(m int, items map[string]string, opts ...shoal.WriteOption) map[string]string {
	f.t.Helper()
	require.NoError(f.t, f.values(m).SetMany(f.t.Context(), items, opts...))
	return items
}

// content returns the whole cache as machine m sees it.
func (f *fleet) content(m int) map[string]string {
	f.t.Helper()
	return contentOf(f.t, f.values(m))
}

func contentOf[V any](t *testing.T, c *shoal.Cache[V]) map[string]V {
	t.Helper()
	var keys []string
	for key, err := range c.Keys(t.Context(), "") {
		require.NoError(t, err)
		keys = append(keys, key)
	}
	found, err := c.GetMany(t.Context(), keys)
	require.NoError(t, err)
	return found
}

// requireSame is require.Equal with a short message for large maps.
func requireSame(t *testing.T, want, got map[string]string) {
	t.Helper()
	var wrong []string
	for key := range union(want, got) {
		if want[key] != got[key] {
			wrong = append(wrong, fmt.Sprintf("%s is %.30q, not %.30q", key, cmp.Or(got[key], "absent"), cmp.Or(want[key], "absent")))
		}
	}
	require.Empty(t, wrong[:min(len(wrong), 5)], "%d keys are wrong", len(wrong))
}

// items returns n keys with the prefix, each with a value of its own.
func items(prefix string, n int, value string) map[string]string {
	out := make(map[string]string, n)
	for i := range n {
		out[fmt.Sprint(prefix, i)] = fmt.Sprint(value, i)
	}
	return out
}

func union(all ...map[string]string) map[string]string {
	out := map[string]string{}
	for _, m := range all {
		maps.Copy(out, m)
	}
	return out
}

// filesLike returns the files whose names end in ext.
func filesLike(fs *disktest.FS, ext string) map[string][]byte {
	files := fs.Files()
	maps.DeleteFunc(files, func(path string, _ []byte) bool { return filepath.Ext(path) != ext })
	return files
}
