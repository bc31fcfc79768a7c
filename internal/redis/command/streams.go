package command

import (
	"math"
	"strings"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

const errBadID Error = "ERR Invalid stream ID specified as stream command argument"

func streamCommands() []*Spec {
	return family("stream",
		&Spec{Name: "xadd", Arity: -5, Flags: growsFast, Event: "xadd+xtrim", Run: xadd},
		&Spec{Name: "xtrim", Arity: -4, Flags: Write, Summary: "`~` trims by hundreds", Run: xtrim},
		&Spec{Name: "xlen", Arity: 2, Flags: ReadOnly | Fast, Run: withElements(dt.StreamLen)},
		&Spec{Name: "xrange", Arity: -4, Flags: ReadOnly, Run: func(c *Call) { xrange(c, false, c.Args[2], c.Args[3]) }},
		&Spec{Name: "xrevrange", Arity: -4, Flags: ReadOnly, Run: func(c *Call) { xrange(c, true, c.Args[3], c.Args[2]) }},
		&Spec{Name: "xdel", Arity: -3, Flags: Write | Fast, Run: xdel},
		&Spec{Name: "xsetid", Arity: -3, Flags: growsFast, Run: xsetid},
	)
}

// parseID reads an ID, whose second number may be left out.
func parseID(arg string, seq uint64) (dt.ID, bool) {
	number := func(s string) (uint64, bool) {
		signed, _ := ParseInt(s)
		n, ok := parseUnsigned(s)
		return n, ok && signed >= 0
	}
	first, second, both := strings.Cut(arg, "-")
	time, ok := number(first)
	if ok && both {
		seq, ok = number(second)
	}
	return dt.ID{Time: time, Seq: seq}, ok && len(arg) < 128
}

func streamID(arg string) dt.ID {
	id, ok := parseID(arg, 0)
	Require(ok, errBadID)
	return id
}

// anyID also takes the signs for the lowest ID and the highest.
func anyID(arg string, seq uint64) dt.ID {
	switch arg {
	case "-":
		return dt.ID{}
	case "+":
		return dt.MaxID()
	}
	id, ok := parseID(arg, seq)
	Require(ok, errBadID)
	return id
}

// startID returns the first ID of an interval.
func startID(arg string) dt.ID {
	if !strings.HasPrefix(arg, "(") {
		return anyID(arg, 0)
	}
	id := streamID(arg[1:])
	Require(id != dt.MaxID(), "ERR invalid start ID for the interval")
	if id.Seq++; id.Seq == 0 {
		id.Time++
	}
	return id
}

// endID returns the last ID of an interval.
func endID(arg string) dt.ID {
	if !strings.HasPrefix(arg, "(") {
		return anyID(arg, math.MaxUint64)
	}
	id, ok := parseID(arg[1:], math.MaxUint64)
	Require(ok, errBadID)
	Require(id != dt.ID{}, "ERR invalid end ID for the interval")
	if id.Seq--; id.Seq == math.MaxUint64 {
		id.Time--
	}
	return id
}

func appendIDs(b dt.Builder, args []string) dt.Builder {
	for _, arg := range args {
		b = b.ID(streamID(arg))
	}
	return b
}

// trimming is the options that XADD and XTRIM share.
type trimming struct {
	byLength, byID, roughly, limited bool
	length, limit                    int64
	lowest                           dt.ID
}

// option takes one, if it comes next.
func (t *trimming) option(o *options) bool {
	if o.has("limit", 1) {
		t.limited, t.limit = true, Int64(o.next())
		Require(t.limit >= 0, "ERR The LIMIT argument must be >= 0.")
		return true
	}
	byLength := o.has("maxlen", 1)
	if !byLength && !o.has("minid", 1) {
		return false
	}
	Require(!t.byLength && !t.byID, "ERR syntax error, MAXLEN and MINID options at the same time are not compatible")
	if t.roughly = o.has("~", 1); !t.roughly {
		o.has("=", 1)
	}
	if t.byLength, t.byID = byLength, !byLength; t.byID {
		t.lowest = streamID(o.next())
	} else {
		t.length = Int64(o.next())
		Require(t.length >= 0, "ERR The MAXLEN argument must be >= 0.")
	}
	return true
}

func (t *trimming) append(b dt.Builder, required bool) dt.Builder {
	const defaultLimit = 10000
	trims := t.byLength || t.byID
	Require(trims || t.limit == 0, "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")
	Require(trims || !required, "ERR syntax error, XTRIM must be called with a trimming strategy")
	Require(t.roughly || !t.limited, "ERR syntax error, LIMIT cannot be used without the special ~ option")
	switch {
	case !trims:
		return b.Nil()
	case t.byID:
		b = b.ID(t.lowest)
	default:
		b = b.Int64(t.length)
	}
	if t.roughly && !t.limited {
		t.limit = defaultLimit
	}
	return b.Bool(t.roughly).Int64(unlimited(t.limit))
}

func xadd(c *Call) {
	var t trimming
	o, onlyExisting, zero := options(c.Args[2:]), false, false
	for more := true; more; {
		if more = o.has("nomkstream", 0); more {
			onlyExisting = true
		} else {
			more = t.option(&o)
		}
	}
	b := c.op(dt.StreamAdd).Bool(onlyExisting)
	if len(o) == 0 || o.has("*", 0) {
		b = b.Nil()
	} else if time, counted := strings.CutSuffix(o.next(), "-*"); counted {
		b = b.Int64(int64(streamID(time + "-0").Time))
	} else {
		id := streamID(time)
		b, zero = b.ID(id), id == dt.ID{}
	}
	if b = t.append(b, false); len(o) == 0 || len(o)%2 == 1 {
		panic(ErrArity("xadd"))
	}
	Require(!zero, "ERR The ID specified in XADD must be greater than 0-0")
	r, err := c.try(c.Args[1:2], b.Text(o...))
	Require(err != dt.ErrIDTooSmall, "ERR The ID specified in XADD is equal or smaller than the target stream top item")
	succeed(err)
	c.relay(&r)
}

func xtrim(c *Call) {
	var t trimming
	for o := options(c.Args[2:]); len(o) > 0; {
		Require(t.option(&o), ErrSyntax)
	}
	c.answer(t.append(c.op(dt.StreamTrim), true))
}

func xrange(c *Call, descending bool, start, end string) {
	b, count := c.op(dt.StreamRange).Bool(descending).ID(startID(start)).ID(endID(end)), int64(-1)
	for o := options(c.Args[4:]); len(o) > 0; {
		Require(o.has("count", 1), ErrSyntax)
		count = max(Int64(o.next()), 0)
	}
	if count == 0 && c.holds(kind.Stream) {
		c.NullArray()
	} else {
		c.answer(b.Int64(count))
	}
}

func xdel(c *Call) {
	b := c.op(dt.StreamRemove)
	if c.parsedLate(func() { b = appendIDs(b, c.Args[2:]) }, kind.Stream) {
		c.answer(b)
	} else {
		c.Int(0)
	}
}

func xsetid(c *Call) {
	last, added, deleted := streamID(c.Args[2]), int64(-1), dt.ID{}
	for o := options(c.Args[3:]); len(o) > 0; {
		if o.has("entriesadded", 1) {
			added = Int64(o.next())
			Require(added >= 0, "ERR entries_added must be positive")
			continue
		}
		Require(o.has("maxdeletedid", 1), ErrSyntax)
		deleted = streamID(o.next())
		Require(deleted.Compare(last) <= 0, "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id")
	}
	_, err := c.try(c.Args[1:2], appendIf(c.op(dt.StreamSetID).ID(last), added, added >= 0).ID(deleted))
	Require(err != dt.ErrIDTooSmall, "ERR The ID specified in XSETID is smaller than the target stream top item")
	Require(err != dt.ErrStreamCounters, "ERR The entries_added specified in XSETID is smaller than the target stream length")
	succeed(err)
	c.OK()
}

// appendIf appends a number that may be left out.
func appendIf(b dt.Builder, n int64, given bool) dt.Builder {
	if given {
		return b.Int64(n)
	}
	return b.Nil()
}
