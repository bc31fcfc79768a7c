package archive

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

func samples() []Record {
	item := string(AppendItem(nil, tree.Item{Key: "field", Value: "value"}))
	return []Record{
		{Cache: "a", Settings: &proto.Settings{Name: "a", MaxBytes: 1 << 20, MaxEntries: 7}},
		{Cache: "a", Kind: kind.Plain},
		{Cache: "a", Key: "k\x00", Kind: kind.Plain, Value: "v", Tags: store.TagsOf("x", "y"), Deadline: 1 << 41, Grace: time.Minute, LoadTime: 5},
		{Cache: "b", Key: "h", Kind: kind.Hash, Value: item, More: true},
		{Cache: "b", Key: "h", Kind: kind.Hash, Value: item, Part: 1},
		{Cache: "a", Key: "gone"},
	}
}

func fileOf(t testing.TB, records []Record) []byte {
	var file bytes.Buffer
	w := NewWriter(&file, time.UnixMilli(1))
	for _, r := range records {
		require.NoError(t, w.Add(&r))
	}
	require.NoError(t, w.Close())
	return file.Bytes()
}

func readAll(file []byte) (records []Record, _ error) {
	in, err := NewReader(bytes.NewReader(file))
	for err == nil {
		var r *Record
		if r, err = in.Next(); err == nil {
			r.Cache, r.Key, r.Value, r.Tags = strings.Clone(r.Cache), strings.Clone(r.Key), strings.Clone(r.Value), store.Tags(strings.Clone(string(r.Tags)))
			records = append(records, *r)
		}
	}
	if err == io.EOF { //nolint:errorlint // only io.EOF itself is the end
		err = nil
	}
	return records, err
}

func TestRecordsComeBackAsTheyWereWritten(t *testing.T) {
	want := append(samples(), Record{Cache: "a", Key: "big", Kind: kind.Plain, Value: strings.Repeat("x", 2*BlockSize)})
	want = append(want, samples()...)
	got, err := readAll(fileOf(t, want))
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestEveryCutAndEveryFlippedBitIsAnErrorThatSaysWhere(t *testing.T) {
	file := fileOf(t, samples())
	for i := range file {
		_, err := readAll(file[:i])
		require.ErrorContains(t, err, fmt.Sprintf("cut short at byte %d;", i))
		for bit := range 8 {
			flipped := bytes.Clone(file)
			flipped[i] ^= 1 << bit
			_, err = readAll(flipped)
			require.ErrorContains(t, err, "at byte ")
		}
	}
	_, err := readAll(append(file, 0))
	require.ErrorContains(t, err, "more follows its end")
}

func TestAMissingFrameIsDamage(t *testing.T) {
	big := Record{Cache: "a", Key: "k", Kind: kind.Plain, Value: strings.Repeat("x", BlockSize)}
	frame := len(fileOf(t, []Record{big})) - headerLen - frameHeadLen
	_, err := readAll(slices.Delete(fileOf(t, []Record{big, big, big}), headerLen+frame, headerLen+2*frame))
	require.ErrorContains(t, err, fmt.Sprintf("damaged at byte %d", headerLen+frame))
}

func TestAChunkWithoutItsStartIsDamage(t *testing.T) {
	_, err := readAll(fileOf(t, samples()[4:]))
	require.ErrorContains(t, err, "out of order")
}

func TestChunksInAnyOrderOfItemsMakeOneSortedTree(t *testing.T) {
	want := []tree.Item{{Value: "first"}}
	for i := range 3000 {
		want = append(want, tree.Item{Key: fmt.Sprintf("%05d", i), Value: strings.Repeat("v", 1000)})
	}
	shuffled := slices.Clone(want)
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(want), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	for _, c := range []struct {
		kind     kind.Kind
		in, want []tree.Item
	}{{kind.Hash, want, want}, {kind.Hash, shuffled, want}, {kind.List, shuffled, shuffled}} {
		var root, replica tree.Root
		chunks := 0
		require.NoError(t, Record{Cache: "c", Kind: c.kind}.Chunks(slices.Values(c.in), func(r *Record) (err error) {
			var patch tree.Patch
			root, patch = r.Extend(root)
			replica, err = replica.Apply(patch)
			chunks++
			return err
		}))
		require.Equal(t, 3, chunks)
		require.Equal(t, c.want, slices.Collect(root.Ascend(0, root.Len())))
		require.Equal(t, c.want, slices.Collect(replica.Ascend(0, replica.Len())))
	}
}

func FuzzBlock(f *testing.F) {
	var b Block
	for _, r := range samples() {
		b.Append(&r)
	}
	f.Add(b.Bytes)
	f.Fuzz(func(t *testing.T, block []byte) {
		var r, again Record
		for in := Decode(block); in.Left() > 0 && in.Next(&r) == nil; {
			var b Block
			b.Append(&r)
			back := Decode(b.Bytes)
			require.NoError(t, back.Next(&again))
			require.Equal(t, r, again)
			if r.Kind > kind.Plain {
				r.Extend(tree.Root{})
			}
		}
	})
}

// Hardly any change to a file gets past its checksums, so the input is also read as the
// frames of a file whose checksums are right.
func FuzzFile(f *testing.F) {
	var b Block
	for _, r := range samples() {
		b.Append(&r)
	}
	f.Add(fileOf(f, samples()), uint16(0))
	f.Add(b.Bytes, uint16(len(b.Bytes)))
	f.Fuzz(func(t *testing.T, data []byte, frame uint16) {
		var framed bytes.Buffer
		w := NewWriter(&framed, time.UnixMilli(1))
		for body := range slices.Chunk(data, int(frame)+1) {
			w.frame(body)
		}
		require.NoError(t, w.Close())
		for _, file := range [][]byte{data, framed.Bytes()} {
			records, err := readAll(file)
			if err != nil {
				require.Regexp(t, `at byte \d+|not a shoal backup|is of version`, err.Error())
			}
			again, err := readAll(fileOf(t, records))
			require.NoError(t, err)
			require.Equal(t, records, again)
		}
	})
}
