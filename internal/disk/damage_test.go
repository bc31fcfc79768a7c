package disk_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
)

// sampleLog returns a log as a kill leaves it, its records, and where each ends.
// One value holds a copy of the log's own earlier frames.
func sampleLog(t testing.TB) (log []byte, recs []string, ends []int) {
	fs := disktest.New()
	n := start(t, fs, disk.SyncAlways)
	for _, rec := range []string{"alpha=1", "bravo=22", "copy=", "zeros=\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00!", "alpha"} {
		if rec == "copy=" {
			rec += string(fs.Files()[log1][headerSize:]) + "!"
		}
		n.save(t, rec)
		recs = append(recs, rec)
		ends = append(ends, bytes.LastIndex(fs.Files()[log1], []byte(rec))+len(rec))
	}
	require.NoError(t, n.Close())
	return fs.Files()[log1][:ends[len(ends)-1]+controlSize], recs, ends
}

// sampleChain returns a snapshot that was taken under writes, and two logs.
func sampleChain(t testing.TB) (files map[string][]byte, data map[string]string) {
	fs := disktest.New()
	n := start(t, fs, disk.SyncAlways)
	n.save(t, "a=1", "b=1", "c=1")
	i := 1
	require.NoError(t, n.snapshot(func() { i++; n.save(t, fmt.Sprint("c=", i)) }))
	n.save(t, "a")
	fs.SetHook(failOn(disktest.Sync, ".tmp", syscall.EIO))
	require.Error(t, n.snapshot(nil))
	n.save(t, "d=1", "b")
	require.NoError(t, n.Close())
	require.Len(t, names(fs), 3)
	return with(fs.Files(), dir+"/shoal.lock", nil).Files(), n.data
}

func junk(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func TestATornTailIsDroppedAtEveryOffset(t *testing.T) {
	log, recs, ends := sampleLog(t)
	rng := rand.New(rand.NewPCG(1, 2))
	for cut := range len(log) + 1 {
		pads := [][]byte{nil, make([]byte, 700), junk(rng, 300)}
		if cut < headerSize {
			pads = pads[:1]
		}
		for _, pad := range pads {
			torn := append(bytes.Clone(log[:cut]), pad...)
			want := []string{}
			for i, end := range ends {
				if bytes.HasPrefix(torn, log[:end]) {
					want = recs[:i+1]
				}
			}
			fs := with(nil, log1, torn)
			n := start(t, fs, disk.SyncAlways)
			require.NoError(t, n.report.Damage, "cut at %d", cut)
			require.True(t, slices.Equal(want, n.replayed), "cut at %d", cut)
			require.GreaterOrEqual(t, n.report.TornBytes, int64(len(pad)-controlSize))

			n.save(t, "next=1")
			require.NoError(t, n.Close())
			n = restart(t, fs)
			require.Equal(t, append(slices.Clone(want), "next=1"), n.replayed)
			require.Zero(t, n.report.TornBytes)
		}
	}
}

func TestAFlippedByteInAnyRecordIsDamage(t *testing.T) {
	log, recs, ends := sampleLog(t)
	for at := range log {
		for _, mask := range []byte{0x01, 0xff} {
			bad := bytes.Clone(log)
			bad[at] ^= mask
			n := start(t, with(nil, log1, bad), disk.SyncNever)
			if at < ends[len(ends)-1] {
				require.ErrorContains(t, n.report.Damage, log1, "byte %d", at)
			} else { // only the closing mark is hit
				require.NoError(t, n.report.Damage)
				require.Equal(t, recs, n.replayed)
			}
			require.NoError(t, n.Close())
		}
	}
}

func TestNoFlipOrCutOfAnOlderFileYieldsAnotherState(t *testing.T) {
	files, want := sampleChain(t)
	require.Equal(t, want, restart(t, with(files, "", nil)).data)
	for path, good := range files {
		for at := range good {
			bad := bytes.Clone(good)
			bad[at] ^= 0x40
			n := start(t, with(files, path, bad), disk.SyncNever)
			if n.report.Damage == nil {
				require.Equal(t, want, n.data, "%s flipped at %d", path, at)
			}
			require.NoError(t, n.Close())

			if path == snap2 || path == log2 {
				n = start(t, with(files, path, good[:at]), disk.SyncNever)
				require.ErrorContains(t, n.report.Damage, path, "cut at %d", at)
				require.NoError(t, n.Close())
			}
		}
		require.Error(t, start(t, with(files, path, nil), disk.SyncNever).report.Damage, "%s missing", path)
		require.Equal(t, want, restart(t, with(files, path, append(bytes.Clone(good), "junk, junk, junk"...))).data)
	}
}

func TestALogCutBelowWhatItsSnapshotSawIsDamage(t *testing.T) {
	fs := disktest.New()
	n := start(t, fs, disk.SyncNever)
	n.add("a=0")
	require.NoError(t, n.snapshot(func() { n.add("a=1"); n.add("a=2") }))
	require.NoError(t, n.Close())
	files := fs.Files()
	end := bytes.Index(files[log2], []byte("a=2")) + 3
	require.Error(t, start(t, with(files, log2, files[log2][:end-1]), disk.SyncNever).report.Damage)
	require.Equal(t, n.data, restart(t, with(files, log2, files[log2][:end])).data)
}

func TestAHoleIsTornOnlyIfItWasNeverSynced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := disktest.New()
		n := start(t, fs, disk.SyncNever)
		n.save(t, "a=1")
		n.add("b=" + strings.Repeat("v", 600<<10))
		n.add("c=3")
		holed := func() *disktest.FS {
			time.Sleep(time.Second)
			log := fs.Files()[log1]
			clear(log[1024:1536])
			return with(nil, log1, log)
		}
		require.Equal(t, []string{"a=1"}, restart(t, holed()).replayed)
		require.NoError(t, n.wait(n.Last()))
		require.ErrorContains(t, start(t, holed(), disk.SyncNever).report.Damage, "good ones after it")
	})
}

func TestDamagedFilesAreSetAsideOneSetAtATime(t *testing.T) {
	files, _ := sampleChain(t)
	fs := with(files, snap2, files[snap2][:100])
	n := start(t, fs, disk.SyncAlways)
	require.ErrorContains(t, n.report.Damage, "offset 96")
	require.True(t, n.Stats().Damaged)
	require.Equal(t, files[log2], fs.Files()[log2+".damaged"])
	n.save(t, "x=1")
	require.NoError(t, n.Close())
	require.Equal(t, []string{"x=1"}, restart(t, fs).replayed)

	d, err := disk.Open(dir, disk.Options{FS: fs})
	require.NoError(t, err)
	refused := errors.New("unknown record")
	report, err := d.Replay(t.Context(), func([]byte) error { return refused })
	require.NoError(t, err)
	require.ErrorIs(t, report.Damage, refused)
	require.NoError(t, d.Close())
	require.Equal(t, []string{log1, log1 + ".damaged"}, names(fs))
}

func TestAKillWhileSettingAsideRevivesNothing(t *testing.T) {
	files, _ := sampleChain(t)
	fs := with(files, dir+"/shoal-000000000003.log", bytes.Repeat([]byte("x"), 200))
	var images []*disktest.FS
	fs.SetHook(func(disktest.Op, string) error { images = append(images, fs.Kill()); return nil })
	require.NoError(t, start(t, fs, disk.SyncNever).Close())
	for _, image := range images {
		require.Empty(t, start(t, image, disk.SyncNever).data)
	}
}

func TestAnInterruptedReplayLeavesTheFilesAlone(t *testing.T) {
	files, want := sampleChain(t)
	for _, cause := range []error{context.Canceled, syscall.EIO} {
		fs := with(files, "", nil)
		d, err := disk.Open(dir, disk.Options{FS: fs})
		require.NoError(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		_, err = d.Replay(ctx, func([]byte) error {
			if errors.Is(cause, context.Canceled) {
				cancel()
			}
			fs.SetHook(failOn(disktest.Read, ".log", syscall.EIO))
			return ctx.Err()
		})
		cancel()
		require.ErrorIs(t, err, cause)
		require.NoError(t, d.Close())
		require.Equal(t, want, restart(t, fs.Kill()).data)
	}
}

// FuzzReplay splices bytes into one file of a good directory. Whatever comes
// back must be reported as damage, or be a prefix of what was written.
func FuzzReplay(f *testing.F) {
	files, _ := sampleChain(f)
	paths := names(with(files, "", nil))
	all := restart(f, with(files, "", nil)).replayed
	for i := range paths {
		f.Add(uint8(i), uint16(0), uint16(1), []byte{2})
		f.Add(uint8(i), uint16(headerSize), uint16(frameHead), []byte("\xff\xff\xff\x0f"))
		f.Add(uint8(i), uint16(140), uint16(1000), make([]byte, 600))
	}
	f.Fuzz(func(t *testing.T, file uint8, at, drop uint16, insert []byte) {
		path := paths[int(file)%len(paths)]
		good := files[path]
		from := min(int(at), len(good))
		fs := with(files, path, slices.Concat(good[:from], insert, good[min(from+int(drop), len(good)):]))
		d, err := disk.Open(dir, disk.Options{FS: fs})
		if err != nil {
			require.ErrorIs(t, err, disk.ErrNewerFormat)
			return
		}
		require.NoError(t, d.Close())

		n := start(t, fs, disk.SyncNever)
		require.LessOrEqual(t, len(n.replayed), len(all))
		require.True(t, slices.Equal(all[:len(n.replayed)], n.replayed))
		n.save(t, "next=1")
		require.NoError(t, n.Close())
		require.Equal(t, n.data, restart(t, fs).data)
	})
}
