package disk_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

func TestRecordsOfEverySizeComeBackInOrder(t *testing.T) {
	path := t.TempDir()
	var want []string
	for _, size := range []int{0, 1, 140, 64 << 10, 64<<10 + 1, 128<<10 - 32, 128<<10 - 31, 256<<10 - 12, 256 << 10, 1 << 20, 5} {
		want = append(want, strings.Repeat(string(rune('a'+len(want))), size))
	}
	n := startAt(t, path, disk.Options{})
	require.NoError(t, n.Snapshot(t.Context(), func(emit func([]byte) error) error {
		for _, rec := range want {
			require.NoError(t, emit([]byte(rec)))
		}
		return nil
	}))
	for _, rec := range want {
		head := []byte(rec)
		n.Append(head, "")
		clear(head)
	}
	for _, rec := range want {
		n.Append(nil, rec)
	}
	require.EqualValues(t, 2*len(want), n.Last())
	require.NoError(t, n.Close())

	n = startAt(t, path, disk.Options{})
	require.Equal(t, disk.Report{Records: 3 * len(want)}, n.report)
	require.True(t, slices.Equal(slices.Repeat(want, 3), n.replayed))
}

func TestEachSettingSyncsWhenItSays(t *testing.T) {
	for policy, want := range map[disk.Sync][2]int{
		disk.SyncAlways: {1, 1}, disk.SyncEverySecond: {0, 1}, disk.SyncNever: {0, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			fs := disktest.New()
			n := start(t, fs, policy)
			n.add("a=1")
			time.Sleep(time.Millisecond)
			synctest.Wait()
			require.Len(t, restart(t, fs.Kill()).replayed, 1)
			require.Len(t, restart(t, fs.PowerCut(nil)).replayed, want[0])
			time.Sleep(999 * time.Millisecond)
			synctest.Wait()
			require.Len(t, restart(t, fs.PowerCut(nil)).replayed, want[1])

			n.save(t, "b=2")
			require.Len(t, restart(t, fs.PowerCut(nil)).replayed, 2)
			n.add("c=3")
			require.NoError(t, n.Close())
			require.Len(t, restart(t, fs.PowerCut(nil)).replayed, 3)
		})
	}
}

func TestAnIdleDirDoesNoIO(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncEverySecond)
		n.add("a=1")
		time.Sleep(2 * time.Second)
		var ops atomic.Int32
		fs.SetHook(func(disktest.Op, string) error { ops.Add(1); return nil })
		time.Sleep(100 * 365 * 24 * time.Hour) // would never end with a ticker running
		require.Zero(t, ops.Load())
	})
}

func TestWaitersShareASync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		resume := stall(fs, disktest.Sync, ".log")
		var wg sync.WaitGroup
		for i := range 64 {
			wg.Go(func() { assert.NoError(t, n.wait(n.add(fmt.Sprint(i, "=v")))) })
		}
		synctest.Wait()
		resume()
		wg.Wait()
		require.LessOrEqual(t, n.Stats().Syncs, uint64(2))
		require.Len(t, restart(t, fs.PowerCut(nil)).data, 64)
	})
}

func TestWaitObeysItsDeadlineAndContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncAlways)
		defer stall(fs, disktest.Sync, ".log")()
		s := n.add("a=1")
		require.ErrorIs(t, n.Wait(t.Context(), n.clock.Now().Add(time.Second), s), os.ErrDeadlineExceeded)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, n.Wait(ctx, clock.Never, s), context.DeadlineExceeded)
	})
}

func TestAfterRunsOnceAndNeverInsideTheCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncNever)
		after := func(s disk.Seq) error {
			var mu sync.Mutex
			var got []error
			mu.Lock()
			n.After(s, func(err error) {
				mu.Lock()
				defer mu.Unlock()
				n.Stats() // the Dir's own lock is free
				got = append(got, err)
			})
			mu.Unlock()
			synctest.Wait()
			require.Len(t, got, 1)
			return got[0]
		}
		s := n.add("a=1")
		require.NoError(t, after(s))
		require.Len(t, restart(t, fs.PowerCut(nil)).data, 1)
		require.NoError(t, after(s))

		fs.SetHook(failOn(disktest.Sync, ".log", syscall.EIO))
		require.ErrorIs(t, after(n.add("b=2")), syscall.EIO)
		require.ErrorIs(t, after(n.add("c=3")), syscall.EIO)
		fs.SetHook(nil)
		require.NoError(t, n.snapshot(nil))
		require.NoError(t, n.Close())
		require.ErrorIs(t, after(n.add("d=4")), disk.ErrClosed)
	})
}

func TestThrottleHoldsWritersBackWhileTheDiskStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncNever)
		resume := stall(fs, disktest.Write, ".log")
		defer resume()
		value := strings.Repeat("v", 1<<20)
		var err error
		for err == nil {
			require.Less(t, n.Append(nil, value), disk.Seq(10))
			err = n.Throttle(t.Context(), n.clock.Now().Add(time.Second))
		}
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		time.AfterFunc(time.Second, resume)
		require.NoError(t, n.Throttle(t.Context(), clock.Never))
		require.NoError(t, n.wait(n.Last()))
	})
}

func TestPastTheHardBoundTheLogFailsAndKeepsAPrefix(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncNever)
		resume := stall(fs, disktest.Write, ".log")
		defer resume()
		n.add("a=1")
		time.Sleep(time.Second)
		value := strings.Repeat("v", 1<<20)
		for n.Err() == nil {
			require.Less(t, n.Append(nil, value), disk.Seq(1100))
		}
		require.ErrorContains(t, n.wait(n.add("b=2")), "cannot keep up")
		require.NoError(t, n.Throttle(t.Context(), clock.Never))
		resume()
		time.Sleep(time.Second)
		require.Equal(t, []string{"a=1"}, restart(t, fs.Kill()).replayed)

		require.True(t, n.wantsSnapshot())
		require.NoError(t, n.snapshot(nil))
		require.NoError(t, n.Err())
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
	})
}

func TestCloseAmidWritersKeepsEveryAcknowledgedRecord(t *testing.T) {
	for range 50 {
		synctest.Test(t, func(t *testing.T) {
			fs := disktest.New()
			n := start(t, fs, disk.SyncAlways)
			var wg sync.WaitGroup
			var acked [8]int
			for w := range acked {
				wg.Go(func() {
					for range 30 {
						if err := n.wait(n.add(fmt.Sprintf("%d/%d=v", w, acked[w]))); err != nil {
							assert.ErrorIs(t, err, disk.ErrClosed)
							return
						}
						if acked[w]++; acked[w] == 10 {
							wg.Go(func() { assert.NoError(t, n.Close()) })
						}
					}
				})
			}
			wg.Go(func() {
				var err error
				for i := 0; i < 3 && err == nil; i++ {
					err = n.snapshot(nil)
				}
				if err != nil {
					assert.ErrorIs(t, err, disk.ErrClosed)
				}
			})
			wg.Wait()
			got := restart(t, fs.PowerCut(nil)).data
			for w, count := range acked {
				for i := range count {
					require.Equal(t, "v", got[fmt.Sprintf("%d/%d", w, i)])
				}
			}
		})
	}
}

func TestAppendDoesNotAllocate(t *testing.T) {
	n := startAt(t, t.TempDir(), disk.Options{Sync: disk.SyncNever})
	require.Zero(t, testing.AllocsPerRun(1000, func() {
		var head [40]byte
		_ = n.Throttle(context.Background(), clock.Never)
		n.Append(head[:], "value")
	}))
}
