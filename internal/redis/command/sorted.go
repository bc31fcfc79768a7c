package command

import (
	"math"
	"strings"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

func sortedSetCommands() []*Spec {
	const waits = Write | Blocking | NoScript | Fast
	sources, stored := Counted(1, false), Counted(2, true)
	return family("sorted-set",
		&Spec{Name: "zadd", Arity: -4, Flags: growsFast, Run: func(c *Call) { zadd(c, false) }},
		&Spec{Name: "zincrby", Arity: 4, Flags: growsFast, Run: func(c *Call) { zadd(c, true) }},
		&Spec{Name: "zrem", Arity: -3, Flags: Write | Fast, Run: withElements(dt.SortedRemove)},
		&Spec{Name: "zcard", Arity: 2, Flags: ReadOnly | Fast, Run: withElements(dt.SortedLen)},
		&Spec{Name: "zscore", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answerFirst(c.op(dt.SortedScore).Text(c.Args[2])) }},
		&Spec{Name: "zmscore", Arity: -3, Flags: ReadOnly | Fast, Run: withElements(dt.SortedScore)},
		&Spec{Name: "zrank", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answer(c.op(dt.SortedRank).Bool(false).Text(c.Args[2])) }},
		&Spec{Name: "zrevrank", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answer(c.op(dt.SortedRank).Bool(true).Text(c.Args[2])) }},
		&Spec{Name: "zcount", Arity: 4, Flags: ReadOnly | Fast, Run: withSelection(dt.SortedCount, byScore)},
		&Spec{Name: "zlexcount", Arity: 4, Flags: ReadOnly | Fast, Run: withSelection(dt.SortedCount, byLex)},
		&Spec{Name: "zremrangebyrank", Arity: 4, Flags: Write, Run: withSelection(dt.SortedCut, byRank)},
		&Spec{Name: "zremrangebyscore", Arity: 4, Flags: Write, Run: withSelection(dt.SortedCut, byScore)},
		&Spec{Name: "zremrangebylex", Arity: 4, Flags: Write, Run: withSelection(dt.SortedCut, byLex)},
		&Spec{Name: "zrange", Arity: -4, Flags: ReadOnly, Run: zrange{open: true}.run},
		&Spec{Name: "zrangestore", Arity: -5, Flags: grows, Keys: twoKeys(), Run: zrange{open: true}.run},
		&Spec{Name: "zrevrange", Arity: -4, Flags: ReadOnly, Run: zrange{descending: true}.run},
		&Spec{Name: "zrangebyscore", Arity: -4, Flags: ReadOnly, Run: zrange{by: byScore}.run},
		&Spec{Name: "zrevrangebyscore", Arity: -4, Flags: ReadOnly, Run: zrange{by: byScore, descending: true}.run},
		&Spec{Name: "zrangebylex", Arity: -4, Flags: ReadOnly, Run: zrange{by: byLex}.run},
		&Spec{Name: "zrevrangebylex", Arity: -4, Flags: ReadOnly, Run: zrange{by: byLex, descending: true}.run},
		&Spec{Name: "zunion", Arity: -3, Flags: ReadOnly, Keys: sources, Run: combineSorted(dt.SortedCombine, dt.Union)},
		&Spec{Name: "zinter", Arity: -3, Flags: ReadOnly, Keys: sources, Run: combineSorted(dt.SortedCombine, dt.Intersection)},
		&Spec{Name: "zdiff", Arity: -3, Flags: ReadOnly, Keys: sources, Run: combineSorted(dt.SortedCombine, dt.Difference)},
		&Spec{Name: "zintercard", Arity: -3, Flags: ReadOnly, Keys: sources, Run: combineSorted(dt.SortedIntersectCount, dt.Intersection)},
		&Spec{Name: "zunionstore", Arity: -4, Flags: grows, Keys: stored, Run: combineSorted(dt.SortedStore, dt.Union)},
		&Spec{Name: "zinterstore", Arity: -4, Flags: grows, Keys: stored, Run: combineSorted(dt.SortedStore, dt.Intersection)},
		&Spec{Name: "zdiffstore", Arity: -4, Flags: grows, Keys: stored, Run: combineSorted(dt.SortedStore, dt.Difference)},
		&Spec{Name: "zpopmin", Arity: -2, Flags: Write | Fast, Run: func(c *Call) { zpop(c, false) }},
		&Spec{Name: "zpopmax", Arity: -2, Flags: Write | Fast, Run: func(c *Call) { zpop(c, true) }},
		&Spec{Name: "bzpopmin", Arity: -3, Flags: waits, Keys: keysBetween(1, -2), Event: "zpopmin", Run: func(c *Call) { bzpop(c, false) }},
		&Spec{Name: "bzpopmax", Arity: -3, Flags: waits, Keys: keysBetween(1, -2), Event: "zpopmax", Run: func(c *Call) { bzpop(c, true) }},
		&Spec{Name: "zmpop", Arity: -4, Flags: Write, Keys: sources, Run: zmpop},
		&Spec{Name: "bzmpop", Arity: -5, Flags: Write | Blocking, Keys: Counted(2, false), Run: zmpop},
		&Spec{Name: "zrandmember", Arity: -2, Flags: ReadOnly, Run: zrandmember},
		&Spec{Name: "zscan", Arity: -3, Flags: ReadOnly, Run: func(c *Call) { c.scanCollection(kind.SortedSet) }},
	)
}

// addFlag takes one of the options that ZADD and GEOADD share, if it comes next.
func (o *options) addFlag(flags *dt.AddFlags) bool {
	switch {
	case o.has("nx", 0):
		*flags |= dt.OnlyNew
	case o.has("xx", 0):
		*flags |= dt.OnlyExisting
	case o.has("ch", 0):
		*flags |= dt.CountChanged
	default:
		return false
	}
	return true
}

func zadd(c *Call, incr bool) {
	var flags dt.AddFlags
	o := options(c.Args[2:])
	for more := true; more && len(o) > 0 && o[0] >= "A"; { // digits and signs come before any letter
		switch {
		case o.has("gt", 0):
			flags |= dt.OnlyHigher
		case o.has("lt", 0):
			flags |= dt.OnlyLower
		case o.has("incr", 0):
			incr = true
		default:
			more = o.addFlag(&flags)
		}
	}
	exclusive := flags & (dt.OnlyNew | dt.OnlyHigher | dt.OnlyLower)
	Require(len(o) > 0 && len(o)%2 == 0, ErrSyntax)
	Require(flags&dt.OnlyNew == 0 || flags&dt.OnlyExisting == 0, "ERR XX and NX options at the same time are not compatible")
	Require(exclusive&(exclusive-1) == 0, "ERR GT, LT, and/or NX options at the same time are not compatible")
	Require(!incr || len(o) == 2, "ERR INCR option supports a single increment-element pair")
	op := dt.SortedAdd
	if incr {
		op, c.Event = dt.SortedIncr, "zincr"
	}
	b := c.op(op).Int(int(flags))
	for ; len(o) > 0; o = o[2:] {
		b = b.Float(Float(o[0])).Text(o[1])
	}
	c.answer(b)
}

// selector is a way to choose some of a sorted set's members.
type selector uint8

const (
	byRank selector = iota
	byScore
	byLex
)

func (by selector) append(b dt.Builder, low, high string) dt.Builder {
	switch by {
	case byScore:
		from, excludeFrom := scoreEdge(low)
		to, excludeTo := scoreEdge(high)
		return b.ByScore(from, excludeFrom, to, excludeTo)
	case byLex:
		from, fromEdge := lexEdge(low)
		to, toEdge := lexEdge(high)
		return b.ByLex(from, fromEdge, to, toEdge)
	default:
		rank := func(arg string) int { return int(min(max(Int64(arg), math.MinInt), math.MaxInt)) }
		return b.ByRank(rank(low), rank(high))
	}
}

func scoreEdge(arg string) (score float64, excluded bool) {
	arg, excluded = strings.CutPrefix(arg, "(")
	score, _, ok := parseLoosely(arg)
	Require(ok, "ERR min or max is not a float")
	return score, excluded
}

func lexEdge(arg string) (string, dt.Edge) {
	switch {
	case arg == "-":
		return "", dt.Lowest
	case arg == "+":
		return "", dt.Highest
	case strings.HasPrefix(arg, "("):
		return arg[1:], dt.Excluded
	}
	Require(strings.HasPrefix(arg, "["), "ERR min or max not valid string range item")
	return arg[1:], dt.Included
}

func withSelection(op dt.Op, by selector) func(*Call) {
	return func(c *Call) { c.answer(by.append(c.op(op), c.Args[2], c.Args[3])) }
}

// zrange is ZRANGE, or one of the commands that stand for some of its options.
type zrange struct {
	by         selector
	descending bool
	open       bool // the arguments choose those two
}

func (z zrange) run(c *Call) {
	op, keys, stores := dt.SortedRange, c.Args[1:2], c.Spec.Has(Write)
	if stores {
		op, keys = dt.SortedRangeStore, c.Args[1:3]
	}
	o := options(c.Args[1+len(keys):])
	low, high, offset, limit, withScores := o.next(), o.next(), int64(0), int64(-1), false
	for len(o) > 0 {
		switch {
		case !stores && o.has("withscores", 0):
			withScores = true
		case o.has("limit", 2):
			offset, limit = Int64(o.next()), Int64(o.next())
		case z.open && !z.descending && o.has("rev", 0):
			z.descending = true
		case z.open && z.by == byRank && o.has("byscore", 0):
			z.by = byScore
		case z.open && z.by == byRank && o.has("bylex", 0):
			z.by = byLex
		default:
			panic(ErrSyntax)
		}
	}
	Require(limit == -1 || z.by != byRank, "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX")
	Require(!withScores || z.by != byLex, "ERR syntax error, WITHSCORES not supported in combination with BYLEX")
	if z.by == byRank {
		offset = 0
	} else if z.descending {
		low, high = high, low
	}
	if r := c.over(keys, z.by.append(c.op(op).Bool(z.descending), low, high).Int64(offset).Int64(limit)); stores {
		c.relay(&r)
	} else {
		c.relayPairs(&r, withScores, c.RESP3)
	}
}

// recipe is the options of ZUNION and its like.
type recipe struct {
	weights    []float64
	aggregate  int
	withScores bool
	limit      int64
}

func (p *recipe) read(o options, op dt.Op, how dt.Combination, inputs int) {
	weighs := how != dt.Difference && op != dt.SortedIntersectCount
	for len(o) > 0 {
		switch {
		case weighs && o.has("weights", inputs):
			for p.weights = p.weights[:0]; len(p.weights) < inputs; {
				p.weights = append(p.weights, floatOr(o.next(), "ERR weight value is not a float"))
			}
		case weighs && o.has("aggregate", 1):
			p.aggregate = oneOf(o.next(), ErrSyntax, "sum", "min", "max")
		case op == dt.SortedCombine && o.has("withscores", 0):
			p.withScores = true
		case op == dt.SortedIntersectCount && o.has("limit", 1):
			p.limit = atLeast(o.next(), 0, errNegativeLimit)
		default:
			panic(ErrSyntax)
		}
	}
}

func combineSorted(op dt.Op, how dt.Combination) func(*Call) {
	return func(c *Call) {
		o := options(c.Args[1:])
		if op == dt.SortedStore {
			o.next()
		}
		n := Int64(o.next())
		if n < 1 {
			panic(Errorf("ERR at least 1 input key is needed for '%s' command", c.Spec.Name))
		}
		Require(n <= int64(len(o)), ErrSyntax)
		var p recipe
		if err := attempt(func() { p.read(o[n:], op, how, int(n)) }); err != "" {
			c.over(o[:n], c.op(dt.SortedIntersectCount).Int(0)) // a wrong type comes first
			panic(err)
		}
		b := c.op(op)
		if op == dt.SortedIntersectCount {
			b = b.Int64(unlimited(p.limit))
		} else {
			b = b.Int(int(how)).Int(p.aggregate)
		}
		for _, weight := range p.weights {
			b = b.Float(weight)
		}
		if r := c.over(c.Spec.Keys.Of(c.Args), b); op == dt.SortedCombine {
			c.relayPairs(&r, p.withScores, c.RESP3)
		} else {
			c.relay(&r)
		}
	}
}

func zpop(c *Call, highest bool) {
	count, counted := int64(1), len(c.Args) == 3
	if Require(len(c.Args) <= 3, ErrSyntax); counted {
		count = atLeast(c.Args[2], 0, errNotPositive)
	}
	r := c.on(c.op(dt.SortedPop).Bool(highest).Int64(count))
	if r.Nil() {
		c.Array(0)
		return
	}
	r.Array()
	r.Int()
	c.relayPairs(&r, true, c.RESP3 && counted)
}

func bzpop(c *Call, highest bool) {
	last := len(c.Args) - 1
	if r, found := c.pop(dt.SortedPop, multiPop{c.Args[1:last], highest, 1}, c.Args[last], 3); found {
		r.Array()
		c.Bulk(r.Text())
		c.Double(r.Float())
	}
}

func zmpop(c *Call) {
	p := c.multiPop("min", "max")
	if c.Event = "zpopmin"; p.last {
		c.Event = "zpopmax"
	}
	if r, found := c.pop(dt.SortedPop, p, c.Args[1], 2); found {
		c.relayPairs(&r, true, true)
	}
}

func zrandmember(c *Call) {
	if len(c.Args) == 2 {
		c.answerFirst(c.op(dt.SortedSample).Int(1))
		return
	}
	count, withScores := c.sampleCount("withscores")
	r := c.on(c.op(dt.SortedSample).Int64(count))
	c.relayPairs(&r, withScores, c.RESP3)
}
