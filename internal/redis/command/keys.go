package command

import (
	"math"

	"github.com/shoalcache/shoal/internal/kind"
)

func keyCommands() []*Spec {
	const asks, retimes = ReadOnly | Fast | Shallow, Write | Fast | Shallow
	third := Keys{First: 2, Last: 2, Step: 1}
	return append(inGroup("generic", []*Spec{
		{Name: "del", Arity: -2, Flags: Write | Scatters | Shallow, Keys: everyKey(), Run: del},
		{Name: "unlink", Arity: -2, Flags: Write | Fast | Scatters | Shallow, Keys: everyKey(), Run: del},
		{Name: "exists", Arity: -2, Flags: asks | Scatters, Keys: everyKey(), Run: exists},
		{Name: "touch", Arity: -2, Flags: ReadOnly | Fast | Scatters, Keys: everyKey(), Run: exists},
		{Name: "type", Arity: 2, Flags: asks, Run: func(c *Call) { c.Status(TypeName(c.Get(c.Args[1]).Kind)) }},
		{Name: "rename", Arity: 3, Flags: Write, Keys: twoKeys(), Run: func(c *Call) { c.rename(true); c.OK() }},
		{Name: "renamenx", Arity: 3, Flags: Write | Fast, Keys: twoKeys(), Run: func(c *Call) { c.Bit(c.rename(false)) }},
		{Name: "copy", Arity: -3, Flags: Write | DenyOOM, Keys: twoKeys(), Event: "copy_to", Run: copyKey},

		{Name: "expire", Arity: -3, Flags: retimes, Run: func(c *Call) { c.expire(second, c.DB.Now()) }},
		{Name: "pexpire", Arity: -3, Flags: retimes, Run: func(c *Call) { c.expire(1, c.DB.Now()) }},
		{Name: "expireat", Arity: -3, Flags: retimes, Run: func(c *Call) { c.expire(second, 0) }},
		{Name: "pexpireat", Arity: -3, Flags: retimes, Run: func(c *Call) { c.expire(1, 0) }},
		{Name: "persist", Arity: 2, Flags: retimes, Run: persist},
		{Name: "ttl", Arity: 2, Flags: asks, Run: func(c *Call) { c.replyDeadline(second, c.DB.Now()) }},
		{Name: "pttl", Arity: 2, Flags: asks, Run: func(c *Call) { c.replyDeadline(1, c.DB.Now()) }},
		{Name: "expiretime", Arity: 2, Flags: asks, Run: func(c *Call) { c.replyDeadline(second, 0) }},
		{Name: "pexpiretime", Arity: 2, Flags: asks, Run: func(c *Call) { c.replyDeadline(1, 0) }},
	}), &Spec{Name: "object", Arity: -2, Group: "generic", Subcommands: []*Spec{
		{Name: "object|encoding", Arity: 3, Flags: ReadOnly, Group: "generic", Keys: third, Run: describing(func(c *Call, e Entry) { c.Bulk(encodingOf(e)) }),
			Summary: "Names the encoding that Redis would choose by default. shoal has one of its own."},
		{Name: "object|freq", Arity: 3, Flags: ReadOnly | Shallow, Group: "generic", Keys: third, Run: describing(func(c *Call, e Entry) { c.Int(int(e.Frequency)) }),
			Summary: "Unless the policy is LFU, it is 0 for all but a node's 32 hottest keys."},
		{Name: "object|refcount", Arity: 3, Flags: ReadOnly | Shallow, Group: "generic", Keys: third, Run: describing(func(c *Call, _ Entry) { c.Int(1) })},
		{Name: "object|idletime", Arity: 3, Flags: ReadOnly | Shallow, Group: "generic", Keys: third, Summary: "An error, as under Redis's LFU policies.",
			Run: describing(func(*Call, Entry) { panic(Error("ERR idle time is not tracked; use OBJECT FREQ")) })},
		Help("object",
			"ENCODING <key>", "    The encoding that Redis would choose for the key.",
			"FREQ <key>", "    How often the key is read, on a logarithmic scale.",
			"REFCOUNT <key>", "    1, as no values are shared."),
	}}, &Spec{Name: "memory", Arity: -2, Group: "server", Subcommands: []*Spec{
		{Name: "memory|usage", Arity: -3, Flags: ReadOnly | Shallow, Group: "server", Keys: third, Run: memoryUsage},
	}})
}

// TypeName returns what TYPE calls a kind.
func TypeName(k kind.Kind) string {
	return [...]string{
		kind.Missing: "none", kind.Plain: "string", kind.Hash: "hash", kind.List: "list", kind.Set: "set",
		kind.SortedSet: "zset", kind.Stream: "stream", kind.Bitmap: "string", kind.HyperLogLog: "string",
	}[k]
}

func (c *Call) countExisting() (n int) {
	for _, key := range c.Args[1:] {
		if c.Get(key).Exists() {
			n++
		}
	}
	return n
}

func exists(c *Call) { c.Int(c.countExisting()) }

func del(c *Call) {
	c.countExisting() // a key of another slot fails it before any write
	n := 0
	for _, key := range c.Args[1:] {
		if c.Get(key).Exists() {
			n++
		}
		c.Delete(key)
	}
	c.Int(n)
}

func (c *Call) rename(overwrite bool) bool {
	from, to := Key{c.Cache, c.Args[1]}, Key{c.Cache, c.Args[2]}
	e, taken := c.DB.Get(from), c.DB.Get(to).Exists()
	if Require(e.Exists(), ErrNoKey); from == to || taken && !overwrite {
		return false
	}
	c.DB.Put(from, Entry{}, "rename_from")
	c.DB.Put(to, e, "rename_to")
	return true
}

func copyKey(c *Call) {
	overwrite := false
	for i := 3; i < len(c.Args); i++ {
		if Is(c.Args[i], "replace") {
			overwrite = true
			continue
		}
		Require(Is(c.Args[i], "db") && i+1 < len(c.Args), ErrSyntax)
		i++
		Require(Int64(c.Args[i]) == 0 && c.Cache == FirstDatabase, "ERR Copying to another database is not allowed in cluster mode")
	}
	Require(c.Args[1] != c.Args[2], "ERR source and destination objects are the same")
	e := c.Get(c.Args[1])
	copies := e.Exists() && (!c.Get(c.Args[2]).Exists() || overwrite)
	if c.Bit(copies); copies {
		c.Put(c.Args[2], e)
	}
}

// expire reads a time in units of so many milliseconds, from base.
func (c *Call) expire(unit, base int64) {
	var none, some, later, sooner bool
	for _, word := range c.Args[3:] {
		switch {
		case Is(word, "nx"):
			none = true
		case Is(word, "xx"):
			some = true
		case Is(word, "gt"):
			later = true
		case Is(word, "lt"):
			sooner = true
		default:
			panic(Errorf("ERR Unsupported option %s", clip(word, 1024)))
		}
	}
	Require(!none || !some && !later && !sooner, "ERR NX and XX, GT or LT options at the same time are not compatible")
	Require(!later || !sooner, "ERR GT and LT options at the same time are not compatible")
	n := Int64(c.Args[2])
	if n > math.MaxInt64/unit || n < math.MinInt64/unit || n*unit > math.MaxInt64-base {
		panic(errExpireTime(c.Spec.Name))
	}
	key, at := Key{c.Cache, c.Args[1]}, base+n*unit
	e := c.DB.Get(key)
	timed := e.Deadline != 0
	spared := !e.Exists() || none && timed || some && !timed || later && (!timed || at <= e.Deadline) || sooner && timed && at >= e.Deadline
	if c.Bit(!spared); !spared {
		c.DB.Expire(key, max(at, 1), "expire")
	}
}

func persist(c *Call) {
	timed := c.Get(c.Args[1]).Deadline != 0
	if c.Bit(timed); timed {
		c.DB.Expire(Key{c.Cache, c.Args[1]}, 0, "persist")
	}
}

func (c *Call) replyDeadline(unit, base int64) {
	switch e := c.Get(c.Args[1]); {
	case !e.Exists():
		c.Int(-2)
	case e.Deadline == 0:
		c.Int(-1)
	default:
		left := max(e.Deadline-base, 0)
		c.Int64(left/unit + (left%unit+unit/2)/unit)
	}
}

func describing(describe func(*Call, Entry)) func(*Call) {
	return func(c *Call) {
		if e := c.Get(c.Args[2]); e.Exists() {
			describe(c, e)
		} else {
			c.Null()
		}
	}
}

func memoryUsage(c *Call) {
	for i := 3; i < len(c.Args); i += 2 {
		Require(Is(c.Args[i], "samples") && i+1 < len(c.Args) && Int64(c.Args[i+1]) >= 0, ErrSyntax)
	}
	describing(func(c *Call, e Entry) { c.Int64(max(e.Size, int64(len(e.Value))+e.Root.Size())) })(c)
}

func encodingOf(e Entry) string {
	small := func(items, bytes int) bool {
		for it := range e.Root.Ascend(0, items) {
			if len(it.Key) > bytes || len(it.Value) > bytes {
				return false
			}
		}
		return e.Root.Len() <= items
	}
	_, number := ParseInt(e.Value)
	switch {
	case number:
		return "int"
	case e.Kind == kind.Plain && len(e.Value) <= 44:
		return "embstr"
	case isString(e):
		return "raw"
	case e.Kind == kind.List:
		return "quicklist"
	case e.Kind == kind.Stream:
		return "stream"
	case e.Kind == kind.SortedSet && small(2*128, 64+9), e.Kind == kind.Hash && small(128, 64):
		return "listpack"
	case e.Kind == kind.SortedSet:
		return "skiplist"
	case e.Kind == kind.Set && e.Root.Len() <= 512:
		for it := range e.Root.Ascend(0, 512) {
			if _, number = ParseInt(it.Key); !number {
				return "hashtable"
			}
		}
		return "intset"
	}
	return "hashtable"
}
