package disk_test

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

// serve takes the snapshots that the Dir asks for during d, and counts them.
func (n *node) serve(d time.Duration) (tries int) {
	for end := time.After(d); ; tries++ {
		select {
		case <-n.Wanted():
			_ = n.snapshot(nil)
		case <-end:
			return tries
		}
	}
}

// fill overwrites one key until the volume is full.
func (n *node) fill(t *testing.T) (acked string) {
	for i := 0; ; i++ {
		value := fmt.Sprint(i, strings.Repeat("v", 1000))
		if err := n.wait(n.add("k=" + value)); err != nil {
			require.ErrorIs(t, err, syscall.ENOSPC)
			require.ErrorContains(t, err, "free space")
			return acked
		}
		acked = value
	}
}

func TestSavingResumesWhenAFullVolumeIsFreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		n.save(t, "a=1", "b=2")
		require.NoError(t, n.snapshot(nil))
		n.SetLive(1 << 20)
		fs.SetCapacity(50_000)
		acked := n.fill(t)
		require.ErrorIs(t, n.wait(n.add("a")), syscall.ENOSPC)
		require.ErrorIs(t, n.snapshot(nil), syscall.ENOSPC)

		tries := n.serve(time.Minute)
		require.True(t, tries > 5 && tries < 25, "%d tries", tries)
		stats := n.Stats()
		require.True(t, stats.Failing)
		require.EqualValues(t, tries+2, stats.Errors)
		require.Equal(t, []string{log2, snap2}, names(fs))
		old := restart(t, fs.PowerCut(nil)).data
		require.Equal(t, map[string]string{"a": "1", "b": "2", "k": acked}, old)

		fs.SetCapacity(-1)
		require.Equal(t, 1, n.serve(5*time.Second))
		require.NoError(t, n.Err())
		n.save(t, "c=3")
		synctest.Wait()
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
		stats = n.Stats()
		require.False(t, stats.Failing)
		require.Equal(t, fs.Used(), stats.LogBytes+stats.SnapshotBytes)
	})
}

func TestALogThatFillsTheVolumeIsGivenUpAsALastResort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		n.save(t, "a=1")
		require.NoError(t, n.snapshot(nil))
		n.save(t, "a")
		n.SetLive(2000)
		fs.SetCapacity(50_000)
		acked := n.fill(t)
		n.serve(25 * time.Second)
		require.Equal(t, acked, restart(t, fs.Kill()).data["k"])

		var between *disktest.FS
		fs.SetHook(func(op disktest.Op, _ string) error {
			if op == disktest.Rename {
				between = fs.Kill()
			}
			return nil
		})
		n.serve(15 * time.Second)
		require.NoError(t, n.Err())
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
		require.Contains(t, names(between), snap2)
		require.Error(t, start(t, between, disk.SyncNever).report.Damage, "a deleted key must not return")
	})
}

func TestAFullVolumeAtStartIsAFailureThatMends(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := with(nil, log2+".damaged", make([]byte, 5000))
		fs.SetCapacity(5000)
		n := start(t, fs, disk.SyncAlways)
		require.ErrorIs(t, n.wait(n.add("a=1")), syscall.ENOSPC)
		n.serve(time.Second)
		require.NoError(t, n.Err())
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
	})
}

func TestFailedSnapshotsNeitherStopTheLogNorPileUpFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		fs.SetHook(failOn(disktest.Sync, ".tmp", syscall.ENOSPC))
		for i := range 20 {
			n.save(t, fmt.Sprint(i, "=v"))
			require.ErrorIs(t, n.snapshot(nil), syscall.ENOSPC)
		}
		require.Equal(t, []string{log1, log2}, names(fs))
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
		require.EqualValues(t, 20, n.Stats().Errors)
	})
}

func TestASnapshotIsWantedWhenTheFilesOutgrowTheData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncNever)
		value := strings.Repeat("v", 700<<10)
		n.save(t, "a="+value)
		require.False(t, n.wantsSnapshot(), "under the minimum")
		n.SetLive(1500 << 10)
		n.save(t, "b="+value)
		require.False(t, n.wantsSnapshot(), "under the live data")
		n.save(t, "b="+value)
		require.Equal(t, 1, n.serve(time.Minute))

		tries := 0
		for range 100 {
			n.SetLive(100) // a wrong estimate
			tries += n.serve(time.Second)
		}
		require.Less(t, tries, 10)

		n.save(t, "a", "b")
		time.Sleep(10 * time.Minute)
		n.SetLive(0)
		require.Equal(t, 1, n.serve(time.Minute))
		require.Less(t, fs.Used(), int64(1000))
	})
}

func TestAStalledSnapshotHoldsUpOnlyOtherSnapshots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		resume := stall(fs, disktest.Sync, ".tmp")
		defer resume()
		done := make(chan error, 1)
		go func() { done <- n.snapshot(nil) }()
		synctest.Wait()
		n.save(t, "a=1")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, n.Snapshot(ctx, nil), context.DeadlineExceeded)
		resume()
		require.NoError(t, <-done)
		require.EqualValues(t, 1, n.Stats().Snapshots)
	})
}

func TestCancelAndCloseEndAWalk(t *testing.T) {
	for _, want := range []error{context.Canceled, disk.ErrClosed} {
		synctest.Test(t, func(t *testing.T) {
			fs := disktest.New()
			n := start(t, fs, disk.SyncNever)
			n.add("a=1")
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			end := map[error]func(){context.Canceled: cancel, disk.ErrClosed: func() { assert.NoError(t, n.Close()) }}
			time.AfterFunc(time.Second, end[want])
			require.ErrorIs(t, n.Snapshot(ctx, func(emit func([]byte) error) error {
				for emit(make([]byte, 10_000)) == nil {
					time.Sleep(100 * time.Millisecond)
				}
				return nil // emit's error counts even so
			}), want)
			require.NoError(t, n.Close())
			require.Zero(t, n.Stats().Errors)
			require.Equal(t, []string{log1, log2}, names(fs))
			require.Equal(t, []string{"a=1"}, restart(t, fs).replayed)
		})
	}
}
