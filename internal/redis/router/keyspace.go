package router

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/slot"
)

// keyspaceCommands returns those that cover many slots.
func (r *Router) keyspaceCommands() []*command.Spec {
	const reads, flushes = command.ReadOnly, command.Write | command.NoScript
	return []*command.Spec{
		{Name: "scan", Arity: -2, Flags: reads, Group: "generic", Run: r.scan},
		{Name: "keys", Arity: 2, Flags: reads, Group: "generic", Run: r.keys},
		{Name: "randomkey", Arity: 1, Flags: reads, Group: "generic", Run: r.randomKey},
		{Name: "dbsize", Arity: 1, Flags: reads | command.Fast, Group: "server", Run: func(c *command.Call) {
			n, err := r.Len(c.Context, r.selected(c))
			command.Must(err)
			c.Int(n)
		}},
		{Name: "flushdb", Arity: -1, Flags: flushes, Group: "server", Run: func(c *command.Call) { r.flush(c, c.Cache) },
			Summary: "It is not atomic, and a script cannot call it."},
		{Name: "flushall", Arity: -1, Flags: flushes, Group: "server", Run: func(c *command.Call) { r.flush(c, command.FirstDatabase) },
			Summary: "Empties database 0 alone. It is not atomic, and a script cannot call it."},
		{Name: "wait", Arity: 3, Flags: command.NoScript, Group: "generic", Run: wait,
			Summary: "Gives 0 if a slot that the client wrote to has failed over since."},
	}
}

func (r *Router) selected(c *command.Call) *Database {
	db, err := r.Select(c.Cache)
	command.Must(err)
	return db
}

func (r *Router) ranges() []slot.Range {
	return slices.DeleteFunc(engine.AllRanges(), func(id slot.Range) bool { return r.cfg.OwnKeys && !r.node.Owns(id) })
}

// Len is DBSIZE.
func (r *Router) Len(ctx context.Context, db *Database) (int, error) { return db.Len(ctx, r.ranges()) }

func (r *Router) flush(c *command.Call, cache string) {
	command.Require(len(c.Args) == 1 || len(c.Args) == 2 && (command.Is(c.Args[1], "sync") || command.Is(c.Args[1], "async")), command.ErrSyntax)
	db, err := r.Select(cache)
	command.Must(err)
	command.Must(db.DeletePrefixIn(c.Context, "", r.ranges()))
	c.OK()
}

// page returns the keys that match a pattern, among about count.
func (r *Router) page(c *command.Call, from engine.Cursor, pattern string, q proto.KeysRequest) ([]string, engine.Cursor) {
	command.Require(len(pattern) <= proto.MaxKey, "ERR a pattern may have 65,535 bytes")
	if q.Prefix = pattern; strings.ContainsAny(pattern, `*?[\`) {
		q.Prefix = pattern[:strings.IndexAny(pattern, `*?[\`)]
	}
	keys, next, err := r.selected(c).Page(c.Context, from, q, r.cfg.OwnKeys)
	command.Must(err)
	return slices.DeleteFunc(keys, func(key string) bool { return c.Context.Err() == nil && pattern != "*" && !glob.Match(pattern, key) }), next
}

func (r *Router) scan(c *command.Call) {
	from := command.Cursor(c.Args[1])
	pattern, q := "*", proto.KeysRequest{Limit: 10}
	for i := 2; i < len(c.Args); i += 2 {
		command.Require(i+1 < len(c.Args), command.ErrSyntax)
		switch word, arg := c.Args[i], c.Args[i+1]; {
		case command.Is(word, "count"):
			q.Limit = int(min(command.Int64(arg), math.MaxInt32))
			command.Require(command.Int64(arg) > 0, command.ErrSyntax)
		case command.Is(word, "match"):
			pattern = arg
		case command.Is(word, "type"):
			q.Kinds = 1 << kind.Missing // which no key has
			for k := kind.Plain; k <= kind.HyperLogLog; k++ {
				if command.Is(arg, command.TypeName(k)) {
					q.Kinds |= 1 << k
				}
			}
		default:
			panic(command.ErrSyntax)
		}
	}
	keys, next := r.page(c, engine.Cursor(from), pattern, q)
	command.Must(c.Context.Err())
	c.Array(2)
	c.Bulk(strconv.FormatUint(uint64(next), 10))
	c.Bulks(keys...)
}

func (r *Router) keys(c *command.Call) {
	var all []string
	bytes := 0
	for at, more := engine.Cursor(0), true; more; more = at != 0 {
		var keys []string
		keys, at = r.page(c, at, c.Args[1], proto.KeysRequest{Limit: math.MaxInt32})
		for _, key := range keys {
			bytes += len(key) + 16
		}
		command.Require(bytes <= kind.MaxReply, "ERR the keys come to over 40 MiB; use SCAN")
		all = append(all, keys...)
	}
	command.Must(c.Context.Err())
	slices.Sort(all)
	c.Bulks(slices.Compact(all)...) // a range that moves is walked again
}

func (r *Router) randomKey(c *command.Call) {
	at, wrapped := engine.CursorOf(rand.N[slot.Range](slot.Ranges)), false
	for {
		var keys []string
		if keys, at = r.page(c, at, "*", proto.KeysRequest{Limit: 16}); len(keys) > 0 {
			c.Bulk(keys[rand.N(len(keys))])
			return
		} else if at == 0 && wrapped {
			c.Null()
			return
		}
		wrapped = wrapped || at == 0
	}
}

func wait(c *command.Call) {
	replicas := command.Int64(c.Args[1])
	millis, ok := command.ParseInt(c.Args[2])
	command.Require(ok, "ERR timeout is not an integer or out of range")
	command.Require(millis >= 0, "ERR timeout is negative")
	by, _ := c.Context.Value(caller{}).(callerValue)
	timeout := time.Duration(min(millis, math.MaxInt64/2/int64(time.Millisecond))) * time.Millisecond
	n, err := by.session.wait(c.Context, int(min(max(replicas, 0), proto.MaxReplicas)), timeout, by.waits)
	command.Must(err)
	c.Int(n)
}
