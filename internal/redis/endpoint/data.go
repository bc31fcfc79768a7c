package endpoint

import (
	"bytes"
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/router"
)

// database names a cache, and the bus of the same name.
type database string

const firstDatabase database = command.FirstDatabase

func databaseCalled(label string) database {
	if label == "0" {
		return firstDatabase
	}
	return database(strings.Clone(label))
}

// label is its name for clients.
func (db database) label() string {
	if db == firstDatabase {
		return "0"
	}
	return string(db)
}

func (s *Server) openRouter() (err error) {
	s.router, err = router.New(s.node, router.Config{
		Table: s.table, Cache: s.cfg.Cache, OwnKeys: s.cfg.Redirect, Patience: s.cfg.ScriptTimeout, Publish: s.publishCommitted,
	})
	return err
}

func (s *Server) publishCommitted(ctx context.Context, m command.Message) {
	f := channels
	if m.Sharded {
		f = shardChannels
	}
	if _, err := s.publish(ctx, f, database(m.Cache), m.Channel, m.Text); err != nil {
		s.warn("shoalredis: a transaction or script was committed, but a message of it may not have been sent", "error", err)
	}
}

func (s *Server) defineDatabases() {
	s.define(&command.Spec{Name: "select", Arity: 2, Flags: command.Fast, Group: "connection",
		Summary: "Takes 0, or the name of a cache or of a bus."}, func(c *conn, args []string) {
		data, err := s.resolve(args[1])
		command.Must(err)
		c.use(databaseCalled(args[1]), data)
		c.OK()
	})
}

// resolve returns the cache that SELECT names, or nil if there is only a bus of that name.
func (s *Server) resolve(label string) (*router.Database, error) {
	data, err := s.router.Select(label)
	if err != nil && !strings.HasPrefix(label, proto.Reserved) && s.engine.Messages().Broker().KnowsBus(proto.CacheIDOf(label)) {
		return nil, nil
	}
	return data, err
}

func (c *conn) use(db database, data *router.Database) {
	c.edit(func() { c.db = db })
	c.data.DB = data
}

func (c *conn) useFirstDatabase() {
	data, _ := c.s.router.Select("0") // which is always there
	c.use(firstDatabase, data)
}

const errOnlyBus command.Error = "ERR the selected name is that of a bus, which has no keys; select 0, or the name of a cache"

// runOnData has the router run a command.
func (c *conn) runOnData(e *entry, args []string) {
	command.Require(c.data.DB != nil, errOnlyBus)
	if c.waited = false; e.mayBlock {
		c.flush(true)
	} else if e.flushes {
		c.s.flushTracking()
	}
	if e.Has(command.Write | command.MayReplicate) {
		c.beginWrite(e.mayBlock)
		defer c.endWrite()
	}
	c.data.Run(c.ctx, e.Spec, args, &c.Writer)
	if e.mayBlock && c.closing && bytes.HasPrefix(c.B, []byte("-"+errInterrupted)) {
		c.B = c.B[:0] // a client that loses its connection tries another
	} else if e.Name == "object|freq" {
		c.addHeat(args[2])
	}
	if c.track.on {
		c.settleGuesses()
		if c.trackWrites(e, args); c.waited {
			c.trackReads(e, args, true)
		}
	}
}

func replyFor(err error) string {
	if errors.Is(err, context.Canceled) {
		return string(errInterrupted)
	}
	return router.ErrorText(err)
}

// origin tells the client's changes from all others in the cluster.
func (c *conn) origin() string { return c.s.runID[:12] + strconv.FormatInt(c.id, 36) }

// readEvent returns the names of what has happened to a key, and the origin of the client
// that did it, if that gave one.
func readEvent(m *messaging.Message) (names, origin string) {
	if names = m.Payload; strings.Contains(names, "@") {
		origin = names[strings.LastIndexByte(names, '@')+1:]
		return strings.ReplaceAll(names, "@"+origin, ""), origin
	}
	if names == "" || names == proto.Created {
		names += [...]string{proto.KeySet: "set", proto.KeyDeleted: "del", proto.KeyExpired: "expired", proto.KeyEvicted: "evicted", proto.KeyRetimed: "expire"}[m.Kind]
	}
	return names, ""
}
