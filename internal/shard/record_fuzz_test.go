package shard

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// shapeOf is the same for records that take much the same path when they are applied.
func shapeOf(rec *proto.Record) string {
	shape := fmt.Sprint(rec.Kind, rec.ID != 0, len(rec.Rest) > 0)
	if n := rec.Note; n != nil {
		shape += fmt.Sprint(n.Timeline != nil, n.Mark != nil, n.Purged != nil, n.Prefix != nil)
		if h := n.Head; h != nil {
			shape += fmt.Sprint(len(h.At.History.Timelines), len(h.Marks))
		}
	}
	if en := rec.First.Entry; en != nil {
		a := en.Attrs()
		shape += fmt.Sprint(a.Deadline != 0, a.Grace != 0, a.LoadTime != 0, a.Absent)
	}
	return shape
}

// FuzzRecords applies records as Restore does, starting from those of the directory
// that every release must read. Whatever is accepted must leave nothing behind once dropped.
func FuzzRecords(f *testing.F) {
	path := f.TempDir()
	require.NoError(f, os.CopyFS(path, os.DirFS("../../testdata/disk-v1")))
	dir, err := disk.Open(path, disk.Options{Cluster: "shoal", Sync: disk.SyncNever})
	require.NoError(f, err)
	n, err := New(Config{
		Lone: true, Ranges: slot.Ranges, FailAfter: time.Second,
		Clock: clock.New(), Logger: slog.New(slog.DiscardHandler), Random: func() uint64 { return 1 },
	}, nil) // applying a record starts no task, and does not block
	require.NoError(f, err)

	var begin proto.Record
	seen := map[string]bool{}
	report, err := dir.Replay(f.Context(), func(b []byte) error {
		b = slices.Clone(b)
		in, rec := proto.NewReader(b), proto.Record{}
		require.NoError(f, n.records.Read(&in, &rec, 0))
		if shape := shapeOf(&rec); !seen[shape] {
			seen[shape] = true
			f.Add(b, int64(0))
		}
		switch rec.Kind {
		case proto.RecordBegin:
			begin = rec
		case proto.RecordCache:
			require.NoError(f, n.Adopt(proto.CacheNotice{Settings: *rec.Note.Cache, Declared: true}))
			n.Cache(proto.CacheIDOf(rec.Note.Cache.Name)).loosen()
		}
		return nil
	})
	require.NoError(f, err)
	require.NoError(f, report.Damage)
	require.NoError(f, dir.Close())

	f.Fuzz(func(t *testing.T, data []byte, shift int64) {
		r, now := n.Range(begin.Range), n.Clock.Now()
		require.Equal(t, proto.OK, r.applyRecord(nil, &begin, true, now))
		var rec proto.Record
		for in := proto.NewReader(data); in.More() && n.records.Read(&in, &rec, shift) == nil; {
			if rec.Kind != proto.RecordCache {
				r.applyRecord(nil, &rec, true, now)
			}
		}
		r.applyRecord(nil, &proto.Record{Kind: proto.RecordDrop}, true, now)
		for _, c := range n.Caches() {
			require.Zero(t, c.Store.Usage().Entries)
		}
	})
}
