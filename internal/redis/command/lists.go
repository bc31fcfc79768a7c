package command

import (
	"cmp"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

func listCommands() []*Spec {
	const waits = Write | Blocking | NoScript
	return family("list",
		&Spec{Name: "lpush", Arity: -3, Flags: growsFast, Run: push(false, false)},
		&Spec{Name: "rpush", Arity: -3, Flags: growsFast, Run: push(true, false)},
		&Spec{Name: "lpushx", Arity: -3, Flags: growsFast, Event: "lpush", Run: push(false, true)},
		&Spec{Name: "rpushx", Arity: -3, Flags: growsFast, Event: "rpush", Run: push(true, true)},
		&Spec{Name: "lpop", Arity: -2, Flags: Write | Fast, Run: func(c *Call) { lpop(c, false) }},
		&Spec{Name: "rpop", Arity: -2, Flags: Write | Fast, Run: func(c *Call) { lpop(c, true) }},
		&Spec{Name: "blpop", Arity: -3, Flags: waits, Keys: keysBetween(1, -2), Event: "lpop", Run: func(c *Call) { blpop(c, false) }},
		&Spec{Name: "brpop", Arity: -3, Flags: waits, Keys: keysBetween(1, -2), Event: "rpop", Run: func(c *Call) { blpop(c, true) }},
		&Spec{Name: "lmpop", Arity: -4, Flags: Write, Keys: Counted(1, false), Run: lmpop},
		&Spec{Name: "blmpop", Arity: -5, Flags: Write | Blocking, Keys: Counted(2, false), Run: lmpop},
		&Spec{Name: "lmove", Arity: 5, Flags: grows, Keys: twoKeys(), Run: lmove},
		&Spec{Name: "blmove", Arity: 6, Flags: waits | DenyOOM, Keys: twoKeys(), Run: lmove},
		&Spec{Name: "rpoplpush", Arity: 3, Flags: grows, Keys: twoKeys(), Run: func(c *Call) { moveElement(c, true, false) }},
		&Spec{Name: "brpoplpush", Arity: 4, Flags: waits | DenyOOM, Keys: twoKeys(), Run: func(c *Call) { moveElement(c, true, false) }},
		&Spec{Name: "llen", Arity: 2, Flags: ReadOnly | Fast, Run: withElements(dt.ListLen)},
		&Spec{Name: "lrange", Arity: 4, Flags: ReadOnly, Run: func(c *Call) { c.answer(listSpan(c, dt.ListRange)) }},
		&Spec{Name: "ltrim", Arity: 4, Flags: Write, Run: func(c *Call) { c.on(listSpan(c, dt.ListTrim)); c.OK() }},
		&Spec{Name: "lindex", Arity: 3, Flags: ReadOnly, Run: lindex},
		&Spec{Name: "lset", Arity: 4, Flags: grows, Run: lset},
		&Spec{Name: "linsert", Arity: 5, Flags: grows, Run: linsert},
		&Spec{Name: "lrem", Arity: 4, Flags: Write, Run: func(c *Call) { c.answer(c.op(dt.ListRemove).Int64(Int64(c.Args[2])).Text(c.Args[3])) }},
		&Spec{Name: "lpos", Arity: -3, Flags: ReadOnly, Run: lpos},
	)
}

func push(back, onlyExisting bool) func(*Call) {
	return func(c *Call) { c.answer(c.op(dt.ListPush).Bool(back).Bool(onlyExisting).Text(c.Args[2:]...)) }
}

func lpop(c *Call, back bool) {
	count, counted := int64(1), len(c.Args) == 3
	if len(c.Args) > 3 {
		panic(ErrArity(c.Spec.Name))
	} else if counted {
		count = atLeast(c.Args[2], 0, errNotPositive)
	}
	switch r := c.on(c.op(dt.ListPop).Bool(back).Int64(count)); {
	case !r.Nil():
		r.Array()
		if r.Int(); !counted {
			r.Array()
		}
		c.relay(&r)
	case counted:
		c.NullArray()
	default:
		c.Null()
	}
}

func blpop(c *Call, back bool) {
	last := len(c.Args) - 1
	if r, found := c.pop(dt.ListPop, multiPop{c.Args[1:last], back, 1}, c.Args[last], 2); found {
		r.Array()
		c.relay(&r)
	}
}

// atEnd names an event at one end of a list.
func atEnd(back bool, event string) string {
	if back {
		return "r" + event
	}
	return "l" + event
}

func lmpop(c *Call) {
	p := c.multiPop("left", "right")
	c.Event = atEnd(p.last, "pop")
	if r, found := c.pop(dt.ListPop, p, c.Args[1], 2); found {
		c.relay(&r)
	}
}

func lmove(c *Call) {
	moveElement(c, oneOf(c.Args[3], ErrSyntax, "left", "right") == 1, oneOf(c.Args[4], ErrSyntax, "left", "right") == 1)
}

func moveElement(c *Call, fromBack, toBack bool) {
	if c.Args[1] == c.Args[2] {
		c.Event = atEnd(toBack, "push") + "+" + atEnd(fromBack, "pop")
	} else {
		c.Event = atEnd(fromBack, "pop") + " " + atEnd(toBack, "push")
	}
	b := c.op(dt.ListMove).Bool(fromBack).Bool(toBack)
	if !c.Spec.Has(Blocking) {
		c.answerOver(c.Args[1:3], b)
		return
	}
	r, err := c.wait(c.Args[1:3], b, seconds(c.Args[len(c.Args)-1]))
	succeed(err)
	if _, inTransaction := c.DB.(*Draft); !inTransaction && r.Nil() {
		c.NullArray()
	} else {
		c.relay(&r)
	}
}

func listSpan(c *Call, op dt.Op) dt.Builder {
	return c.op(op).Int64(Int64(c.Args[2])).Int64(Int64(c.Args[3]))
}

func lindex(c *Call) {
	var index int64
	if c.parsedLate(func() { index = Int64(c.Args[2]) }, kind.List) {
		c.answer(c.op(dt.ListGet).Int64(index))
	} else {
		c.Null()
	}
}

func lset(c *Call) {
	var index int64
	Require(c.parsedLate(func() { index = Int64(c.Args[2]) }, kind.List), ErrNoKey)
	_, err := c.try(c.Args[1:2], c.op(dt.ListSet).Int64(index).Text(c.Args[3]))
	Require(err != dt.ErrNoElement, "ERR index out of range")
	succeed(err)
	c.OK()
}

func linsert(c *Call) {
	c.answer(c.op(dt.ListInsert).Int(oneOf(c.Args[2], ErrSyntax, "before", "after")).Text(c.Args[3:]...))
}

func lpos(c *Call) {
	var rank, count, compared int64
	for o := options(c.Args[3:]); len(o) > 0; {
		switch {
		case o.has("rank", 1):
			rank = Int64(o.next())
			Require(rank != 0, "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list")
		case o.has("count", 1):
			count = unlimited(atLeast(o.next(), 0, "ERR COUNT can't be negative"))
		case o.has("maxlen", 1):
			compared = atLeast(o.next(), 0, "ERR MAXLEN can't be negative")
		default:
			panic(ErrSyntax)
		}
	}
	if b := c.op(dt.ListFind).Text(c.Args[2]).Int64(cmp.Or(rank, 1)).Int64(cmp.Or(count, 1)).Int64(unlimited(compared)); count == 0 {
		c.answerFirst(b)
	} else {
		c.answer(b)
	}
}
