package disk_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
)

// contents describes every file in a real directory.
func contents(t *testing.T, path string) map[string]string {
	entries, err := os.ReadDir(path)
	require.NoError(t, err)
	out := map[string]string{}
	for _, e := range entries {
		info, err := e.Info()
		require.NoError(t, err)
		out[e.Name()] = fmt.Sprint(info.Mode(), info.ModTime(), info.Size())
	}
	return out
}

func requireRefused(t *testing.T, path string, o disk.Options, want error) error {
	t.Helper()
	before := contents(t, path)
	_, err := disk.Open(path, o)
	require.ErrorIs(t, err, want)
	require.ErrorContains(t, err, path)
	require.Equal(t, before, contents(t, path))
	return err
}

func TestASecondOpenerInTheProcessIsRefused(t *testing.T) {
	path := t.TempDir()
	n := startAt(t, path, disk.Options{})
	for range 2 { // a refusal must not release the lock
		require.ErrorContains(t, requireRefused(t, path, disk.Options{}, disk.ErrLocked), "Config.Dir")
	}
	require.NoError(t, n.Close())
	startAt(t, path, disk.Options{})
}

func TestAKilledProcessLeavesItsRecordsAndNoLock(t *testing.T) {
	const env = "SHOAL_DISK_TEST_DIR"
	if path := os.Getenv(env); path != "" {
		n := startAt(t, path, disk.Options{Sync: disk.SyncAlways})
		n.save(t, "a=1", "b=2", "a")
		require.NoError(t, n.snapshot(nil)) // leaves the writer idle
		fmt.Println("ready")
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	path := t.TempDir()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), env+"="+path)
	_, err := child.StdinPipe()
	require.NoError(t, err)
	out, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	line, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	require.Equal(t, "ready\n", line)

	require.Error(t, requireRefused(t, path, disk.Options{}, disk.ErrLocked))
	require.NoError(t, child.Process.Kill())
	require.Error(t, child.Wait())
	require.Equal(t, map[string]string{"b": "2"}, startAt(t, path, disk.Options{}).data)
}

func TestAnotherClustersDirectoryIsRefusedUntouched(t *testing.T) {
	for _, stem := range []string{"", strings.Repeat("x", 80)} {
		path := t.TempDir()
		require.NoError(t, startAt(t, path, disk.Options{Cluster: stem + "orders"}).Close())
		require.NoError(t, os.Remove(filepath.Join(path, "shoal.lock")))
		err := requireRefused(t, path, disk.Options{Cluster: stem + "users"}, disk.ErrOtherCluster)
		require.ErrorContains(t, err, (stem + "orders")[:6])
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	log, _, _ := sampleLog(t)
	log[0] = disk.Version + 1
	binary.LittleEndian.PutUint32(log[92:], crc32.Checksum(log[:92], crc32.MakeTable(crc32.Castagnoli)))
	for name, data := range map[string][]byte{filepath.Base(log1): log, "shoal-index": append(log[:1:1], "shoal"...)} {
		path := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(path, name), data, 0o600))
		require.ErrorContains(t, requireRefused(t, path, disk.Options{}, disk.ErrNewerFormat), fmt.Sprint("version ", disk.Version+1))
	}
}

func TestOnlyTheOwnerCanReadTheFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no file modes")
	}
	root := filepath.Join(t.TempDir(), "new")
	require.NoError(t, startAt(t, filepath.Join(root, "dir"), disk.Options{}).snapshot(nil))
	var modes []string
	require.NoError(t, filepath.Walk(root, func(_ string, info os.FileInfo, err error) error {
		require.NoError(t, err)
		modes = append(modes, info.Mode().Perm().String()[1:])
		return nil
	}))
	require.Equal(t, []string{"rwx------", "rwx------", "rw-------", "rw-------", "rw-------"}, modes)
}

func TestOtherFilesInTheDirectoryAreLeftAlone(t *testing.T) {
	path := t.TempDir()
	for _, name := range []string{"1.log", "shoal-1.log", "shoal-notes.tmp", "app.damaged"} {
		require.NoError(t, os.WriteFile(filepath.Join(path, name), []byte("mine"), 0o600))
	}
	before := contents(t, path)
	require.NoError(t, startAt(t, path, disk.Options{}).snapshot(nil))
	require.Subset(t, contents(t, path), before)
}

// Every later release must open testdata/v1 as it is.
func TestVersion1StillOpens(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.CopyFS(path, os.DirFS("testdata/v1")))
	n := startAt(t, path, disk.Options{})
	require.Equal(t, disk.Report{Records: 9}, n.report)
	require.Equal(t, []string{"a=1", "b=1", "c=4", "c=2", "c=3", "c=4", "a", "d=1", "b"}, n.replayed)
}
