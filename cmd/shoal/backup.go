package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
)

// tally counts a backup's records as they pass.
type tally struct {
	*progress
	caches int64
}

func (t *tally) add(r *archive.Record) {
	t.bytes.Add(int64(len(r.Key) + len(r.Value)))
	if r.Settings != nil {
		t.caches++
	} else if r.EndsKey() {
		t.keys.Add(1)
	}
}

func (t *tally) String() string {
	return fmt.Sprintf("%s of %s (%s)", count(t.keys.Load(), "key"), count(t.caches, "cache"), size(t.bytes.Load()))
}

func runBackup(ctx context.Context, c *console) error {
	endpoint := c.endpointFlags()
	args, err := c.parse(`
Writes every cache of the cluster to FILE, or to stdout if that is -, while calls go on.
FILE appears only once it is whole. Locks and rate limits are left out.`, 1, 1)
	if err != nil {
		return err
	}
	cluster, err := endpoint.dial(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	caches, err := cluster.Caches(ctx)
	if err != nil {
		return err
	}
	var keys int64
	for _, cache := range caches {
		keys += cache.Keys
	}
	var t tally
	err = c.writeFile(args[0], func(w io.Writer) error {
		t.progress = c.progress("backing up", keys)
		defer t.stop()
		file := archive.NewWriter(w, time.Now())
		if err := archive.Walk(ctx, cluster, caches, func(r *archive.Record) error {
			t.add(r)
			t.done.Store(t.keys.Load())
			return file.Add(r)
		}); err != nil {
			return err
		}
		return file.Close()
	})
	if err == nil {
		_, _ = fmt.Fprintf(c.report(args[0]), "backed up %s in %v\n", &t, t.stop())
	}
	return err
}

func runRestore(ctx context.Context, c *console) error {
	endpoint := c.endpointFlags()
	checkOnly := c.flags.Bool("check", false, "only check the file, and call no endpoint")
	args, err := c.parse(`
Checks the backup in FILE, or on stdin if that is -, and then loads it into the cluster.
Its keys replace those of the same name, and other keys stay. It is safe to run again.`, 1, 1)
	if err != nil {
		return err
	}
	var cluster *client
	if !*checkOnly {
		if cluster, err = endpoint.dial(ctx); err != nil {
			return err
		}
		defer cluster.Close()
	}
	in, err := c.openTwice(args[0], !*checkOnly)
	if err != nil {
		return err
	}
	defer in.Close()

	checked := tally{progress: c.progress("checking", in.size)}
	defer checked.stop()
	file, err := archive.NewReader(in.first)
	for err == nil {
		var r *archive.Record
		if r, err = file.Next(); err == nil {
			checked.add(r)
			checked.done.Store(file.Offset())
			err = ctx.Err()
		}
	}
	if checked.stop(); file == nil || !file.Whole() {
		return fmt.Errorf("%s: %w; nothing was restored", args[0], err)
	}
	if *checkOnly {
		c.printf("the backup is whole: %s, from %s\n", &checked, file.Began.UTC().Format(time.RFC3339))
		return nil
	}

	t := tally{progress: c.progress("restoring", file.Offset())}
	defer t.stop()
	if file, err = archive.NewReader(io.NewSectionReader(in.again, 0, file.Offset())); err != nil {
		return err
	}
	loaded, err := archive.Restore(ctx, cluster, file, func(r *archive.Record) {
		t.add(r)
		t.done.Store(file.Offset())
	})
	took := t.stop()
	if err != nil {
		c.eprintf("stopped after about %s of %s; run it again once the cause is mended\n", number(loaded.Stored+loaded.Expired), count(checked.keys.Load(), "key"))
		return err
	}
	c.printf("restored %s of %s in %v; %s had expired\n", count(loaded.Stored, "key"), count(t.caches, "cache"), took, number(loaded.Expired))
	if loaded.Evicted > 0 {
		c.eprintf("warning: the cluster evicted %s meanwhile; raise its budgets or add nodes, and restore again\n", count(loaded.Evicted, "key"))
	}
	return loaded.Err()
}

// input is a file that is read through once, and then perhaps again.
type input struct {
	first io.Reader
	again io.ReaderAt
	size  int64 // zero if it is not known
	files []*os.File
	spool string
}

// openTwice opens a file, or stdin for "-". If it is a pipe and is to be read again, what
// passes is kept in a temporary file.
func (c *console) openTwice(path string, again bool) (*input, error) {
	in := &input{first: c.stdin}
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		in.first, in.again, in.files = f, f, append(in.files, f)
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			in.size = info.Size()
			return in, nil
		}
	}
	if again {
		spool, err := os.CreateTemp("", "shoal-restore-")
		if err != nil {
			in.Close()
			return nil, fmt.Errorf("a pipe is checked in a temporary file; set TMPDIR, or name a file: %w", err)
		}
		in.first, in.again, in.files = io.TeeReader(in.first, spool), spool, append(in.files, spool)
		if os.Remove(spool.Name()) != nil { // Windows removes no open file
			in.spool = spool.Name()
		}
	}
	return in, nil
}

func (in *input) Close() {
	for _, f := range in.files {
		_ = f.Close()
	}
	if in.spool != "" {
		_ = os.Remove(in.spool)
	}
}
