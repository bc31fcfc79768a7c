package command

import (
	"math"
	"strconv"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// Bitmaps and HyperLogLogs are trees, which these commands show as strings.

const errStringTooLong Error = "ERR string exceeds maximum allowed size (proto-max-bulk-len)"

func stringCommands() []*Spec {
	pairs := Keys{First: 1, Last: -1, Step: 2}
	return inGroup("string", []*Spec{
		{Name: "get", Arity: 2, Flags: ReadOnly | Fast, Run: func(c *Call) { c.replyString(c.Get(c.Args[1])) }},
		{Name: "mget", Arity: -2, Flags: ReadOnly | Fast | Scatters, Keys: everyKey(), Run: mget},
		{Name: "getdel", Arity: 2, Flags: Write | Fast, Run: getdel},
		{Name: "getex", Arity: -2, Flags: Write | Fast, Run: getex},
		{Name: "strlen", Arity: 2, Flags: ReadOnly | Fast, Run: func(c *Call) { c.Int64(c.stringLen(c.Args[1])) }},
		{Name: "getrange", Arity: 4, Flags: ReadOnly, Run: getrange},
		{Name: "substr", Arity: 4, Flags: ReadOnly, Run: getrange},
		{Name: "lcs", Arity: -3, Flags: ReadOnly, Keys: twoKeys(), Run: lcs},

		{Name: "set", Arity: -3, Flags: grows, Run: func(c *Call) { c.set(c.Args[2], ParseSet(c.Args), c.OK, c.Null) }},
		{Name: "getset", Arity: 3, Flags: grows | Fast, Run: func(c *Call) { c.set(c.Args[2], SetOptions{Get: true}, nil, nil) }},
		{Name: "setnx", Arity: 3, Flags: grows | Fast, Run: func(c *Call) {
			c.set(c.Args[2], SetOptions{IfMissing: true}, func() { c.Int(1) }, func() { c.Int(0) })
		}},
		{Name: "setex", Arity: 4, Flags: grows, Run: func(c *Call) { c.set(c.Args[3], SetOptions{Expiry: Expiry{c.Args[2], second, false}}, c.OK, nil) }},
		{Name: "psetex", Arity: 4, Flags: grows, Run: func(c *Call) { c.set(c.Args[3], SetOptions{Expiry: Expiry{c.Args[2], 1, false}}, c.OK, nil) }},
		{Name: "mset", Arity: -3, Flags: grows | Scatters, Keys: pairs, Event: "set", Run: func(c *Call) { c.setAll(false); c.OK() }},
		{Name: "msetnx", Arity: -3, Flags: grows, Keys: pairs, Event: "set", Run: func(c *Call) { c.Bit(c.setAll(true)) }},
		{Name: "append", Arity: 3, Flags: grows | Fast, Run: func(c *Call) { c.writeAt(c.stringLen(c.Args[1]), c.Args[2]) }},
		{Name: "setrange", Arity: 4, Flags: grows, Run: setrange},

		{Name: "incr", Arity: 2, Flags: grows | Fast, Event: "incrby", Run: func(c *Call) { c.increase(1) }},
		{Name: "decr", Arity: 2, Flags: grows | Fast, Event: "incrby", Run: func(c *Call) { c.increase(-1) }},
		{Name: "incrby", Arity: 3, Flags: grows | Fast, Run: func(c *Call) { c.increase(Int64(c.Args[2])) }},
		{Name: "decrby", Arity: 3, Flags: grows | Fast, Event: "incrby", Run: decrby},
		{Name: "incrbyfloat", Arity: 3, Flags: grows | Fast, Run: incrbyfloat},
	})
}

func isString(e Entry) bool {
	return e.Kind <= kind.Plain || e.Kind == kind.Bitmap || e.Kind == kind.HyperLogLog
}

func textOf(e Entry) string {
	if Require(isString(e), ErrWrongType); e.Kind <= kind.Plain {
		return e.Value
	}
	return flatten(e)
}

func (c *Call) replyString(e Entry) {
	if e.Exists() {
		c.Bulk(textOf(e))
	} else {
		c.Null()
	}
}

func (c *Call) onBitmap(key string, b datatype.Builder) datatype.Reader {
	in := datatype.Read(c.Collect([]string{key}, b.Request()))
	Require(in.Err() == nil, errStringTooLong)
	return in
}

func flatten(e Entry) string {
	if e.Kind == kind.Bitmap {
		keys := []kind.Key{{Kind: e.Kind, Root: e.Root}}
		in := datatype.Read(datatype.Apply(datatype.New(datatype.BitmapLen).Request(), keys, kind.Env{}).Reply)
		Require(in.Int64() <= kind.MaxElement, "ERR the string is over 32 MiB; read it in parts, with GETRANGE")
	}
	return datatype.StringOf(e.Kind, e.Root)
}

func (c *Call) stringLen(key string) int64 {
	if e := c.Get(key); e.Kind != kind.Bitmap {
		return int64(len(textOf(e)))
	}
	in := c.onBitmap(key, datatype.New(datatype.BitmapLen))
	return in.Int64()
}

func mget(c *Call) {
	c.Array(len(c.Args) - 1)
	for _, key := range c.Args[1:] {
		if e := c.Get(key); isString(e) {
			c.replyString(e)
		} else {
			c.Null()
		}
		Require(len(c.B) <= kind.MaxReply, ErrReplyTooLarge)
	}
}

func getdel(c *Call) {
	c.replyString(c.Get(c.Args[1]))
	c.Delete(c.Args[1])
}

func getrange(c *Call) {
	key, start, end := c.Args[1], Int64(c.Args[2]), Int64(c.Args[3])
	n := c.stringLen(key)
	backwards := start < 0 && end < 0 && start > end
	if start < 0 {
		start = max(n+start, 0)
	}
	if end < 0 {
		end = max(n+end, 0)
	}
	switch e, end := c.Get(key), min(end, n-1); {
	case backwards || start > end:
		c.Bulk("")
	case e.Kind == kind.Bitmap:
		in := c.onBitmap(key, datatype.New(datatype.BitmapBytes).Int64(start).Int64(end))
		c.Bulk(in.Text())
	default:
		c.Bulk(textOf(e)[start : end+1])
	}
}

func setrange(c *Call) {
	offset := Int64(c.Args[2])
	if Require(offset >= 0, "ERR offset is out of range"); c.Args[3] == "" {
		c.Int64(c.stringLen(c.Args[1]))
	} else {
		c.writeAt(offset, c.Args[3])
	}
}

func (c *Call) writeAt(offset int64, text string) {
	key := c.Args[1]
	e := c.Get(key)
	if e.Kind == kind.Bitmap {
		in := c.onBitmap(key, datatype.New(datatype.BitmapWrite).Int64(offset).Text(text))
		c.Int64(in.Int64())
		return
	}
	old := textOf(e)
	Require(offset <= kind.MaxElement-int64(len(text)), errStringTooLong)
	b := make([]byte, max(len(old), int(offset)+len(text)))
	copy(b, old)
	copy(b[offset:], text)
	c.Put(key, plain(string(b), e.Deadline))
	c.Int(len(b))
}

func plain(value string, deadline int64) Entry {
	return Entry{Kind: kind.Plain, Value: value, Deadline: deadline}
}

func decrby(c *Call) {
	by := Int64(c.Args[2])
	Require(by != math.MinInt64, "ERR decrement would overflow")
	c.increase(-by)
}

func (c *Call) increase(by int64) {
	var n int64
	e := c.Get(c.Args[1])
	if e.Exists() {
		n = Int64(textOf(e))
	}
	Require(by >= 0 && n <= math.MaxInt64-by || by < 0 && n >= math.MinInt64-by, "ERR increment or decrement would overflow")
	c.Put(c.Args[1], Entry{Kind: kind.Plain, Value: strconv.FormatInt(n+by, 10), Deadline: e.Deadline, counts: true, added: by})
	c.Int64(n + by)
}

// incrbyfloat borrows the arithmetic of HINCRBYFLOAT, on a hash of its own.
func incrbyfloat(c *Call) {
	e, old := c.Get(c.Args[1]), "0"
	if e.Exists() {
		old = textOf(e)
	}
	hash := make([]kind.Key, 1)
	datatype.Apply(datatype.New(datatype.HashSet).Bool(false).Text("", old).Request(), hash, kind.Env{})
	in := datatype.Read(datatype.Apply(datatype.New(datatype.HashIncrDecimal).Text("", c.Args[2]).Request(), hash, kind.Env{}).Reply)
	Require(in.Err() != datatype.ErrNaN, "ERR increment would produce NaN or Infinity") //nolint:errorlint // it is never wrapped
	Require(in.Err() == nil, ErrNotFloat)
	sum := in.Text()
	c.Put(c.Args[1], plain(sum, e.Deadline))
	c.Bulk(sum)
}
