package disk_test

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

// startVersioned opens a directory in which records that start with N are of version 2.
func startVersioned(t *testing.T, fs *disktest.FS) *node {
	d, err := disk.Open(dir, disk.Options{FS: fs})
	require.NoError(t, err)
	t.Cleanup(func() { _ = d.Close() })
	d.SetVersions(func(first byte) byte {
		if first == 'N' {
			return 2
		}
		return 1
	})
	n := &node{Dir: d, data: map[string]string{}}
	_, err = d.Replay(t.Context(), func(rec []byte) error {
		apply(n.data, string(rec))
		return nil
	})
	require.NoError(t, err)
	return n
}

func versions(fs *disktest.FS) (all []byte) {
	for _, name := range names(fs) {
		all = append(all, fs.Files()[name][0])
	}
	return all
}

func TestAFileHasTheOldestVersionThatHoldsItsRecords(t *testing.T) {
	fs := disktest.New()
	n := startVersioned(t, fs)
	n.save(t, "a=1")
	require.Equal(t, []byte{1}, versions(fs))
	require.NoError(t, n.Close())

	n = startVersioned(t, fs)
	n.save(t, "New=1", "b=2")
	require.Equal(t, []byte{2}, versions(fs))
	require.Equal(t, n.data, restart(t, fs.PowerCut(nil)).data)

	require.NoError(t, n.snapshot(nil))
	require.Equal(t, []byte{1, 2}, versions(fs), "the log, then the snapshot")
	n.save(t, "New")
	require.NoError(t, n.snapshot(nil))
	require.Equal(t, []byte{1, 1}, versions(fs))
}

func TestNoPowerCutLeavesANewRecordUnderAnOldHeader(t *testing.T) {
	fs, luck := disktest.New(), rand.New(rand.NewPCG(1, 2))
	n := startVersioned(t, fs)
	n.save(t, "a=1")
	var mu sync.Mutex
	var images []*disktest.FS
	fs.SetHook(func(disktest.Op, string) error {
		mu.Lock()
		defer mu.Unlock()
		for range 20 {
			images = append(images, fs.PowerCut(luck))
		}
		return nil
	})
	n.save(t, "New=1")
	require.NoError(t, n.Close())

	withRecord := 0
	for _, image := range images {
		if log := image.Files()[log1]; bytes.Contains(log, []byte("New=")) {
			require.EqualValues(t, 2, log[0])
			withRecord++
		}
		require.Equal(t, "1", restart(t, image).data["a"])
	}
	require.Positive(t, withRecord)
}
