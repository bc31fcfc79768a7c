package disk_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

// story writes seeded records around and during two snapshots, and remembers
// every state that the map went through.
type story struct {
	rng    *rand.Rand
	states []map[string]string
	acked  atomic.Int64 // the newest state that was acknowledged
}

func (s *story) write(n *node) {
	rec := fmt.Sprint("k", s.rng.IntN(5))
	if s.rng.IntN(4) > 0 {
		rec += fmt.Sprint("=", len(s.states), strings.Repeat("v", s.rng.IntN(700)))
	}
	seq := n.add(rec)
	s.states = append(s.states, maps.Clone(n.data))
	if s.rng.IntN(2) == 0 && n.wait(seq) == nil {
		s.acked.Store(int64(len(s.states) - 1))
	}
}

func (s *story) play(n *node) {
	s.states = append(s.states, maps.Clone(n.data))
	for range 2 {
		for range 4 {
			s.write(n)
		}
		began := len(s.states) - 1
		if n.snapshot(func() { s.write(n) }) == nil {
			s.acked.Store(max(s.acked.Load(), int64(began)))
		}
	}
	s.write(n)
}

// image is the disk after a crash, and what had been acknowledged by then.
type image struct {
	fs    *disktest.FS
	acked int64
	step  string
}

// check requires that an image holds a state no older than the acknowledged
// one, that leftovers go, and that it takes a write which outlives a power cut.
func (s *story) check(t *testing.T, im image) {
	n := start(t, im.fs, disk.SyncAlways)
	require.NoError(t, n.report.Damage, im.step)
	require.True(t, slices.ContainsFunc(s.states[im.acked:], func(state map[string]string) bool {
		return maps.Equal(state, n.data)
	}), im.step)
	list := strings.Join(names(im.fs), " ")
	require.NotContains(t, list, ".tmp")
	require.LessOrEqual(t, strings.Count(list, ".snap"), 1)

	n.save(t, "next=1")
	require.True(t, maps.Equal(n.data, restart(t, im.fs.PowerCut(nil)).data), im.step)
	require.NoError(t, n.Close())
}

// crashEverywhere plays a story and checks a kill and a power cut before each
// operation from step from on. The operations that fails picks return an error.
func crashEverywhere(t *testing.T, seed uint64, from int, fails func(step int) bool) (steps int) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		s := &story{rng: rand.New(rand.NewPCG(seed, 1))}
		luck := rand.New(rand.NewPCG(seed, 2))
		n := start(t, fs, disk.Sync(seed%3))
		var mu sync.Mutex
		var images []image
		fs.SetHook(func(op disktest.Op, path string) error {
			mu.Lock()
			defer mu.Unlock()
			acked, step := s.acked.Load(), fmt.Sprintf("seed %d, from %d, step %d: %s %s", seed, from, steps, op, path)
			if steps >= from && (from == 0 || luck.IntN(5) == 0) {
				images = append(images, image{fs.Kill(), acked, step}, image{fs.PowerCut(luck), acked, step})
			}
			if steps++; fails(steps - 1) {
				return syscall.EIO
			}
			return nil
		})
		s.play(n)
		synctest.Wait()
		fs.SetHook(nil)
		images = append(images, image{fs.Kill(), s.acked.Load(), "the end"})

		require.NoError(t, n.snapshot(nil))
		require.NoError(t, n.Close())
		require.Len(t, names(fs), 2)
		require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)
		for _, im := range images {
			s.check(t, im)
		}
	})
	return steps
}

func TestACrashAtAnyStepKeepsWhatWasAcknowledged(t *testing.T) {
	for seed := range uint64(6) {
		crashEverywhere(t, seed, 0, func(int) bool { return false })
	}
}

func TestAnErrorAtAnyStepLeavesAConsistentState(t *testing.T) {
	for at, steps := 1, 2; at < steps; at++ {
		steps = crashEverywhere(t, 1, at, func(step int) bool { return step == at })
	}
}

func TestScatteredErrorsLeaveAConsistentState(t *testing.T) {
	for seed := range uint64(90) {
		rng := rand.New(rand.NewPCG(seed, 3))
		crashEverywhere(t, seed, 1, func(int) bool { return rng.IntN(12) == 0 })
	}
}

func TestACrashDuringRecoveryLosesNothing(t *testing.T) {
	fs := disktest.New()
	n := start(t, fs, disk.SyncAlways)
	n.save(t, "a=1", "b=2", "a")
	capture := func(fs *disktest.FS, images *[]*disktest.FS, crash func() *disktest.FS) {
		var mu sync.Mutex
		fs.SetHook(func(disktest.Op, string) error {
			mu.Lock()
			defer mu.Unlock()
			*images = append(*images, crash())
			return nil
		})
	}
	var first, second []*disktest.FS
	capture(fs, &first, fs.Kill)
	require.NoError(t, n.snapshot(nil))
	require.NoError(t, n.Close())
	rng := rand.New(rand.NewPCG(1, 1))
	for _, fs := range first {
		capture(fs, &second, func() *disktest.FS { return fs.PowerCut(rng) })
		restart(t, fs)
	}
	for _, fs := range second {
		require.Equal(t, n.data, restart(t, fs).data)
	}
}
