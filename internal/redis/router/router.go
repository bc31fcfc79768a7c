// Package router runs Redis's commands on a cluster. A command that is one call of the
// engine's goes straight there. Any other, like a transaction or a script, runs over a
// draft of its keys: on their owner if that has a router too, and otherwise here.
package router

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/shard"
)

// Config is a router's settings.
type Config struct {
	// Table gains the commands that cover the cluster. It must be complete before the node
	// starts or, if that has happened, before New is called: other members' commands use it.
	Table *command.Table
	// Cache is for database 0, unless the node's program declares that cache itself.
	Cache shoal.CacheConfig
	// OwnKeys has SCAN, KEYS, DBSIZE and FLUSHALL cover only this node's slots.
	OwnKeys bool
	// Patience is how long a Slow command may take, besides the node's Timeout.
	Patience time.Duration
	// Publish sends a command's message, on the node of its client.
	Publish func(context.Context, command.Message)
}

// Router is safe for concurrent use.
type Router struct {
	cfg      Config
	engine   *engine.Engine
	node     *shard.Node
	function *engine.Function
	decimals codec.Decimals

	databases sync.Map // of *Database, by name
}

// Database is a cache, as Redis's clients see it.
type Database struct {
	Name string
	*engine.Keyspace
}

// New declares database 0 and the function that runs other members' commands.
func New(n *shoal.Node, cfg Config) (*Router, error) {
	if _, err := shoal.NewCache[codec.Untyped](n, command.FirstDatabase, cfg.Cache); err != nil {
		return nil, err
	}
	r := &Router{cfg: cfg, engine: addon.Engine(n), node: addon.Engine(n).Shard(), decimals: codec.NewDecimals()}
	cfg.Table.Add(r.keyspaceCommands()...)
	r.Select(command.FirstDatabase) //nolint:errcheck // it is there; this has the node serve collections
	r.function = r.engine.DeclareLong(proto.Reserved+"redis", r.serve)
	return r, nil
}

// Select returns the database that SELECT names. Its error is a [command.Error].
func (r *Router) Select(name string) (*Database, error) {
	if name == "0" {
		name = command.FirstDatabase
	}
	if db, ok := r.databases.Load(name); ok {
		return db.(*Database), nil
	}
	c := r.engine.Open(strings.Clone(name))
	switch _, number := command.ParseInt(name); {
	case strings.HasPrefix(name, proto.Reserved):
		return nil, command.Error("ERR the caches whose names start with 'shoal.' hold locks, limits and scripts, and cannot be selected")
	case c == nil && number:
		return nil, command.Error("ERR DB index is out of range")
	case c == nil:
		return nil, command.Errorf("ERR no member has declared a cache named '%.255s'; select 0, or the name of a cache", name)
	}
	db, _ := r.databases.LoadOrStore(c.Local.Name, &Database{c.Local.Name, r.engine.Keyspace(c, datatype.Apply)})
	return db.(*Database), nil
}

// shown returns a stored value as clients see it.
func (r *Router) shown(c *shard.Cache, stored string) string {
	if c.Form() == codec.Integer {
		return r.decimals.Text(stored)
	}
	return stored
}

func (r *Router) stored(c *shard.Cache, shown string) (string, error) {
	if c.Form() != codec.Integer {
		return shown, nil
	} else if stored, ok := r.decimals.Stored(shown); ok {
		return stored, nil
	}
	return "", command.Errorf("%s, and cache '%s' holds integers", command.ErrNotInteger, c.Name)
}

// ErrorText returns the reply for any failure.
func ErrorText(err error) string {
	if reply, ok := errors.AsType[command.Error](err); ok {
		return string(reply)
	}
	code := "ERR "
	switch {
	case errors.Is(err, proto.ErrUnknownOutcome): // a client must not be told to try again
	case errors.Is(err, proto.ErrWrongType):
		return string(command.ErrWrongType)
	case errors.Is(err, proto.ErrCrossSlot):
		return string(command.ErrCrossSlot)
	case errors.Is(err, proto.ErrFull):
		return "OOM command not allowed when used memory > 'maxmemory'."
	case errors.Is(err, proto.ErrNoReplicas):
		return "NOREPLICAS Not enough good replicas to write."
	case errors.Is(err, proto.ErrNoQuorum), errors.Is(err, proto.ErrClosed):
		code = "CLUSTERDOWN "
	case errors.Is(err, proto.ErrUnavailable):
		code = "TRYAGAIN "
	}
	return code + err.Error()
}
