package trace

import (
	"bytes"
	"compress/gzip"
	"math/bits"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// mostHits tries every choice of victim. held is a set of keys, one bit each.
func mostHits(requests []int32, held uint, capacity int) int {
	if len(requests) == 0 {
		return 0
	}
	key, rest := uint(1)<<requests[0], requests[1:]
	if held&key != 0 {
		return 1 + mostHits(rest, held, capacity)
	}
	if held |= key; bits.OnesCount(held) <= capacity {
		return mostHits(rest, held, capacity)
	}
	best := 0
	for left := held; left != 0; left &= left - 1 {
		best = max(best, mostHits(rest, held&^(left&-left), capacity))
	}
	return best
}

func TestBeladyEqualsAnExhaustiveSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		var tr Trace
		for range 12 {
			tr.add(strconv.Itoa(rng.IntN(6)))
		}
		capacity := 1 + rng.IntN(3)
		want := float64(mostHits(tr.Requests, 0, capacity)) / 12
		require.Equal(t, want, tr.Belady(capacity), "%v in %d entries", tr.Requests, capacity)
	}
}

func TestLRUDropsTheLeastRecentKey(t *testing.T) {
	var tr Trace
	for key := range strings.SplitSeq("abacabcb", "") {
		tr.add(key)
	}
	assert.Equal(t, 3.0/8, tr.LRU(2))
	assert.Equal(t, 5.0/8, tr.LRU(3))
}

func TestReadDirTakesPlainAndGzippedTraces(t *testing.T) {
	dir := t.TempDir()
	_, err := ReadDir(dir)
	require.ErrorContains(t, err, "holds no trace")

	text := []byte("70\n8\r\n\n70\n")
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err = w.Write(text)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	for name, data := range map[string][]byte{"a.txt": text, "b.txt.gz": packed.Bytes(), "notes.md": text} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	traces, err := ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, traces, 2)
	for i, name := range []string{"a", "b"} {
		assert.Equal(t, name, traces[i].Name)
		assert.Equal(t, []string{"70", "8"}, traces[i].Keys)
		assert.Equal(t, []int32{0, 1, 0}, traces[i].Requests)
	}
}
