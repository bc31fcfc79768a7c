package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/redis/migrate"
)

func runExport(ctx context.Context, c *console) error {
	endpoint, numbers := c.endpointFlags(), map[int]string{}
	c.databaseFlag("`N=CACHE` writes that cache as database N, and leaves out the caches that are not named; may be repeated", numbers)
	args, err := c.parse(`
Writes the cluster's keys and functions to FILE, or to stdout if that is -, as an RDB file
for Redis 7.0 or later, or Valkey. The cache "redis" is database 0, and the others follow by
name. FILE appears only once it is whole. See docs/migrating.md.`, 1, 1)
	if err != nil {
		return err
	}
	if slices.Contains(slices.Collect(maps.Values(numbers)), "") {
		return usageError("--db needs the name of a cache, as in --db 0=users")
	}
	cluster, err := endpoint.dial(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	ex, err := migrate.NewExporter(ctx, cluster, numbers)
	if err != nil {
		return err
	}
	var keys int64
	for _, db := range ex.Databases {
		keys += db.Keys
	}
	var p *progress
	err = c.writeFile(args[0], func(w io.Writer) error {
		p = c.progress("exporting", keys)
		defer p.stop()
		return ex.Write(ctx, countingWriter{w, p}, func() { p.done.Store(p.keys.Add(1)) })
	})
	if err != nil {
		return err
	}
	out, highest := c.report(args[0]), 0
	for _, db := range ex.Databases {
		_, _ = fmt.Fprintf(out, "database %d is the cache %q: %s\n", db.Number, db.Settings.Name, count(db.Written, "key"))
		if db.Tagged > 0 {
			c.eprintf("warning: Redis has no tags, so those of %s in %q are left out\n", count(db.Tagged, "key"), db.Settings.Name)
		}
		if db.Written > 0 {
			highest = db.Number
		}
	}
	if len(ex.Disputed) > 0 {
		c.eprintf("warning: Redis 7.0 reads these streams, but Redis 8.8 and Valkey 9.1 crash on them, as they have values of 16,378 or 2,097,146 bytes: %.80q\n", ex.Disputed)
	}
	if highest >= 16 {
		c.eprintf("warning: start Redis with --databases %d, or it will refuse the file\n", highest+1)
	}
	_, _ = fmt.Fprintf(out, "exported %s (%s) in %v; libraries of functions: %d\n", count(p.keys.Load(), "key"), size(p.bytes.Load()), p.stop(), ex.Libraries)
	return nil
}

// countingWriter adds what it writes to a display.
type countingWriter struct {
	io.Writer
	progress *progress
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.progress.bytes.Add(int64(len(p)))
	return w.Writer.Write(p)
}
