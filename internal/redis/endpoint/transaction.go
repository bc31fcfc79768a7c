package endpoint

import (
	"strings"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/router"
)

// queuedOverhead is about what a queued command takes beside its arguments, by the end of EXEC.
const queuedOverhead = 160

// transaction is a connection's state of MULTI and WATCH.
type transaction struct {
	queue   []queued
	flags   command.Flags // of all the commands
	spoilt  bool          // one was refused
	running bool

	bytes, watchedBytes, charged int
}

type queued struct {
	*entry
	args []string
}

func (s *Server) defineTransactions() {
	const flags = command.NoScript | command.Fast
	def := s.definer("transactions")
	def("multi", 1, flags, func(c *conn, _ []string) {
		command.Require(c.queued < 0, "ERR MULTI calls can not be nested")
		c.edit(func() { c.queued = 0 })
		c.OK()
	})
	def("discard", 1, flags, func(c *conn, _ []string) {
		command.Require(c.queued >= 0, "ERR DISCARD without MULTI")
		c.discard()
		c.OK()
	})
	def("unwatch", 1, flags, func(c *conn, _ []string) {
		c.unwatch()
		c.OK()
	})
	s.define(&command.Spec{Name: "exec", Arity: 1, Flags: command.NoScript, Group: "transactions",
		Summary: "The keys, with those watched, must share a slot. Commands that name no key run after the rest."}, (*conn).exec)
	s.define(&command.Spec{Name: "watch", Arity: -2, Flags: flags, Group: "transactions", Keys: command.Keys{First: 1, Last: -1, Step: 1}}, (*conn).watch)
}

func (c *conn) watching() bool { return c.tx.watchedBytes > 0 }

func sizeOf(args []string, overhead int) (bytes int) {
	for _, arg := range args {
		bytes += len(arg) + overhead
	}
	return bytes
}

func (c *conn) watch(args []string) {
	command.Require(c.queued < 0, "ERR WATCH inside MULTI is not allowed")
	command.Require(c.data.DB != nil, errOnlyBus)
	bytes := c.tx.watchedBytes + sizeOf(args[1:], 64)
	command.Require(c.resize(&c.tx.charged, bytes), "ERR there is no room to watch more keys within MaxBufferBytes")
	command.Must(c.data.Watch(c.ctx, args[1:]))
	c.tx.watchedBytes = bytes
	c.OK()
}

func (c *conn) unwatch() {
	c.data.Unwatch()
	c.tx.watchedBytes = 0
	c.resize(&c.tx.charged, c.tx.bytes)
}

func (c *conn) discard() {
	c.tx = transaction{charged: c.tx.charged}
	c.edit(func() { c.queued, c.queuedBytes = -1, 0 })
	c.unwatch()
}

func (c *conn) enqueue(e *entry, args []string) {
	if e.Name == "save" {
		c.reject(e, args, "ERR Command not allowed inside a transaction")
		return
	}
	tx, size := &c.tx, sizeOf(args, 0)
	if !tx.spoilt {
		tx.bytes += size + len(args)*resp.ArgOverhead + queuedOverhead
	}
	if tx.bytes > c.s.cfg.MaxRequestBytes || !c.resize(&tx.charged, tx.bytes+tx.watchedBytes) {
		tx.queue, tx.bytes = nil, 0
		c.resize(&tx.charged, tx.watchedBytes)
		c.reject(e, args, "ERR the queued commands are past MaxRequestBytes, or there is no room for them within MaxBufferBytes; split the transaction")
		return
	}
	if c.Status("QUEUED"); tx.spoilt {
		return
	}
	var text strings.Builder
	text.Grow(size)
	own := make([]string, len(args))
	for i, arg := range args {
		text.WriteString(arg)
		own[i] = text.String()[text.Len()-len(arg):]
	}
	tx.queue, tx.flags = append(tx.queue, queued{e, own}), tx.flags|e.Flags
	c.edit(func() { c.queued, c.queuedBytes = c.queued+1, tx.bytes })
}

// routed reports whether the router runs the command in a transaction.
func (e *entry) routed() bool { return e.handle == nil || e.Run != nil && e.Has(command.MayReplicate) }

// exec has the router run the commands on data as one. Those that need the connection
// run afterwards, and their replies take their places among the others.
func (c *conn) exec([]string) {
	command.Require(c.queued >= 0, "ERR EXEC without MULTI")
	defer c.discard()
	command.Require(!c.tx.spoilt, "EXECABORT Transaction discarded because of previous errors.")
	if c.tx.running = true; c.tx.flags&(command.Write|command.MayReplicate) != 0 {
		c.beginWrite(false)
		defer c.endWrite()
	}
	replies, ok, err := c.data.Exec(c.ctx, c.gather(), c.RESP3)
	if command.Must(err); !ok {
		c.NullArray()
		return
	}
	start, retracked := c.replyAt, false
	c.Array(len(c.tx.queue))
	for _, q := range c.tx.queue {
		if c.replyAt = len(c.B); !q.routed() {
			c.invoke(q.entry, q.args)
			retracked = retracked || q.Name == "client|tracking"
		} else {
			c.s.show(c, q.entry, q.args)
			c.Raw(replies[0])
			if replies = replies[1:]; c.track.on {
				c.trackWrites(q.entry, q.args)
			}
			if c.track.on && retracked {
				c.trackReads(q.entry, q.args, true)
			}
		}
		c.tally.count(c, q.entry, 0)
	}
	c.replyAt = start
}

// gather returns the queued commands that are for the router, each with its database.
func (c *conn) gather() (commands []router.Command) {
	defer c.use(c.db, c.data.DB) // SELECT has yet to run
	for _, q := range c.tx.queue {
		switch {
		case q.Name == "select":
			if data, err := c.s.resolve(q.args[1]); err == nil {
				c.use(databaseCalled(q.args[1]), data)
			}
		case q.Name == "client|caching" && c.track.optIn:
			c.track.caching = true
		case q.routed():
			command.Require(c.data.DB != nil, "EXECABORT Transaction discarded because of: "+errOnlyBus[len("ERR "):])
			if q.flushes {
				c.s.flushTracking()
			} else if c.track.on {
				c.trackReads(q.entry, q.args, false)
			}
			commands = append(commands, router.Command{DB: c.data.DB, Spec: q.Spec, Args: q.args})
		}
	}
	return commands
}
