package migrate

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/rdb"
	"github.com/shoalcache/shoal/internal/tree"
)

// Database is a cache, and the number that it has in a snapshot.
type Database struct {
	archive.Cache
	Number int
	// Written counts its keys, and Tagged those whose tags Redis has no place for.
	Written, Tagged int64
}

// Exporter writes a cluster's caches as a snapshot.
type Exporter struct {
	From      archive.Cluster
	Databases []Database // by number
	Libraries int
	Disputed  []string // as in an [rdb.Writer]

	functions []archive.Cache
}

// NewExporter plans an export of the caches in numbers. If there are none, the default
// cache is database 0, and the others follow by name.
func NewExporter(ctx context.Context, from archive.Cluster, numbers map[int]string) (*Exporter, error) {
	caches, err := from.Caches(ctx)
	if err != nil {
		return nil, err
	}
	ex, byName := &Exporter{From: from}, map[string]archive.Cache{}
	for _, c := range caches {
		if name := c.Settings.Name; name == proto.RedisFunctions {
			ex.functions = append(ex.functions, c)
		} else if !strings.HasPrefix(name, proto.Reserved) {
			byName[name] = c
		}
	}
	if len(numbers) == 0 {
		numbers = map[int]string{0: DefaultCache}
		for _, name := range slices.Sorted(maps.Keys(byName)) {
			if name != DefaultCache {
				numbers[len(numbers)] = name
			}
		}
	}
	for _, number := range slices.Sorted(maps.Keys(numbers)) {
		c, found := byName[numbers[number]]
		if !found {
			return nil, fmt.Errorf("the cluster has no cache %q", numbers[number])
		}
		ex.Databases = append(ex.Databases, Database{Cache: c, Number: number})
	}
	return ex, nil
}

// Write writes the snapshot, and calls progress for each key. It holds one collection at a time.
func (ex *Exporter) Write(ctx context.Context, to io.Writer, progress func()) error {
	w := rdb.NewWriter(to)
	if err := archive.Walk(ctx, ex.From, ex.functions, func(rec *archive.Record) error { return ex.writeLibraries(w, rec) }); err != nil {
		return err
	}
	decimals := codec.NewDecimals()
	for i := range ex.Databases {
		db, root := &ex.Databases[i], tree.Root{}
		err := archive.Walk(ctx, ex.From, []archive.Cache{db.Cache}, func(rec *archive.Record) error {
			if rec.Kind > kind.Plain {
				root, _ = rec.Extend(root)
			}
			if !rec.EndsKey() || rec.Kind == kind.Missing {
				return nil
			}
			e := rdb.Entry{DB: db.Number, Key: rec.Key, Value: rdb.Value{Kind: rec.Kind, Text: rec.Value, Root: root}}
			if root = (tree.Root{}); rec.Kind == kind.Plain && db.Settings.Form == codec.Integer {
				e.Text = decimals.Text(rec.Value)
			}
			if rec.Deadline != 0 {
				e.Deadline = time.UnixMilli(rec.Deadline)
			}
			if db.Written++; rec.Tags != "" {
				db.Tagged++
			}
			progress()
			return w.Write(e)
		})
		if err != nil {
			return err
		}
	}
	ex.Disputed = w.Disputed
	return w.Close()
}

func (ex *Exporter) writeLibraries(w *rdb.Writer, rec *archive.Record) error {
	if rec.Kind != kind.Plain {
		return nil
	}
	codes, err := rdb.RestoreLibraries(rec.Value, 1<<30)
	for _, code := range codes {
		if ex.Libraries++; err == nil {
			err = w.Write(rdb.Entry{Library: code})
		}
	}
	return err
}
