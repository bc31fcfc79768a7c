package persistence_test

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func onlyFile(t *testing.T, fs *disktest.FS, ext string) (path string, data []byte) {
	t.Helper()
	files := filesLike(fs, ext)
	paths := slices.Collect(maps.Keys(files))
	require.Len(t, paths, 1)
	return paths[0], files[paths[0]]
}

// moment is the cache as it was when its log had a certain size.
type moment struct {
	logSize int
	content map[string]string
}

// writeHistory leaves a snapshot and a log of sets and deletes on machine 0.
func writeHistory(f *fleet) (history []moment) {
	f.start(0)
	now := f.set(0, items("k", 10, "first"))
	f.snapshot(0)
	for i := 0; ; i++ {
		_, log := onlyFile(f.t, f.disks[0], ".log")
		history = append(history, moment{len(log), maps.Clone(now)})
		switch key := fmt.Sprint("k", i); {
		case i == 8:
			f.stop(killed, 0)
			return history
		case i%2 == 0:
			maps.Copy(now, f.set(0, map[string]string{key: "second"}))
		default:
			require.NoError(f.t, f.values(0).Delete(f.t.Context(), key))
			delete(now, key)
		}
	}
}

func TestATornTailIsDroppedAndEarlierWritesSurvive(t *testing.T) {
	rig.Bulky(t)
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		history := writeHistory(f)
		whole := f.disks[0]
		path, log := onlyFile(t, whole, ".log")
		pads := [][]byte{nil, make([]byte, 700), bytes.Repeat([]byte("junk\xff"), 90)}
		for i, end := 0, len(log); end >= history[0].logSize; i, end = i+1, end-17 {
			f.disks[0] = whole.Kill()
			f.disks[0].Put(path, slices.Concat(log[:end], pads[i%len(pads)]))
			f.start(0)
			require.False(t, f.disk(0).Damaged, "cut at %d", end)

			// The cut may spare the next record, and take only the mark after it.
			var allowed []map[string]string
			for k, m := range history {
				if m.logSize <= end {
					allowed = []map[string]string{m.content, history[min(k+1, len(history)-1)].content}
				}
			}
			got := f.content(0)
			require.Contains(t, allowed, got, "cut at %d", end)

			if i%4 == 0 { // the log goes on from the cut
				want := union(got, f.set(0, items("later", 1, "v")))
				f.stop(unplugged, 0)
				f.start(0)
				requireSame(t, want, f.content(0))
			}
			f.stop(killed, 0)
		}
	})
}

func TestOtherDamageIsReportedAndYieldsNoValue(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		writeHistory(f)
		whole := f.disks[0]
		try := func(path string, data []byte) {
			f.disks[0] = whole.Kill()
			f.disks[0].Put(path, data)
			f.start(0)
			require.True(t, f.disk(0).Damaged)
			require.Contains(t, f.log.Take(), filepath.Base(path))
			require.Empty(t, f.content(0))
			require.Len(t, filesLike(f.disks[0], ".damaged"), 2)
			f.stop(killed, 0)
		}
		for _, ext := range []string{".log", ".snap"} {
			path, data := onlyFile(t, whole, ext)
			for tenth := range 9 {
				flipped := slices.Clone(data)
				flipped[len(data)*tenth/10] ^= 0x10
				try(path, flipped)
			}
		}
		path, snapshot := onlyFile(t, whole, ".snap")
		for _, end := range []int{0, 50, len(snapshot) / 2, len(snapshot) - 1} {
			try(path, snapshot[:end])
		}

		f.start(0)
		want := f.set(0, items("later", 10, "v"))
		f.stop(unplugged, 0)
		f.start(0)
		require.False(t, f.disk(0).Damaged)
		requireSame(t, want, f.content(0))
	})
}

func TestPeersRefillANodeWhoseDiskIsDamaged(t *testing.T) {
	withFleet(t, 2, func(t *testing.T, f *fleet) {
		f.boot(0, 1)
		want := f.set(0, items("k", 500, "v"))
		f.snapshot(0)
		f.stop(killed, 0, 1)
		path, data := onlyFile(t, f.disks[0], ".snap")
		data[len(data)/2] ^= 1
		f.disks[0].Put(path, data)
		f.start(0, 1)
		f.Settle()
		require.True(t, f.disk(0).Damaged)
		f.stop(killed, 0, 1)
		f.start(0)
		requireSame(t, want, f.content(0))
	})
}
