package disk_test

import (
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	dir = "data"

	headerSize  = 96
	frameHead   = 12
	controlSize = 20
)

var (
	log1  = filepath.Join(dir, "shoal-000000000001.log")
	log2  = filepath.Join(dir, "shoal-000000000002.log")
	snap2 = filepath.Join(dir, "shoal-000000000002.snap")
)

// node is a map kept in a Dir, in the way that the cache keeps its entries. A
// record is "key=value", or "key" for a delete.
type node struct {
	*disk.Dir
	clock    clock.Clock
	report   disk.Report
	replayed []string

	mu   sync.Mutex
	data map[string]string
}

func start(t testing.TB, fs disk.FS, policy disk.Sync) *node {
	t.Helper()
	return startAt(t, dir, disk.Options{FS: fs, Sync: policy})
}

func startAt(t testing.TB, path string, o disk.Options) *node {
	t.Helper()
	n := &node{clock: clock.New(), data: map[string]string{}}
	o.Clock = n.clock
	var err error
	n.Dir, err = disk.Open(path, o)
	require.NoError(t, err)
	t.Cleanup(func() { _ = n.Close() })
	n.report, err = n.Replay(context.Background(), func(rec []byte) error {
		n.replayed = append(n.replayed, string(rec))
		apply(n.data, string(rec))
		return nil
	})
	require.NoError(t, err)
	require.Len(t, n.replayed, n.report.Records)
	if n.report.Damage != nil {
		clear(n.data)
	}
	return n
}

// restart returns what fs holds, which must not be damaged.
func restart(t testing.TB, fs disk.FS) *node {
	t.Helper()
	n := start(t, fs, disk.SyncNever)
	require.NoError(t, n.report.Damage)
	require.NoError(t, n.Close())
	return n
}

func apply(data map[string]string, rec string) {
	if key, value, ok := strings.Cut(rec, "="); ok {
		data[key] = value
	} else {
		delete(data, key)
	}
}

func (n *node) add(rec string) disk.Seq {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply(n.data, rec)
	cut := min(len(rec), 3)
	return n.Append([]byte(rec[:cut]), rec[cut:])
}

func (n *node) wait(s disk.Seq) error { return n.Wait(context.Background(), clock.Never, s) }

func (n *node) save(t testing.TB, recs ...string) {
	t.Helper()
	for _, rec := range recs {
		require.NoError(t, n.wait(n.add(rec)))
	}
}

// snapshot walks the map fuzzily, calling between, if given, before each key.
func (n *node) snapshot(between func()) error {
	return n.Snapshot(context.Background(), func(emit func([]byte) error) error {
		n.mu.Lock()
		keys := slices.Sorted(maps.Keys(n.data))
		n.mu.Unlock()
		for _, key := range keys {
			if between != nil {
				between()
			}
			n.mu.Lock()
			value, ok := n.data[key]
			n.mu.Unlock()
			if !ok {
				continue
			}
			if err := emit([]byte(key + "=" + value)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (n *node) wantsSnapshot() bool {
	select {
	case <-n.Wanted():
		return true
	default:
		return false
	}
}

// with returns a file system of files, but with data at path; nil leaves it out.
func with(files map[string][]byte, path string, data []byte) *disktest.FS {
	fs := disktest.New()
	for p, b := range files {
		if p != path {
			fs.Put(p, b)
		}
	}
	if data != nil {
		fs.Put(path, data)
	}
	return fs
}

// names lists the files but for the lock.
func names(fs *disktest.FS) []string {
	files := fs.Files()
	delete(files, filepath.Join(dir, "shoal.lock"))
	return slices.Sorted(maps.Keys(files))
}

// failOn fails one kind of operation on the paths that end in suffix.
func failOn(op disktest.Op, suffix string, err error) disktest.Hook {
	return func(o disktest.Op, path string) error {
		if o == op && strings.HasSuffix(path, suffix) {
			return err
		}
		return nil
	}
}

// stall blocks one kind of operation until the result is called.
func stall(fs *disktest.FS, op disktest.Op, suffix string) (resume func()) {
	gate := make(chan struct{})
	fs.SetHook(func(o disktest.Op, path string) error {
		if o == op && strings.HasSuffix(path, suffix) {
			<-gate
		}
		return nil
	})
	return sync.OnceFunc(func() { close(gate) })
}
