package command

import (
	"errors"
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/redis/rdb"
)

func dumpCommands() []*Spec {
	return []*Spec{
		{
			Name: "dump", Arity: 2, Flags: ReadOnly | Slow, Group: "generic", Keys: OneKey(), Run: dump,
			Summary: "Up to 40 MiB. Redis 7.0 and later restore it, though it may differ from their own byte by byte",
		},
		{
			Name: "restore", Arity: -4, Flags: Write | DenyOOM | Slow, Group: "generic", Keys: OneKey(), Run: restore,
			Summary: "Up to 40 MiB, from any release of Redis or Valkey. `IDLETIME` and `FREQ` have no effect",
		},
	}
}

func dump(c *Call) {
	e := c.Get(c.Args[1])
	if !e.Exists() {
		c.Null()
		return
	}
	// A tree takes more than its payload: a sorted set's has every member twice.
	payload, err := rdb.Dump(rdb.Value{Kind: e.Kind, Text: e.Value, Root: e.Root}, 3*kind.MaxReply)
	Require(!errors.Is(err, rdb.ErrTooLarge) && len(payload) < kind.MaxReply, "ERR the value is over 40 MiB; use shoal export")
	if err != nil {
		panic(Errorf("ERR %v", err))
	}
	c.Bulk(payload)
}

func restoreOptions(args []string) (replace, absolute bool) {
	var idle, frequency bool
	for i := 0; i < len(args); i++ {
		switch more := i+1 < len(args); {
		case Is(args[i], "replace"):
			replace = true
		case Is(args[i], "absttl"):
			absolute = true
		case Is(args[i], "idletime") && more && !frequency:
			i, idle = i+1, true
			Require(Int64(args[i]) >= 0, "ERR Invalid IDLETIME value, must be >= 0")
		case Is(args[i], "freq") && more && !idle:
			i, frequency = i+1, true
			Require(uint64(Int64(args[i])) <= 255, "ERR Invalid FREQ value, must be >= 0 and <= 255")
		default:
			panic(ErrSyntax)
		}
	}
	return replace, absolute
}

func restore(c *Call) {
	key, now := c.Args[1], c.DB.Now()
	replace, absolute := restoreOptions(c.Args[4:])
	Require(replace || !c.Get(key).Exists(), "BUSYKEY Target key name already exists.")
	deadline := Int64(c.Args[2])
	Require(deadline >= 0, "ERR Invalid TTL value, must be >= 0")
	if deadline > 0 && !absolute {
		deadline = min(deadline, math.MaxInt64-now) + now
	}
	v, loss, err := rdb.Restore(c.Args[3], time.UnixMilli(now), kind.MaxRequest)
	Require(!errors.Is(err, rdb.ErrFooter), "ERR DUMP payload version or checksum are wrong")
	Require(!errors.Is(err, rdb.ErrTooLarge), "ERR the value is over 40 MiB; use shoal import")
	Require(err != nil || loss == "", Errorf("ERR the value has %s, which shoal does not support", loss))
	Require(err == nil && v.Kind != kind.Missing, "ERR Bad data format")
	c.Put(key, Entry{Kind: v.Kind, Value: v.Text, Root: v.Root, Deadline: deadline})
	c.OK()
}
