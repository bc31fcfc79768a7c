package command

import (
	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

const errNegativeLimit Error = "ERR LIMIT can't be negative"

func setCommands() []*Spec {
	all := everyKey()
	return family("set",
		&Spec{Name: "sadd", Arity: -3, Flags: growsFast, Run: withElements(dt.SetAdd)},
		&Spec{Name: "srem", Arity: -3, Flags: Write | Fast, Run: withElements(dt.SetRemove)},
		&Spec{Name: "scard", Arity: 2, Flags: ReadOnly | Fast, Run: withElements(dt.SetLen)},
		&Spec{Name: "sismember", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answerFirst(c.op(dt.SetHas).Text(c.Args[2])) }},
		&Spec{Name: "smismember", Arity: -3, Flags: ReadOnly | Fast, Run: withElements(dt.SetHas)},
		&Spec{Name: "smembers", Arity: 2, Flags: ReadOnly, Run: combineSets(dt.Union)},
		&Spec{Name: "sunion", Arity: -2, Flags: ReadOnly, Keys: all, Run: combineSets(dt.Union)},
		&Spec{Name: "sinter", Arity: -2, Flags: ReadOnly, Keys: all, Run: combineSets(dt.Intersection)},
		&Spec{Name: "sdiff", Arity: -2, Flags: ReadOnly, Keys: all, Run: combineSets(dt.Difference)},
		&Spec{Name: "sunionstore", Arity: -3, Flags: grows, Keys: all, Run: storeSets(dt.Union)},
		&Spec{Name: "sinterstore", Arity: -3, Flags: grows, Keys: all, Run: storeSets(dt.Intersection)},
		&Spec{Name: "sdiffstore", Arity: -3, Flags: grows, Keys: all, Run: storeSets(dt.Difference)},
		&Spec{Name: "sintercard", Arity: -3, Flags: ReadOnly, Keys: Counted(1, false), Run: sintercard},
		&Spec{Name: "smove", Arity: 4, Flags: Write | Fast, Keys: twoKeys(), Event: "srem sadd", Run: func(c *Call) {
			c.answerOver(c.Args[1:3], c.op(dt.SetMove).Text(c.Args[3]))
		}},
		&Spec{Name: "spop", Arity: -2, Flags: Write | Fast, Run: spop},
		&Spec{Name: "srandmember", Arity: -2, Flags: ReadOnly, Run: srandmember},
		&Spec{Name: "sscan", Arity: -3, Flags: ReadOnly, Run: func(c *Call) { c.scanCollection(kind.Set) }},
	)
}

// relayMembers appends an array's members, after the head that start makes for them.
func (c *Call) relayMembers(r dt.Reader, start func(n int)) {
	members := texts(&r)
	orderIntegers(members)
	start(len(members))
	for _, m := range members {
		c.Bulk(m)
	}
}

func combineSets(how dt.Combination) func(*Call) {
	return func(c *Call) { c.relayMembers(c.over(c.Args[1:], c.op(dt.SetCombine).Int(int(how))), c.Set) }
}

func storeSets(how dt.Combination) func(*Call) {
	return func(c *Call) { c.answerOver(c.Args[1:], c.op(dt.SetStore).Int(int(how))) }
}

func sintercard(c *Call) {
	n, limit := atLeast(c.Args[1], 1, errKeyCount), int64(0)
	Require(n <= int64(len(c.Args)-2), "ERR Number of keys can't be greater than number of args")
	for o := options(c.Args[2+n:]); len(o) > 0; {
		Require(o.has("limit", 1), ErrSyntax)
		limit = atLeast(o.next(), 0, errNegativeLimit)
	}
	c.answerOver(c.Args[2:2+n], c.op(dt.SetIntersectCount).Int64(unlimited(limit)))
}

func spop(c *Call) {
	if Require(len(c.Args) <= 3, ErrSyntax); len(c.Args) == 2 {
		c.answerFirst(c.op(dt.SetPop).Int(1))
	} else {
		c.relayMembers(c.on(c.op(dt.SetPop).Int64(atLeast(c.Args[2], 0, errNotPositive))), c.Set)
	}
}

func srandmember(c *Call) {
	if Require(len(c.Args) <= 3, ErrSyntax); len(c.Args) == 2 {
		c.answerFirst(c.op(dt.SetSample).Int(1))
		return
	}
	count, _ := c.sampleCount("")
	c.answer(c.op(dt.SetSample).Int64(count))
}
