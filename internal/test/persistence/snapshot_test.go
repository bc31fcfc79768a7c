package persistence_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestCallsGoOnWhileASnapshotIsStuck(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.start(0)
		want := f.set(0, items("k", 2000, strings.Repeat("v", 200)))
		f.duringSnapshot(0, func() {
			requireSame(t, want, f.content(0))
			require.NoError(t, f.values(0).DeletePrefix(t.Context(), "k1"))
			maps.DeleteFunc(want, func(key, _ string) bool { return strings.HasPrefix(key, "k1") })
			want = union(want, f.set(0, items("k", 500, "new")))
		})
		f.stop(unplugged, 0)
		f.start(0)
		requireSame(t, want, f.content(0))
	})
}

func TestSnapshotsTakenUnderWritesAndMovesLoseNothing(t *testing.T) {
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		f.boot(0, 1)
		l := newLedger(f.set(0, items("warm", 2000, strings.Repeat("v", 200))))
		f.underWrites(l, []int{0, 1}, func() {
			f.duringSnapshot(0, func() {
				f.duringSnapshot(1, func() {
					f.start(2)
					f.snapshot(2) // of copies that are still arriving
					f.Settle()
				})
			})
		}, func() { f.stop(unplugged, three...) })
		f.start(2, 1, 0)
		l.check(t, f.content(0))
	})
}

func TestTheDirectoryStaysWithinASmallMultipleOfTheData(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		const keys, size = 500, 4 << 10
		f.start(0)
		var want map[string]string
		for round := range 15 {
			want = f.set(0, items("k", keys, strings.Repeat(fmt.Sprint(round%10), size)))
			time.Sleep(300 * time.Millisecond)
			require.Less(t, f.disks[0].Used(), int64(4*keys*size), "round %d", round)
		}
		require.NotZero(t, f.disk(0).Snapshots)
		f.stop(killed, 0)
		f.start(0)
		requireSame(t, want, f.content(0))

		require.NoError(t, f.values(0).DeletePrefix(t.Context(), ""))
		rig.Until(t, "the directory shrinks with the data", func() bool { return f.disks[0].Used() < 1<<20 })
	})
}

func TestAnIdleNodeLeavesItsDiskAlone(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.start(0)
		f.set(0, items("k", 2000, strings.Repeat("v", 1000)))
		time.Sleep(3 * time.Second)
		before := f.disk(0)
		time.Sleep(10 * time.Second)
		require.Equal(t, before, f.disk(0))
	})
}

func TestACrashAtAnyStepOfASnapshotLosesNothing(t *testing.T) {
	rig.Bulky(t)
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.start(0)
		want := f.set(0, items("k", 200, "v"))
		f.snapshot(0)
		// Each round starts from the last one's crash, and crashes a step later.
		for step, finished := 0, false; !finished; step++ {
			want = union(want, f.set(0, items("k", 5, fmt.Sprint("step", step, "/"))))
			var mu sync.Mutex
			var left *disktest.FS
			fs, seen := f.disks[0], 0
			fs.SetHook(func(disktest.Op, string) error {
				mu.Lock()
				defer mu.Unlock()
				if seen++; seen == step/2+1 {
					left = []image{killed, unplugged}[step%2](fs)
				}
				return nil
			})
			f.snapshot(0)
			fs.SetHook(nil)
			f.stop(killed, 0)
			if finished = left == nil; !finished {
				f.disks[0] = left
			}

			f.start(0)
			synctest.Wait() // the node may have begun a snapshot of its own
			require.False(t, f.disk(0).Damaged, "step %d", step)
			require.Empty(t, slices.Collect(maps.Keys(filesLike(f.disks[0], ".tmp"))))
			onlyFile(t, f.disks[0], ".snap")
			requireSame(t, want, f.content(0))
		}
	})
}

func TestAFullDiskIsReportedAndSavingResumesUnaided(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		ctx, fs := t.Context(), f.disks[0]
		f.start(0)
		saved := f.set(0, items("k", 200, "v"))
		f.snapshot(0)
		_, good := onlyFile(t, fs, ".snap")
		fs.SetCapacity(fs.Used() + 20<<10)

		var err error
		var key string
		for i := 0; err == nil; i++ {
			require.Less(t, i, 100, "the disk never filled up")
			key = fmt.Sprint("fill", i)
			value := strings.Repeat("v", 1000)
			if err = f.values(0).Set(ctx, key, value); err == nil {
				saved[key] = value
			}
		}
		require.ErrorIs(t, err, shoal.ErrUnknownOutcome)
		require.ErrorIs(t, f.node(0).Snapshot(ctx), syscall.ENOSPC)
		time.Sleep(time.Second)
		require.ErrorIs(t, f.values(0).Delete(ctx, "k0"), shoal.ErrUnknownOutcome)
		d := f.disk(0)
		require.True(t, d.Failing)
		require.NotZero(t, d.Errors)
		require.Contains(t, d.LastError, "free space")
		require.Contains(t, f.log.Take(), "free space")
		_, kept := onlyFile(t, fs, ".snap")
		require.Equal(t, good, kept)
		whileFull := fs.Kill()

		fs.SetCapacity(-1)
		rig.Until(t, "saving resumes", func() bool { return !f.disk(0).Failing })
		f.set(0, items("later", 10, "v"))
		want := f.content(0)
		require.NotContains(t, want, "k0")
		f.stop(unplugged, 0)
		f.start(0)
		requireSame(t, want, f.content(0))

		f.stop(killed, 0)
		f.disks[0] = whileFull
		f.start(0)
		got := f.content(0)
		delete(got, key) // its outcome was unknown
		requireSame(t, saved, got)
	})
}

func TestAFullDiskFailsNoWriteThatWaitsForNoSync(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.config = func(cfg *shoal.Config) { cfg.Fsync = shoal.FsyncEverySecond }
		f.start(0)
		f.disks[0].SetCapacity(0)
		f.set(0, items("k", 100, "v"))
		rig.Until(t, "the failure is counted", func() bool { return f.disk(0).Failing })
		want := f.set(0, items("k", 200, "new"))
		requireSame(t, want, f.content(0))
		require.ErrorIs(t, f.node(0).Close(), syscall.ENOSPC)
	})
}

func TestSnapshotWithoutADirNamesTheSetting(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.config = func(cfg *shoal.Config) { cfg.Dir = "" }
		f.start(0)
		require.ErrorContains(t, f.node(0).Snapshot(t.Context()), "Config.Dir")
		require.Empty(t, f.disks[0].Files())
	})
}
