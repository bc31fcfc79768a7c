package endpoint

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// handler runs a command that needs its connection, and appends the reply. It may fail
// as a [command.Spec]'s Run does.
type handler func(c *conn, args []string)

// entry is what the server knows of a command or subcommand.
type entry struct {
	*command.Spec
	handle handler // nil if the router runs it

	forGuests         bool
	forReaders        bool // those with the read-only password
	forSubscribers    bool // under RESP2
	immediate         bool // MULTI does not queue it
	whileLoading      bool
	mayBlock, flushes bool
	joins             bool // see [conn.executeSeries]

	calls, failed, rejected, nanos atomic.Int64
}

// define adds a command, or a subcommand if it has a name like "client|id". If spec has
// a Run too, that is for transactions and scripts.
func (s *Server) define(spec *command.Spec, handle handler) {
	s.entries[spec] = &entry{Spec: spec, handle: handle}
	if container, _, ok := strings.Cut(spec.Name, "|"); ok {
		spec = &command.Spec{Name: container, Arity: -2, Group: spec.Group, Subcommands: []*command.Spec{spec}}
	}
	s.table.Add(spec)
}

// definer returns a shorthand for define, for the commands of one group.
func (s *Server) definer(group string) func(name string, arity int, flags command.Flags, handle handler) {
	return func(name string, arity int, flags command.Flags, handle handler) {
		s.define(&command.Spec{Name: name, Arity: arity, Flags: flags, Group: group}, handle)
	}
}

// indexCommands gives every command its entry, and every container its HELP.
func (s *Server) indexCommands() {
	for _, top := range s.table.All() {
		help := top.Name + "|help"
		if top.Subcommands != nil && !slices.ContainsFunc(top.Subcommands, func(sub *command.Spec) bool { return sub.Name == help }) {
			s.definer(top.Group)(help, 2, 0, func(c *conn, _ []string) { c.help(top) })
		}
		for _, spec := range append([]*command.Spec{top}, top.Subcommands...) {
			if s.entries[spec] == nil {
				s.entries[spec] = &entry{Spec: spec}
			}
			s.entries[spec].classify()
		}
	}
}

func (e *entry) classify() {
	among := func(names string) bool { return slices.Contains(strings.Fields(names), e.Name) }
	e.forGuests = among("auth hello quit reset")
	e.forSubscribers = among("subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe ping quit reset")
	e.immediate = among("multi exec discard watch quit reset")
	e.mayBlock, e.flushes = e.Has(command.Blocking) || among("wait"), among("flushdb flushall")
	e.joins = among("hset lpush rpush sadd zadd")
	e.whileLoading = e.Group == "connection" && !among("ping client|tracking") || among("info time") || strings.HasPrefix(e.Name, "command")
	e.forReaders = !e.Has(command.Write|command.Admin) && !among("publish spublish script|flush script|kill function|kill") ||
		among("config|get slowlog|len lastsave role")
}

// muting is CLIENT REPLY's state.
type muting struct{ off, skipNext bool }

// execute takes one request.
func (c *conn) execute(args []string) {
	c.replyAt = len(c.B)
	skip, caching := c.mute.skipNext, c.track.caching
	c.mute.skipNext = false
	e, refusal := c.admit(args, true)
	switch {
	case refusal != "":
		c.reject(e, args, refusal)
	case c.queued >= 0 && !e.immediate:
		c.enqueue(e, args)
	default:
		c.invoke(e, args)
		c.book(e, args)
	}
	if caching && c.queued < 0 && (e == nil || !strings.HasPrefix(e.Name, "client|")) {
		c.track.caching = false
	}
	if (skip || c.mute.off) && (e == nil || e.Name != "client|reply" && !e.Has(command.PubSub) || e.Has(command.MayReplicate)) {
		c.B = c.B[:c.replyAt]
	}
}

// admit finds a request's command, and says why it may not run, if so. If mayWait is set
// it sits out a pause, during which the input may move.
func (c *conn) admit(args []string, mayWait bool) (*entry, command.Error) {
	spec, refusal := c.s.table.Find(args)
	if refusal != "" {
		if why := unsupported(args); why != "" && c.access != guest {
			refusal = why
		}
		return nil, refusal
	}
	e := c.tally.entry
	if e == nil || e.Spec != spec {
		e = c.s.entries[spec]
		c.lastCommand.Store(e)
	}
	switch {
	case c.access == guest && !e.forGuests:
		return e, "NOAUTH Authentication required."
	case c.access == readOnly && !e.forReaders:
		return e, command.Errorf("NOPERM this user has no permissions to run the '%s' command", e.Name)
	case c.subs.count > 0 && !c.RESP3 && !e.forSubscribers:
		return e, command.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", e.Name)
	case !e.whileLoading && c.s.loading():
		return e, "LOADING the node is starting"
	case c.monitoring && e.Has(command.Write|command.ReadOnly|command.MayReplicate):
		return e, "ERR Replica can't interact with the keyspace"
	}
	if mayWait && c.s.pause.Load() != nil {
		if c.sitOut(e); c.closing {
			return e, errInterrupted
		}
	}
	if c.s.cfg.Redirect {
		return e, c.s.redirection(e.Keys.Of(args))
	}
	return e, ""
}

func (c *conn) reject(e *entry, args []string, why command.Error) {
	if command.Is(args[0], "post") || command.Is(args[0], "host:") {
		c.s.warn("shoalredis: a client spoke HTTP, and was disconnected; a web page may be trying to reach this endpoint", "client", addrText(c.raw.RemoteAddr()))
		c.closing = true
		return
	}
	if e != nil {
		e.rejected.Add(1)
	}
	if c.queued >= 0 && command.Is(args[0], "exec") {
		c.discard()
		why = "EXECABORT Transaction discarded because of: " + command.Error(strings.TrimPrefix(string(why), "ERR "))
	}
	c.tx.spoilt = c.queued >= 0
	c.Error(string(why))
	c.s.counts.countError(c.B[c.replyAt:])
}

// book counts a command that has just ended.
func (c *conn) book(e *entry, args []string) {
	now := c.s.uptime()
	took := now - c.now
	c.now = now
	c.tally.count(c, e, took)
	if slow := c.s.settings.slowMicros.Load(); slow >= 0 && int64(took/time.Microsecond) >= slow {
		c.s.slowlog.add(c, e, args, took)
	}
}

// invoke appends a command's reply, or the error with which it has ended.
func (c *conn) invoke(e *entry, args []string) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case command.Error:
			c.fail(cause)
		case command.Abort:
			c.fail(cause.Err)
		default:
			panic(cause)
		}
	}()
	if e.Name == "exec" || e.Name == "reset" { // EXEC follows its commands, and a monitor does not see its own RESET
		defer c.s.show(c, e, args)
	} else {
		c.s.show(c, e, args)
	}
	if c.track.on {
		c.trackReads(e, args, false)
	}
	if e.handle != nil {
		e.handle(c, args)
	} else {
		c.runOnData(e, args)
	}
}

// fail makes err the running command's whole reply.
func (c *conn) fail(err error) {
	c.B = c.B[:c.replyAt]
	c.Error(replyFor(err))
}
