package command

import (
	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

func hashCommands() []*Spec {
	const order = "Fields come in the order of their bytes"
	return family("hash",
		&Spec{Name: "hset", Arity: -4, Flags: growsFast, Run: func(c *Call) { c.Int64(hset(c)) }},
		&Spec{Name: "hmset", Arity: -4, Flags: growsFast, Event: "hset", Run: func(c *Call) { hset(c); c.OK() }},
		&Spec{Name: "hsetnx", Arity: 4, Flags: growsFast, Event: "hset", Run: func(c *Call) { c.answer(c.op(dt.HashSet).Bool(true).Text(c.Args[2:]...)) }},
		&Spec{Name: "hget", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answerFirst(c.op(dt.HashGet).Text(c.Args[2])) }},
		&Spec{Name: "hmget", Arity: -3, Flags: ReadOnly | Fast, Run: withElements(dt.HashGet)},
		&Spec{Name: "hdel", Arity: -3, Flags: Write | Fast, Run: withElements(dt.HashRemove)},
		&Spec{Name: "hlen", Arity: 2, Flags: ReadOnly | Fast, Run: withElements(dt.HashLen)},
		&Spec{Name: "hexists", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.Bit(valueLen(c) >= 0) }},
		&Spec{Name: "hstrlen", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.Int(max(valueLen(c), 0)) }},
		&Spec{Name: "hgetall", Arity: 2, Flags: ReadOnly, Summary: order, Run: hgetall},
		&Spec{Name: "hkeys", Arity: 2, Flags: ReadOnly, Summary: order, Run: func(c *Call) { c.answer(c.op(dt.HashAll).Bool(true).Bool(false)) }},
		&Spec{Name: "hvals", Arity: 2, Flags: ReadOnly, Summary: order, Run: func(c *Call) { c.answer(c.op(dt.HashAll).Bool(false).Bool(true)) }},
		&Spec{Name: "hincrby", Arity: 4, Flags: growsFast, Run: func(c *Call) { c.answer(c.op(dt.HashIncr).Text(c.Args[2]).Int64(Int64(c.Args[3]))) }},
		&Spec{Name: "hincrbyfloat", Arity: 4, Flags: growsFast, Run: hincrbyfloat},
		&Spec{Name: "hrandfield", Arity: -2, Flags: ReadOnly, Run: hrandfield},
		&Spec{Name: "hscan", Arity: -3, Flags: ReadOnly, Run: func(c *Call) { c.scanCollection(kind.Hash) }},
	)
}

func hset(c *Call) (added int64) {
	if len(c.Args)%2 == 1 {
		panic(ErrArity(c.Spec.Name))
	}
	r := c.on(c.op(dt.HashSet).Bool(false).Text(c.Args[2:]...))
	return r.Int64()
}

// valueLen returns -1 for a missing field.
func valueLen(c *Call) int {
	if r := c.on(c.op(dt.HashValueLen).Text(c.Args[2])); !r.Nil() {
		return r.Int()
	}
	return -1
}

func hgetall(c *Call) {
	r := c.on(c.op(dt.HashAll).Bool(true).Bool(true))
	for c.Map(r.Array() / 2); r.More(); {
		c.Bulk(r.Text())
	}
}

func hincrbyfloat(c *Call) {
	delta, ok := dt.ParseDecimal(c.Args[3])
	Require(ok, ErrNotFloat)
	Require(!delta.IsInf(), "ERR value is NaN or Infinity")
	r, err := c.try(c.Args[1:2], c.op(dt.HashIncrDecimal).Text(c.Args[2:]...))
	Require(err != dt.ErrNaN, "ERR increment would produce NaN or Infinity")
	succeed(err)
	c.relay(&r)
}

func hrandfield(c *Call) {
	if len(c.Args) == 2 {
		c.answerFirst(c.op(dt.HashSample).Bool(false).Int(1))
		return
	}
	count, withValues := c.sampleCount("withvalues")
	if r := c.on(c.op(dt.HashSample).Bool(withValues).Int64(count)); withValues {
		c.relayPairs(&r, true, c.RESP3)
	} else {
		c.relay(&r)
	}
}
