package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/migrate"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

const aboutImport = `
Checks the RDB file of any Redis or Valkey in FILE, or on stdin if that is -, and then loads
it into the cluster. Its keys replace those of the same name. Database 0 goes to the cache
"redis". Whatever cannot be carried over is listed, and nothing is written without --skip.

With --follow in the place of FILE it attaches to a running Redis as a replica, or to every
primary of a Redis Cluster, and prints its lag until it is interrupted. See docs/migrating.md.`

func runImport(ctx context.Context, c *console) error {
	endpoint, source := c.endpointFlags(), c.sourceFlags()
	im := &migrate.Importer{Mapping: migrate.Mapping{Databases: map[int]string{}}, Forms: map[string]codec.Form{}}
	c.mappingFlags(im)
	c.flags.BoolVar(&im.Skip, "skip", false, "leave out what cannot be carried over, and count it, instead of failing")
	flush := c.flags.Bool("flush", false, "first remove every key of the caches that the import writes to")
	checkOnly := c.flags.Bool("check", false, "only check that FILE could be imported")
	args, err := c.parse(aboutImport, 0, 1)
	if err != nil {
		return err
	}
	if _, mapped := im.Mapping.Databases[0]; !mapped {
		im.Mapping.Databases[0] = migrate.DefaultCache
	}
	for cache := range im.Forms {
		if !slices.Contains(im.Mapping.Caches(), cache) {
			return usageError("--type names the cache %q, to which no --db or --prefix sends keys", cache)
		}
	}
	switch following := source.url != ""; {
	case following == (len(args) == 1):
		return usageError("give either an RDB file or --follow redis://HOST:PORT")
	case following && *checkOnly:
		return usageError("--check is for a file; redis-cli --rdb FILE fetches one")
	}
	follower := &migrate.Follower{Importer: im}
	if len(args) == 0 {
		if follower.Addr, follower.Options, err = source.options(); err != nil {
			return err
		}
	}
	cluster, err := endpoint.dial(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	im.To = migrationClient{cluster}
	im.Note = func(format string, args ...any) { c.eprintf(format+"\n", args...) }
	if err := im.Prepare(ctx); err != nil {
		return err
	}
	if len(args) == 0 {
		follower.Flush = *flush
		err = c.follow(ctx, follower)
	} else {
		err = c.importFile(ctx, im, args[0], *checkOnly, *flush)
	}
	return c.reportLosses(im, err)
}

// migrationClient is a client as package migrate needs it.
type migrationClient struct{ *client }

func (c migrationClient) Dial(ctx context.Context) (*resp.Client, error) {
	return resp.Dial(ctx, c.addr, c.options)
}

func checkCacheName(name string) error {
	if len(name) > proto.MaxName || strings.HasPrefix(name, proto.Reserved) {
		return fmt.Errorf("a cache's name has up to %d bytes, and does not start with %q", proto.MaxName, proto.Reserved)
	} else if name == "0" {
		return fmt.Errorf("database 0 is the cache %q", migrate.DefaultCache)
	}
	return nil
}

// pairFlag defines a flag that may be given many times, with values like LEFT=RIGHT.
func (c *console) pairFlag(name, usage string, set func(left, right string) error) {
	seen := map[string]bool{}
	c.flags.Func(name, usage, func(value string) error {
		at := strings.LastIndexByte(value, '=')
		if at < 0 {
			form, _ := flag.UnquoteUsage(c.flags.Lookup(name))
			return fmt.Errorf("use %s", form)
		} else if seen[value[:at]] {
			return fmt.Errorf("%q has been given already", value[:at])
		}
		seen[value[:at]] = true
		return set(value[:at], value[at+1:])
	})
}

func (c *console) databaseFlag(usage string, databases map[int]string) {
	c.pairFlag("db", usage, func(number, cache string) error {
		db, err := strconv.ParseUint(number, 10, 31)
		if err != nil {
			return fmt.Errorf("%q is not the number of a database", number)
		}
		databases[int(db)] = cache
		return checkCacheName(cache)
	})
}

func (c *console) mappingFlags(im *migrate.Importer) {
	m := &im.Mapping
	c.databaseFlag("`N=CACHE` sends database N to that cache, and N= leaves it out; may be repeated", m.Databases)
	c.pairFlag("prefix", "`PREFIX=CACHE` sends the keys that start so to that cache, and PREFIX= leaves them out; may be repeated", func(prefix, cache string) error {
		m.Prefixes = append(m.Prefixes, migrate.Prefix{Text: prefix, Cache: cache})
		return checkCacheName(cache)
	})
	c.flags.BoolVar(&m.Strip, "strip-prefix", false, "take off each key the --prefix that it matched")
	c.pairFlag("type", "`CACHE=TYPE` says that a cache which no node has declared yet holds int, bitmap or hyperloglog; may be repeated", func(cache, name string) error {
		im.Forms[cache] = map[string]codec.Form{"int": codec.Integer, "bitmap": codec.Bitmaps, "hyperloglog": codec.HyperLogLogs}[name]
		if im.Forms[cache] == codec.Unknown {
			return errors.New("the type is int, bitmap or hyperloglog")
		}
		return nil
	})
}

func (c *console) importFile(ctx context.Context, im *migrate.Importer, path string, checkOnly, flush bool) error {
	in, err := c.openTwice(path, !checkOnly)
	if err != nil {
		return err
	}
	defer in.Close()
	pass := func(doing string, from io.Reader, total int64, read func(context.Context, *bufio.Reader, migrate.Progress) error) (*progress, error) {
		p := c.progress(doing, total)
		defer p.stop()
		im.Note = p.note
		return p, read(ctx, bufio.NewReaderSize(from, 256<<10), func(bytes int64) {
			p.keys.Add(1)
			p.done.Store(p.bytes.Add(bytes))
		})
	}
	checked, err := pass("checking", in.first, in.size, im.Check)
	if err != nil {
		return fmt.Errorf("%s: %w; nothing was imported", path, err)
	} else if checkOnly {
		c.printf("the file is whole, and has %s\n", count(checked.keys.Load(), "key"))
		return nil
	}
	if flush {
		if err := im.Clear(ctx); err != nil {
			return err
		}
	}
	p, err := pass("importing", io.NewSectionReader(in.again, 0, 1<<62), checked.bytes.Load(), im.Import)
	c.printf("imported %s in %v%s\n", count(im.Counts.Stored.Load(), "key"), p.stop(), otherCounts(&im.Counts))
	return err
}

func otherCounts(n *migrate.Counts) string {
	s := "; " + number(n.Expired.Load()) + " had expired"
	if left := n.LeftOut.Load(); left > 0 {
		s += "; left out " + number(left) + " as asked"
	}
	if libraries := n.Libraries.Load(); libraries > 0 {
		s += "; libraries of functions: " + number(libraries)
	}
	return s
}

// reportLosses tells of all that the cluster lacks, and adds the remedy to err.
func (c *console) reportLosses(im *migrate.Importer, err error) error {
	if evicted := im.Counts.Evicted.Load(); evicted > 0 {
		c.eprintf("warning: the cluster evicted %s meanwhile; raise its budgets or add nodes, and import again\n", count(evicted, "key"))
	}
	verdict := "cannot carry over"
	if im.Skip {
		verdict = "skipped"
	}
	for _, loss := range im.Losses.List() {
		c.eprintf("%s %s\n", verdict, loss)
	}
	if errors.Is(err, migrate.ErrLoss) {
		return fmt.Errorf("%w\n--skip imports the rest", err)
	}
	return err
}
