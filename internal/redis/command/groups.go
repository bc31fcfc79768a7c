package command

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// This file is the commands on a stream's readers, and those that describe a stream.

const errNoStream Error = "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically."

func groupCommands() []*Spec {
	second, streams := keysBetween(2, 2), Keys{Find: streamKeys}
	const newConsumer = "xgroup-createconsumer"
	const delivers = Unannounced + "+" + newConsumer
	return family("stream",
		&Spec{Name: "xread", Arity: -4, Flags: ReadOnly | Blocking, Keys: streams, Run: xread},
		&Spec{Name: "xreadgroup", Arity: -7, Flags: Write | Blocking, Keys: streams, Event: delivers, Run: xread},
		&Spec{Name: "xack", Arity: -4, Flags: Write | Fast, Event: Unannounced, Run: xack},
		&Spec{Name: "xpending", Arity: -3, Flags: ReadOnly, Run: xpending},
		&Spec{Name: "xclaim", Arity: -6, Flags: Write | Fast, Event: delivers, Run: xclaim},
		&Spec{Name: "xautoclaim", Arity: -6, Flags: Write | Fast, Event: delivers, Run: xautoclaim},
		&Spec{Name: "xgroup", Arity: -2, Subcommands: []*Spec{
			{Name: "xgroup|create", Arity: -5, Flags: grows, Keys: second, Event: "xgroup-create", Run: func(c *Call) { placeGroup(c, dt.GroupCreate) }},
			{Name: "xgroup|setid", Arity: -5, Flags: Write, Keys: second, Event: "xgroup-setid", Run: func(c *Call) { placeGroup(c, dt.GroupSetID) }},
			{Name: "xgroup|destroy", Arity: 4, Flags: Write, Keys: second, Event: "xgroup-destroy", Run: withNames(dt.GroupDestroy)},
			{Name: "xgroup|createconsumer", Arity: 5, Flags: grows, Keys: second, Event: newConsumer, Run: withNames(dt.GroupAddConsumer)},
			{Name: "xgroup|delconsumer", Arity: 5, Flags: Write, Keys: second, Event: "xgroup-delconsumer", Run: withNames(dt.GroupRemoveConsumer)},
			Help("xgroup",
				"CREATE <key> <groupname> <id|$> [option]",
				"    Create a new consumer group. Options are:",
				"    * MKSTREAM",
				"      Create the empty stream if it does not exist.",
				"    * ENTRIESREAD entries_read",
				"      Set the group's entries_read counter (internal use).",
				"CREATECONSUMER <key> <groupname> <consumer>",
				"    Create a new consumer in the specified group.",
				"DELCONSUMER <key> <groupname> <consumer>",
				"    Remove the specified consumer.",
				"DESTROY <key> <groupname>",
				"    Remove the specified group.",
				"SETID <key> <groupname> <id|$> [ENTRIESREAD entries_read]",
				"    Set the current group ID and entries_read counter."),
		}},
		&Spec{Name: "xinfo", Arity: -2, Subcommands: []*Spec{
			{Name: "xinfo|stream", Arity: -3, Flags: ReadOnly, Keys: second, Summary: "The `radix-tree` figures count hundreds of entries", Run: xinfoStream},
			{Name: "xinfo|groups", Arity: 3, Flags: ReadOnly, Keys: second, Run: xinfoGroups},
			{Name: "xinfo|consumers", Arity: 4, Flags: ReadOnly, Keys: second, Run: xinfoConsumers},
			Help("xinfo",
				"CONSUMERS <key> <groupname>",
				"    Show consumers of <groupname>.",
				"GROUPS <key>",
				"    Show the stream consumer groups.",
				"STREAM <key> [FULL [COUNT <count>]",
				"    Show information about the stream."),
		}},
	)
}

func errSubcommand(c *Call) Error {
	return Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try %s HELP.", c.Args[1], strings.ToUpper(c.Args[0]))
}

// cText is an argument as Redis quotes it in an error.
func cText(arg string) string { return clip(arg, len(arg)) }

// inGroup runs a request on a stream's group. more ends the text of the error for none.
func (c *Call) inGroup(key, group, more string, b dt.Builder) dt.Reader {
	r, err := c.try([]string{key}, b)
	if err == dt.ErrNoKey || err == dt.ErrNoGroup {
		panic(Errorf("NOGROUP No such key '%s' or consumer group '%s'%s", cText(key), cText(group), more))
	}
	succeed(err)
	return r
}

// inSubcommand is inGroup for XGROUP and XINFO.
func (c *Call) inSubcommand(noKey Error, b dt.Builder) dt.Reader {
	r, err := c.try(c.Args[2:3], b)
	if Require(err != dt.ErrNoKey, noKey); err == dt.ErrNoGroup {
		panic(Errorf("NOGROUP No such consumer group '%s' for key name '%s'", cText(c.Args[3]), cText(c.Args[2])))
	}
	succeed(err)
	return r
}

// lookAt is a request that fails unless there is such a group, and does nothing else.
func lookAt(group string) dt.Builder {
	return dt.New(dt.GroupPending).Text(group).Nil().Int(0).ID(dt.ID{}).ID(dt.ID{}).Int(0)
}

func withNames(op dt.Op) func(*Call) {
	return func(c *Call) {
		r := c.inSubcommand(errNoStream, c.op(op).Text(c.Args[3:]...))
		c.relay(&r)
	}
}

// placeGroup is XGROUP's CREATE and SETID.
func placeGroup(c *Call, op dt.Op) {
	creates, createStream, read := op == dt.GroupCreate, false, int64(-1)
	for o := options(c.Args[5:]); len(o) > 0; {
		if creates && o.has("mkstream", 0) {
			createStream = true
			continue
		}
		Require(o.has("entriesread", 1), errSubcommand(c))
		read = Int64(o.next())
		Require(read >= -1, "ERR value for ENTRIESREAD must be positive or -1")
	}
	b := c.op(op).Text(c.Args[3])
	if creates {
		b = b.Bool(createStream)
	}
	if err := attempt(func() {
		switch Require(len(c.Args) <= 8, errSubcommand(c)); {
		case c.Args[4] == "$":
			b = b.Nil()
		case creates:
			b = b.ID(streamID(c.Args[4]))
		default:
			b = b.ID(anyID(c.Args[4], 0))
		}
	}); err != "" {
		if Require(c.kindOf(c.Args[2], kind.Stream) != kind.Missing || createStream, errNoStream); !creates {
			c.inSubcommand(errNoStream, lookAt(c.Args[3]))
		}
		panic(err)
	}
	c.inSubcommand(errNoStream, b.Int64(read))
	c.OK()
}

func streamKeys(args []string) []string {
	for o := options(args[1:]); ; {
		switch {
		case o.has("block", 1), o.has("count", 1):
			o = o[1:]
		case o.has("group", 2):
			o = o[2:]
		case o.has("noack", 0):
		case o.has("streams", 2) && len(o)%2 == 0:
			return slices.Clip(o[:len(o)/2])
		default:
			return nil
		}
	}
}

// reading is the arguments of XREAD or XREADGROUP.
type reading struct {
	keys, ids     []string
	names         []string // of the group and the consumer
	count         int64
	noAck, blocks bool
	timeout       time.Duration
}

func (q *reading) read(c *Call) {
	const onlyInGroup = " option is only supported by XREADGROUP. You called XREAD instead."
	o, grouped := options(c.Args[1:]), c.Spec.Has(Write)
	for !o.has("streams", 1) {
		switch {
		case o.has("block", 1):
			if c.Script {
				panic(Errorf("ERR %s command is not allowed with BLOCK option from scripts", c.Args[0]))
			}
			q.blocks, q.timeout = true, timeoutOf(intOr(o.next(), "ERR timeout is not an integer or out of range"))
		case o.has("count", 1):
			q.count = max(Int64(o.next()), 0)
		case o.has("group", 2):
			Require(grouped, "ERR The GROUP"+onlyInGroup)
			q.names, o = o[:2], o[2:]
		case o.has("noack", 0):
			Require(grouped, "ERR The NOACK"+onlyInGroup)
			q.noAck = true
		default:
			panic(ErrSyntax)
		}
	}
	Require(len(o)%2 == 0, "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.")
	Require(!grouped || q.names != nil, "ERR Missing GROUP option for XREADGROUP")
	q.keys, q.ids = o[:len(o)/2], o[len(o)/2:]
}

// appendID appends where to read the key at index i.
func (q *reading) appendID(c *Call, b dt.Builder, i int) dt.Builder {
	switch grouped := q.names != nil; q.ids[i] {
	case "$":
		Require(!grouped, "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.")
		r := c.over(q.keys[i:i+1], dt.New(dt.StreamLastID))
		return b.ID(r.ID())
	case ">":
		Require(grouped, "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.")
		return b.Nil()
	default:
		if id := streamID(q.ids[i]); !grouped || id != dt.MaxID() {
			return b.ID(id)
		}
		return b.Nil()
	}
}

// blame ends the command with the fault of the first of keys that has one.
func (q *reading) blame(c *Call, keys []string) {
	for _, key := range keys {
		if q.names == nil {
			c.kindOf(key, kind.Stream)
		} else {
			c.inGroup(key, q.names[0], " in XREADGROUP with GROUP option", lookAt(q.names[0]))
		}
	}
}

func xread(c *Call) {
	var q reading
	q.read(c)
	b := c.op(dt.StreamRead)
	if q.names != nil {
		b = c.op(dt.GroupRead).Text(q.names...).Bool(q.noAck)
	}
	b = b.Int64(unlimited(q.count))
	for i := range q.keys {
		if err := attempt(func() { b = q.appendID(c, b, i) }); err != "" {
			q.blame(c, q.keys[:i+1])
			panic(err)
		}
	}
	var r dt.Reader
	var err dt.Error
	if q.blocks {
		r, err = c.wait(q.keys, b, q.timeout)
	} else {
		r, err = c.try(q.keys, b)
	}
	if err == dt.ErrNoKey || err == dt.ErrNoGroup {
		q.blame(c, q.keys)
		err = dt.ErrGroupGone // and it has come back since
	}
	succeed(err)
	c.relayStreams(&r, q.keys)
}

func (c *Call) relayStreams(r *dt.Reader, keys []string) {
	n := r.Array()
	switch {
	case n == 0:
		c.NullArray()
	case c.RESP3:
		c.Map(n)
	default:
		c.Array(n)
	}
	for range n {
		if r.Array(); !c.RESP3 {
			c.Array(2)
		}
		c.Bulk(keys[r.Int()])
		c.each(r, func(r *dt.Reader) {
			c.Array(r.Array())
			if c.relay(r); r.Nil() { // the entry has been deleted
				c.NullArray()
			} else {
				c.relay(r)
			}
		})
	}
}

func xack(c *Call) {
	b := c.op(dt.GroupAck).Text(c.Args[2])
	if err := attempt(func() { b = appendIDs(b, c.Args[3:]) }); err != "" {
		_, missing := c.try(c.Args[1:2], lookAt(c.Args[2]))
		Require(missing != 0, err)
		b = c.op(dt.GroupAck).Text(c.Args[2])
	}
	c.answer(b)
}

func xpending(c *Call) {
	key, group, o := c.Args[1], c.Args[2], options(c.Args[3:])
	if len(o) == 0 {
		c.relaySummary(c.inGroup(key, group, "", c.op(dt.GroupSummary).Text(group)))
		return
	}
	Require(len(o) >= 3 && len(o) <= 6, ErrSyntax)
	var minIdle int64
	if o.has("idle", 0) {
		minIdle = Int64(o.next())
		Require(len(o) >= 3, ErrSyntax)
	}
	b, count := c.op(dt.GroupPending).Text(group), max(Int64(o[2]), 0)
	if len(o) > 3 {
		b = b.Text(o[3])
	} else {
		b = b.Nil()
	}
	r := c.inGroup(key, group, "", b.Int64(minIdle).ID(startID(o[0])).ID(endID(o[1])).Int64(count))
	c.relay(&r)
}

func (c *Call) relaySummary(r dt.Reader) {
	c.Array(r.Array())
	pending := r.Int()
	c.Int(pending)
	c.relay(&r)
	if c.relay(&r); pending == 0 {
		c.NullArray()
		return
	}
	c.each(&r, func(r *dt.Reader) {
		r.Array()
		c.Bulks(r.Text(), strconv.Itoa(r.Int()))
	})
}

func claimRequest(c *Call) dt.Builder {
	minIdle := intOr(c.Args[4], "ERR Invalid min-idle-time argument for XCLAIM")
	n := slices.IndexFunc(c.Args[5:], func(arg string) bool { _, ok := parseID(arg, 0); return !ok })
	if n < 0 {
		n = len(c.Args) - 5
	}
	var force, justIDs, idle, timed bool
	var last dt.ID
	when, deliveries := int64(0), int64(-1)
	for o := options(c.Args[5+n:]); len(o) > 0; {
		switch {
		case o.has("force", 0):
			force = true
		case o.has("justid", 0):
			justIDs = true
		case o.has("idle", 1):
			idle, timed, when = true, false, intOr(o.next(), "ERR Invalid IDLE option argument for XCLAIM")
		case o.has("time", 1):
			idle, timed, when = false, true, intOr(o.next(), "ERR Invalid TIME option argument for XCLAIM")
		case o.has("retrycount", 1):
			deliveries = intOr(o.next(), "ERR Invalid RETRYCOUNT option argument for XCLAIM")
		case o.has("lastid", 1):
			last = streamID(o.next())
		default:
			panic(Errorf("ERR Unrecognized XCLAIM option '%s'", cText(o[0])))
		}
	}
	b := c.op(dt.GroupClaim).Text(c.Args[2:4]...).Int64(minIdle).Bool(justIDs).Bool(force)
	return appendIDs(appendIf(appendIf(b, when, idle), when, timed).Int64(deliveries).ID(last), c.Args[5:5+n])
}

func xclaim(c *Call) {
	var b dt.Builder
	if err := attempt(func() { b = claimRequest(c) }); err != "" {
		c.inGroup(c.Args[1], c.Args[2], "", lookAt(c.Args[2]))
		panic(err)
	}
	r := c.inGroup(c.Args[1], c.Args[2], "", b)
	c.relay(&r)
}

func xautoclaim(c *Call) {
	const errCount Error = "ERR COUNT must be > 0"
	minIdle, start := intOr(c.Args[4], "ERR Invalid min-idle-time argument for XAUTOCLAIM"), startID(c.Args[5])
	count, justIDs := int64(100), false
	for o := options(c.Args[6:]); len(o) > 0; {
		if o.has("count", 1) {
			count = atLeast(o.next(), 1, errCount)
			Require(count <= math.MaxInt64/16, errCount)
		} else {
			Require(o.has("justid", 0), ErrSyntax)
			justIDs = true
		}
	}
	r := c.inGroup(c.Args[1], c.Args[2], "", c.op(dt.GroupAutoClaim).Text(c.Args[2:4]...).Int64(minIdle).Bool(justIDs).ID(start).Int64(count))
	c.Array(r.Array())
	next := r // which comes last here, and first in Redis
	next.Skip(2)
	c.relay(&next)
	c.relay(&r)
	c.relay(&r)
}

// relayNamed appends the next values, each after its name.
func (c *Call) relayNamed(r *dt.Reader, names ...string) {
	for _, name := range names {
		c.Bulk(name)
		c.relay(r)
	}
}

// relayMaps appends an array of maps, of the first values of each array in the next.
func (c *Call) relayMaps(r *dt.Reader, names ...string) {
	c.each(r, func(r *dt.Reader) {
		n := r.Array()
		c.Map(len(names))
		c.relayNamed(r, names...)
		r.Skip(n - len(names))
	})
}

func xinfoGroups(c *Call) {
	r := c.inSubcommand(ErrNoKey, c.op(dt.GroupList))
	c.relayMaps(&r, "name", "consumers", "pending", "last-delivered-id", "entries-read", "lag")
}

func xinfoConsumers(c *Call) {
	r := c.inSubcommand(ErrNoKey, c.op(dt.GroupConsumers).Text(c.Args[3]))
	c.relayMaps(&r, "name", "pending", "idle")
}

func xinfoStream(c *Call) {
	o, count := options(c.Args[3:]), int64(10)
	full := o.has("full", 0)
	if err := attempt(func() {
		if full && len(o) == 2 && o.has("count", 1) {
			if n := Int64(o.next()); n >= 0 {
				count = n
			}
		}
		Require(len(o) == 0, errSubcommand(c))
	}); err != "" {
		Require(c.kindOf(c.Args[2], kind.Stream) != kind.Missing, ErrNoKey)
		panic(err)
	}
	if !full {
		r := c.inSubcommand(ErrNoKey, c.op(dt.StreamInfo))
		c.Map(10)
		c.relayCounters(&r)
		first := r
		first.Skip(1)
		first.Array()
		c.Bulk("recorded-first-entry-id")
		c.Bulk(idText(first.ID()))
		c.relayNamed(&r, "groups", "first-entry", "last-entry")
		return
	}
	r := c.inSubcommand(ErrNoKey, c.op(dt.StreamDetail).Int64(unlimited(count)))
	c.Map(9)
	c.relayCounters(&r)
	c.relayNamed(&r, "recorded-first-entry-id", "entries")
	c.Bulk("groups")
	c.each(&r, func(r *dt.Reader) {
		c.Map(r.Array())
		c.relayNamed(r, "name", "last-delivered-id", "entries-read", "lag", "pel-count", "pending")
		c.Bulk("consumers")
		c.relayMaps(r, "name", "seen-time", "pel-count", "pending")
	})
}

// relayCounters appends the six pairs with which XINFO STREAM starts. Clients need the
// two on Redis's radix tree, which here count the hundreds by which a stream is trimmed.
func (c *Call) relayCounters(r *dt.Reader) {
	r.Array()
	length := r.Int()
	c.Bulk("length")
	c.Int(length)
	c.Bulk("radix-tree-keys")
	c.Int((length + 99) / 100)
	c.Bulk("radix-tree-nodes")
	c.Int((length+99)/100 + 1)
	c.relayNamed(r, "last-generated-id", "max-deleted-entry-id", "entries-added")
}
