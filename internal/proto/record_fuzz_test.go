package proto

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/replicate"
)

// formatOne returns the records of the directory that every release must read,
// and a codec that has learnt of their caches as recovery does.
func formatOne(tb testing.TB) (RecordCodec, [][]byte) {
	tb.Helper()
	path := tb.TempDir()
	require.NoError(tb, os.CopyFS(path, os.DirFS("../../testdata/disk-v1")))
	dir, err := disk.Open(path, disk.Options{Cluster: "shoal", Sync: disk.SyncNever})
	require.NoError(tb, err)
	defer func() { require.NoError(tb, dir.Close()) }()
	caches := map[CacheID]bool{}
	c, err := NewRecordCodec(func(id CacheID) (boxed, known bool) { return false, caches[id] })
	require.NoError(tb, err)

	var records [][]byte
	report, err := dir.Replay(tb.Context(), func(b []byte) error {
		records = append(records, slices.Clone(b))
		if rec := decodeRecord(tb, c, b); rec.Kind == RecordCache {
			caches[CacheIDOf(rec.Note.Cache.Name)] = true
		}
		return nil
	})
	require.NoError(tb, err)
	require.NoError(tb, report.Damage)
	return c, records
}

// decodeRecord requires b to be exactly one record.
func decodeRecord(tb testing.TB, c RecordCodec, b []byte) *Record {
	tb.Helper()
	in, rec := NewReader(b), new(Record)
	require.NoError(tb, c.Read(&in, rec, 0))
	require.False(tb, in.More())
	return rec
}

// recordTraits names the parts of the format that rec uses, in order.
func recordTraits(rec *Record) []string {
	has := map[string]bool{fmt.Sprint("kind ", rec.Kind): true, "id": rec.ID != 0, "several changes": len(rec.Rest) > 0}
	if n := rec.Note; n != nil {
		has["timeline"], has["mark"], has["purged"], has["prefix"] = n.Timeline != nil, n.Mark != nil, n.Purged != nil, n.Prefix != nil
		has["history"] = n.Head != nil && len(n.Head.At.History.Timelines) > 1
		has["dirty keys"] = n.Head != nil && slices.ContainsFunc(n.Head.Marks, func(m replicate.Mark) bool { return len(m.Changes.Keys) > 0 })
	}
	if en := rec.First.Entry; en != nil {
		a := en.Attrs()
		has["deadline"], has["times"], has["absent"] = a.Deadline != 0, a.Grace != 0 && a.LoadTime != 0, a.Absent
	}
	has["delete"] = rec.Kind == RecordWrite && rec.First.Entry == nil
	maps.DeleteFunc(has, func(_ string, set bool) bool { return !set })
	return slices.Sorted(maps.Keys(has))
}

// A decoder skips the fields that it does not know, so a field that has been
// renamed shows only when the record is written again.
func TestEveryRecordOfFormatOneIsReadWithoutLoss(t *testing.T) {
	c, records := formatOne(t)
	seen := map[string]bool{}
	for _, b := range records {
		rec := decodeRecord(t, c, b)
		require.Equal(t, b, c.Append(nil, rec, 0))
		for _, trait := range recordTraits(rec) {
			seen[trait] = true
		}
	}
	require.ElementsMatch(t, []string{
		"kind 1", "kind 2", "kind 3", "kind 4", "kind 5", "kind 6", "kind 7", "kind 8", "id", "several changes", "delete",
		"timeline", "mark", "purged", "prefix", "history", "dirty keys", "deadline", "times", "absent",
	}, slices.Collect(maps.Keys(seen)))
}

func TestDirtyKeysTooManyForARecordAreSavedAsEverything(t *testing.T) {
	c := anyCacheCodec(t)
	long := replicate.Changes{Prefixes: slices.Repeat([]replicate.Prefix{{Text: string(make([]byte, MaxKey))}}, MaxValue/MaxKey+1)}
	b := c.Append(nil, &Record{Kind: RecordNote, Note: &Note{Mark: &replicate.Mark{From: 7, Changes: long}}}, 0)
	require.Equal(t, &replicate.Mark{From: 7, Changes: replicate.Changes{All: true}}, decodeRecord(t, c, b).Note.Mark)
}

// FuzzRecordCodec checks that whatever is accepted is written back as something
// that reads the same.
func FuzzRecordCodec(f *testing.F) {
	c, records := formatOne(f)
	seen := map[string]bool{}
	for _, b := range records {
		if traits := fmt.Sprint(recordTraits(decodeRecord(f, c, b))); !seen[traits] {
			seen[traits] = true
			f.Add(b, int64(0))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, shift int64) {
		var rec Record
		for in := NewReader(data); in.More() && c.Read(&in, &rec, shift) == nil; {
			written := c.Append(nil, &rec, 0)
			require.Equal(t, written, c.Append(nil, decodeRecord(t, c, written), 0))
		}
	})
}
