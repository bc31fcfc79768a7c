package migrate

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/rdb"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// Cluster is a cluster as a client of its endpoint reaches it. It is safe for
// concurrent use, and tries again by itself after a failure that may pass.
type Cluster interface {
	archive.Cluster
	// Do runs a command that may be repeated. An error reply is a [resp.ReplyError].
	Do(ctx context.Context, args ...string) (resp.Value, error)
	// Dial opens a connection of the caller's own.
	Dial(ctx context.Context) (*resp.Client, error)
}

// ErrLoss ends an import that would lose something. [Importer.Losses] says what.
var ErrLoss = errors.New("not everything can be carried over")

// Importer brings Redis's keys into a cluster. Prepare comes before all its other methods.
type Importer struct {
	To      Cluster
	Mapping Mapping
	// Forms says what some caches hold. Prepare adds what the others' settings say.
	Forms map[string]codec.Form
	// Skip lets the import go on after a loss.
	Skip bool
	// Note takes a line for the user, from any goroutine.
	Note func(format string, args ...any)

	Losses Losses
	Counts Counts

	decimals codec.Decimals
	missing  []proto.Settings // of the caches that are yet to be created
	held     int64            // keys that the caches had before
}

// Counts is what an [Importer] has done so far.
type Counts struct {
	Stored, Expired, LeftOut atomic.Int64 // keys of snapshots
	Libraries, Evicted       atomic.Int64
	Commands, Copied         atomic.Int64 // of a stream, and keys that were copied in their place
}

// Prepare finds out about the caches. It changes nothing.
func (im *Importer) Prepare(ctx context.Context) error {
	caches, err := im.To.Caches(ctx)
	if err != nil {
		return err
	}
	find := func(name string) int {
		return slices.IndexFunc(caches, func(c archive.Cache) bool { return c.Settings.Name == name })
	}
	if im.decimals = codec.NewDecimals(); im.Forms == nil {
		im.Forms = map[string]codec.Form{}
	}
	for _, name := range im.Mapping.Caches() {
		i := find(name)
		if i >= 0 {
			if im.held += caches[i].Keys; im.Forms[name] != codec.Unknown && im.Forms[name] != caches[i].Settings.Form {
				return fmt.Errorf("the cache %q exists, and is not declared to hold that kind of value; --type is for a cache that the import creates", name)
			}
			if im.Forms[name] = caches[i].Settings.Form; im.Forms[name] == codec.Msgpack {
				im.Note("the cache %q holds msgpack, so it will be able to read only those of Redis's strings that are msgpack too", name)
			}
			continue
		}
		if i = find(DefaultCache); i < 0 {
			return fmt.Errorf("the cluster has no cache %q; declare it there first", name)
		}
		settings := caches[i].Settings
		settings.Name, settings.Form = name, im.Forms[name]
		im.missing = append(im.missing, settings)
	}
	return nil
}

func (im *Importer) createCaches(ctx context.Context) error {
	var block archive.Block
	for _, settings := range im.missing {
		im.Note("creating the cache %q, with the budget of %q", settings.Name, DefaultCache)
		block.Append(&archive.Record{Cache: settings.Name, Settings: &settings})
	}
	if im.missing = nil; len(block.Bytes) == 0 {
		return nil
	}
	_, err := im.To.Load(ctx, 0, block.Bytes)
	return err
}

// Progress is told of each key of a snapshot, and of how many bytes it has there.
type Progress func(bytes int64)

// Check reads a snapshot, and returns the error that Import would find in it.
func (im *Importer) Check(ctx context.Context, in *bufio.Reader, progress Progress) error {
	trial := Importer{Mapping: im.Mapping, Forms: im.Forms, decimals: im.decimals}
	nowhere := func(*archive.Record) error { return nil }
	_, err := trial.read(ctx, in, progress, nowhere, func(string) error { return nil })
	if im.Losses.list = trial.Losses.list; err != nil {
		return err
	}
	return im.lost()
}

// Import stores a snapshot's keys, over any of the same names.
func (im *Importer) Import(ctx context.Context, in *bufio.Reader, progress Progress) error {
	if err := im.createCaches(ctx); err != nil {
		return err
	}
	im.Losses.list = nil // Check's, which are about to be found again
	_, err := im.load(ctx, im.To, in, progress)
	return err
}

// load returns the database that a stream after the snapshot starts in.
func (im *Importer) load(ctx context.Context, to archive.Cluster, in *bufio.Reader, progress Progress) (db int, _ error) {
	loader, err := archive.NewLoader(ctx, to)
	if err != nil {
		return 0, err
	}
	db, err = im.read(ctx, in, progress, loader.Add, func(code string) error { return im.loadLibrary(ctx, code) })
	loaded, closing := loader.Close()
	im.Counts.Stored.Add(loaded.Stored)
	im.Counts.Expired.Add(loaded.Expired)
	im.Counts.Evicted.Add(loaded.Evicted)
	if im.dropped(loaded); err != nil {
		return 0, err
	} else if closing != nil {
		return 0, closing
	}
	return db, im.lost()
}

func (im *Importer) dropped(loaded archive.Loaded) {
	for _, reason := range loaded.Reasons {
		im.Note("%s", reason)
	}
	for range loaded.Dropped {
		im.lose("a key that its cache could not hold")
	}
}

func (im *Importer) lose(reason string, keys ...string) { im.Losses.add(reason, keys...) }

// lost returns ErrLoss if there has been a loss that may not be skipped.
func (im *Importer) lost() error {
	if im.Skip || len(im.Losses.List()) == 0 {
		return nil
	}
	return ErrLoss
}

func (im *Importer) loadLibrary(ctx context.Context, code string) error {
	_, err := im.To.Do(ctx, "FUNCTION", "LOAD", "REPLACE", code)
	if refusal, ok := errors.AsType[resp.ReplyError](err); ok {
		im.lose(fmt.Sprintf("a library of functions that was refused with %.200q", string(refusal)), strings.SplitN(code, "\n", 2)[0])
		return nil
	} else if err == nil {
		im.Counts.Libraries.Add(1)
	}
	return err
}

func (im *Importer) read(ctx context.Context, in *bufio.Reader, progress Progress, store func(*archive.Record) error, library func(string) error) (db int, _ error) {
	began := time.Now()
	r := rdb.NewReader(in, began)
	for _, form := range im.Forms {
		r.MaxString = max(r.MaxString, longestIn(form))
	}
	var rec archive.Record
	for n := 0; ; n++ {
		before := r.Offset()
		e, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return r.StreamDB, nil
		case err != nil:
		case e.Library != "":
			err = library(e.Library)
		case !e.Deadline.IsZero() && e.Deadline.Before(began):
			progress(r.Offset() - before)
			im.Counts.Expired.Add(1)
		default:
			progress(r.Offset() - before)
			if im.convert(&e, &rec) && rec.Kind != kind.Missing {
				err = emit(&rec, e.Value, store)
			}
		}
		if err == nil && n%256 == 0 {
			err = ctx.Err()
		}
		if err != nil {
			return 0, err
		}
	}
}

// locate returns where a key goes, unless it is left out or lost.
func (im *Importer) locate(k source) (place, bool) {
	p, known := im.Mapping.place(k)
	if !known {
		im.lose(fmt.Sprintf("a key of database %d, which needs --db %[1]d=CACHE", k.db), k.key)
	}
	return p, p.cache != ""
}

// convert gives e the form of its cache, and makes rec its record, but for the value.
// That is Missing if the value is lost. It returns false if the key goes nowhere.
func (im *Importer) convert(e *rdb.Entry, rec *archive.Record) bool {
	p, ok := im.locate(source{e.DB, e.Key})
	if !ok {
		if _, known := im.Mapping.Databases[e.DB]; known {
			im.Counts.LeftOut.Add(1)
		}
		return false
	}
	if e.Kind == kind.Plain {
		var loss rdb.Loss
		if e.Value, loss = fromRedis(e.Text, im.Forms[p.cache], im.decimals); loss != "" {
			e.Loss = loss
		}
	}
	if e.Loss != "" {
		im.lose("a key with "+string(e.Loss), e.Key)
	}
	if *rec = (archive.Record{Cache: p.cache, Key: p.key, Kind: e.Kind}); !e.Deadline.IsZero() {
		rec.Deadline = max(e.Deadline.UnixMilli(), 1)
	}
	return e.Loss != rdb.LongKey
}

func emit(rec *archive.Record, v rdb.Value, store func(*archive.Record) error) error {
	if rec.Value = v.Text; rec.Kind <= kind.Plain {
		return store(rec)
	}
	return rec.Chunks(v.Root.Ascend(0, v.Root.Len()), store)
}

// unwatched is a cluster whose evictions a loader need not count, as another does.
type unwatched struct{ archive.Cluster }

func (unwatched) Caches(context.Context) ([]archive.Cache, error) { return nil, nil }

// clear removes the keys of some caches, those that belong by their names.
func (im *Importer) clear(ctx context.Context, names []string, belongs func(place) bool) error {
	loader, err := archive.NewLoader(ctx, unwatched{im.To})
	if err != nil {
		return err
	}
	caches := make([]archive.Cache, len(names))
	for i, name := range names {
		caches[i].Settings.Name = name
	}
	err = archive.Walk(ctx, im.To, caches, func(rec *archive.Record) error {
		if !rec.EndsKey() || !belongs(place{rec.Cache, rec.Key}) {
			return nil
		}
		return loader.Add(&archive.Record{Cache: rec.Cache, Key: rec.Key})
	})
	_, closing := loader.Close()
	return errors.Join(err, closing)
}

// Clear removes every key of the caches that the import writes to.
func (im *Importer) Clear(ctx context.Context) error {
	if err := im.createCaches(ctx); err != nil {
		return err
	}
	return im.clear(ctx, im.Mapping.Caches(), func(place) bool { return true })
}
