package engine

import (
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/replicate"
)

// formatOne returns the records of the directory that every release must read,
// and a node that has not started and knows their caches.
func formatOne(tb testing.TB) (*Engine, [][]byte) {
	tb.Helper()
	path := tb.TempDir()
	require.NoError(tb, os.CopyFS(path, os.DirFS("../../testdata/disk-v1")))
	dir, err := disk.Open(path, disk.Options{Cluster: "shoal", Sync: disk.SyncNever})
	require.NoError(tb, err)
	defer func() { require.NoError(tb, dir.Close()) }()
	e, err := New(Config{FailAfter: time.Second, Logger: slog.New(slog.DiscardHandler)}, nil)
	require.NoError(tb, err)

	var records [][]byte
	report, err := dir.Replay(tb.Context(), func(b []byte) error {
		records = append(records, slices.Clone(b))
		var rec record
		if err := e.readRecord(&reader{rest: records[len(records)-1]}, &rec, 0); err != nil || rec.kind != kindCache {
			return err
		}
		return e.recoverCache(*rec.note.Cache)
	})
	require.NoError(tb, err)
	require.NoError(tb, report.Damage)
	return e, records
}

// recordTraits names the parts of the format that rec uses.
func recordTraits(rec *record) []string {
	has := map[string]bool{fmt.Sprint("kind ", rec.kind): true, "id": rec.id != 0, "several changes": len(rec.rest) > 0}
	if n := rec.note; n != nil {
		has["line"], has["mark"], has["changed"], has["cut"] = n.Line != nil, n.Mark != nil, n.Changed != nil, n.Cut != nil
		has["history"] = n.Head != nil && len(n.Head.At.History.Timelines) > 1
		has["journal"] = n.Head != nil && slices.ContainsFunc(n.Head.Marks, func(m replicate.Mark) bool { return len(m.Changes.Keys) > 0 })
	}
	if en := rec.first.entry; en != nil {
		a := en.Attrs()
		has["deadline"], has["times"], has["absent"] = a.Deadline != 0, a.Grace != 0 && a.LoadTime != 0, a.Absent
	}
	has["delete"] = rec.kind == kindWrite && rec.first.entry == nil
	maps.DeleteFunc(has, func(_ string, set bool) bool { return !set })
	return slices.Collect(maps.Keys(has))
}

// A decoder skips the fields that it does not know, so a field that has been
// renamed shows only when the record is written again.
func TestEveryRecordOfFormatOneIsReadWithoutLoss(t *testing.T) {
	e, records := formatOne(t)
	seen := map[string]bool{}
	for _, b := range records {
		var rec record
		require.NoError(t, e.readRecord(&reader{rest: b}, &rec, 0))
		require.Equal(t, b, e.appendRecord(nil, &rec, 0))
		for _, trait := range recordTraits(&rec) {
			seen[trait] = true
		}
	}
	require.ElementsMatch(t, []string{
		"kind 1", "kind 2", "kind 3", "kind 4", "kind 5", "kind 6", "kind 7", "kind 8", "id", "several changes", "delete",
		"line", "mark", "changed", "cut", "history", "journal", "deadline", "times", "absent",
	}, slices.Collect(maps.Keys(seen)))
}

func TestAJournalTooLongForARecordIsSavedAsEverything(t *testing.T) {
	e, err := New(Config{}, nil)
	require.NoError(t, err)
	long := replicate.Changes{Prefixes: slices.Repeat([]replicate.Prefix{{Text: string(make([]byte, MaxKey))}}, maxValue/MaxKey+1)}
	b := e.appendRecord(nil, &record{kind: kindNote, note: &note{Mark: &replicate.Mark{From: 7, Changes: long}}}, 0)
	var rec record
	require.NoError(t, e.readRecord(&reader{rest: b}, &rec, 0))
	require.Equal(t, &replicate.Mark{From: 7, Changes: replicate.Changes{All: true}}, rec.note.Mark)
}

// FuzzRecords applies records as recovery does. Whatever is accepted must be
// written back as something readable, and leave nothing behind once dropped.
func FuzzRecords(f *testing.F) {
	e, records := formatOne(f)
	var begin record
	seen := map[string]bool{}
	for _, b := range records {
		var rec record
		require.NoError(f, e.readRecord(&reader{rest: b}, &rec, 0))
		if rec.kind == kindBegin {
			begin = rec
		}
		if traits := fmt.Sprint(slices.Sorted(slices.Values(recordTraits(&rec)))); !seen[traits] {
			seen[traits] = true
			f.Add(b, int64(0))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, shift int64) {
		r, now := &e.spans[begin.span], e.clock.Now()
		r.absorb(nil, &begin, now)
		var rec, again record
		for in := (reader{rest: data}); in.more() && e.readRecord(&in, &rec, shift) == nil; {
			written := reader{rest: e.appendRecord(nil, &rec, 0)}
			require.NoError(t, e.readRecord(&written, &again, 0))
			require.False(t, written.more())
			require.Equal(t, e.appendRecord(nil, &rec, 0), e.appendRecord(nil, &again, 0))
			if rec.kind != kindCache {
				r.absorb(nil, &rec, now)
			}
		}
		r.absorb(nil, &record{kind: kindDrop}, now)
		for _, c := range *e.caches.Load() {
			require.Zero(t, c.store.Usage().Entries)
		}
	})
}
