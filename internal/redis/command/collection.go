package command

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// This file is what the commands on collections share.

// Unannounced is the event of a change of which Redis sends no notification.
const Unannounced = "-"

const (
	errNotPositive Error = "ERR value is out of range, must be positive"
	errKeyCount    Error = "ERR numkeys should be greater than 0"

	// Redis's usual flags for a command that adds something, and one that is quick about it.
	grows     = Write | DenyOOM
	growsFast = grows | Fast
)

// family completes the specs of a group whose commands are stepwise, and have one key
// unless they say otherwise.
func family(group string, specs ...*Spec) []*Spec {
	for _, s := range specs {
		s.Group = group
		if family(group, s.Subcommands...); !s.Has(Write | ReadOnly) {
			continue
		}
		if s.Flags |= Stepwise; s.Keys.First == 0 && s.Keys.Find == nil {
			s.Keys = OneKey()
		}
	}
	return specs
}

func keysBetween(first, last int) Keys { return Keys{First: first, Last: last, Step: 1} }

// op starts a request, which is good until the next.
func (c *Call) op(op dt.Op) dt.Builder { return dt.NewIn(c.request[:], op) }

// try runs a request, and returns its reply, or why it failed.
func (c *Call) try(keys []string, b dt.Builder) (dt.Reader, dt.Error) {
	r := dt.Read(c.Collect(keys, b.Request()))
	return r, r.Failure()
}

// over runs a request, and ends the command if that fails.
func (c *Call) over(keys []string, b dt.Builder) dt.Reader {
	r, err := c.try(keys, b)
	succeed(err)
	return r
}

// on is over for the key that follows the command's name.
func (c *Call) on(b dt.Builder) dt.Reader { return c.over(c.Args[1:2], b) }

// answer is on for a reply that has the shape of Redis's.
func (c *Call) answer(b dt.Builder) { c.answerOver(c.Args[1:2], b) }

func (c *Call) answerOver(keys []string, b dt.Builder) {
	r := c.over(keys, b)
	c.relay(&r)
}

// answerFirst is answer for the first value of an array, which is null if it has none.
func (c *Call) answerFirst(b dt.Builder) {
	if r := c.on(b); r.Array() == 0 {
		c.Null()
	} else {
		c.relay(&r)
	}
}

// wait is try for a request that waits. Once the time is up its reply is nil.
func (c *Call) wait(keys []string, b dt.Builder, timeout time.Duration) (dt.Reader, dt.Error) {
	reply := c.Await(keys, b.With(kind.FlagWaits).Request(), timeout)
	if reply == "" {
		reply = string(rune(dt.TagNil))
	}
	r := dt.Read(reply)
	return r, r.Failure()
}

// succeed ends the command with Redis's usual text for err, if there is one.
func succeed(err dt.Error) {
	if err == 0 {
		return
	}
	switch err {
	case dt.ErrWrongType:
		panic(ErrWrongType)
	case dt.ErrNoKey:
		panic(ErrNoKey)
	case dt.ErrOverflow:
		panic(Error("ERR increment or decrement would overflow"))
	case dt.ErrNotInteger:
		panic(Error("ERR hash value is not an integer"))
	case dt.ErrNotFloat:
		panic(Error("ERR hash value is not a float"))
	case dt.ErrNaN:
		panic(Error("ERR resulting score is not a number (NaN)"))
	case dt.ErrNotHyperLogLog:
		panic(Error("WRONGTYPE Key is not a valid HyperLogLog string value."))
	case dt.ErrBadHyperLogLog:
		panic(Error("INVALIDOBJ Corrupted HLL object detected"))
	case dt.ErrIDsExhausted:
		panic(Error("ERR The stream has exhausted the last possible ID, unable to add more items"))
	case dt.ErrGroupExists:
		panic(Error("BUSYGROUP Consumer Group name already exists"))
	case dt.ErrStreamGone:
		panic(Error("UNBLOCKED the stream key no longer exists"))
	case dt.ErrGroupGone:
		panic(Error("NOGROUP the consumer group this client was blocked on no longer exists"))
	case dt.ErrReplyTooLarge:
		panic(Error("ERR value is out of range: the reply would be over 40 MiB; ask for less, or use a cursor"))
	default:
		panic(Error("ERR " + err.Error()))
	}
}

// relay appends the next value as it is.
func (c *Call) relay(r *dt.Reader) {
	switch r.Peek() {
	case dt.TagInt:
		c.Int64(r.Int64())
	case dt.TagFloat:
		c.Double(r.Float())
	case dt.TagString:
		c.Bulk(r.Text())
	case dt.TagID:
		c.Bulk(idText(r.ID()))
	case dt.TagArray:
		c.each(r, c.relay)
	default:
		r.Nil()
		c.Null()
	}
}

// each appends an array, of what one makes of each value in the next.
func (c *Call) each(r *dt.Reader, one func(*dt.Reader)) {
	n := r.Array()
	for c.Array(n); n > 0; n-- {
		one(r)
	}
}

// relayPairs appends an array of names and values: in pairs if nested is set, and with
// no values unless withValues is.
func (c *Call) relayPairs(r *dt.Reader, withValues, nested bool) {
	n := r.Array() / 2
	if withValues && !nested {
		c.Array(2 * n)
	} else {
		c.Array(n)
	}
	for range n {
		if withValues && nested {
			c.Array(2)
		}
		if c.Bulk(r.Text()); withValues {
			c.relay(r)
		} else {
			r.Skip(1)
		}
	}
}

func texts(r *dt.Reader) []string {
	all := make([]string, r.Array())
	for i := range all {
		all[i] = r.Text()
	}
	return all
}

// kindOf returns what a key holds, which must be nothing or one of kinds.
func (c *Call) kindOf(key string, kinds ...kind.Kind) kind.Kind {
	r := c.over([]string{key}, dt.New(dt.KeyKind))
	k := kind.Kind(r.Int())
	Require(k == kind.Missing || slices.Contains(kinds, k), ErrWrongType)
	return k
}

// holds reports whether the command's key exists. It must then be of one of kinds.
func (c *Call) holds(kinds ...kind.Kind) bool { return c.kindOf(c.Args[1], kinds...) != kind.Missing }

// attempt returns the error with which parse would end the command. Redis looks some
// keys up before it reads the arguments, and its errors come in that order. Here only
// a command with bad arguments pays for the look.
func attempt(parse func()) (err Error) {
	defer func() {
		if cause := recover(); cause != nil {
			var ok bool
			if err, ok = cause.(Error); !ok {
				panic(cause)
			}
		}
	}()
	parse()
	return ""
}

// parsedLate runs parse as if after a look at the key. It reports false if the arguments
// are bad, and that does not matter as the key is missing.
func (c *Call) parsedLate(parse func(), kinds ...kind.Kind) bool {
	err := attempt(parse)
	Require(err == "" || !c.holds(kinds...), err)
	return err == ""
}

// atLeast returns an argument that must be an integer of at least low.
func atLeast(arg string, low int64, err Error) int64 {
	n, ok := ParseInt(arg)
	Require(ok && n >= low, err)
	return n
}

func intOr(arg string, err Error) int64 { return atLeast(arg, math.MinInt64, err) }

func floatOr(arg string, err Error) float64 {
	f, ok := ParseFloat(arg)
	Require(ok, err)
	return f
}

// unlimited turns Redis's 0 for no limit into datatype's -1.
func unlimited(limit int64) int64 {
	if limit == 0 {
		return -1
	}
	return limit
}

// oneOf returns which of the keywords an argument is.
func oneOf(arg string, err Error, keywords ...string) int {
	i := slices.IndexFunc(keywords, func(keyword string) bool { return Is(arg, keyword) })
	Require(i >= 0, err)
	return i
}

// options is the arguments that are yet to be read.
type options []string

// has takes the keyword, if it comes next and n arguments follow it.
func (o *options) has(keyword string, n int) bool {
	if len(*o) <= n || !Is((*o)[0], keyword) {
		return false
	}
	*o = (*o)[1:]
	return true
}

func (o *options) next() string {
	arg := (*o)[0]
	*o = (*o)[1:]
	return arg
}

// cSpace is what C's conversions pass over before a number.
const cSpace = " \t\n\v\f\r"

// parseUnsigned reads a number as strtoull does, which lets a negative one wrap round.
func parseUnsigned(s string) (uint64, bool) {
	s, negative := strings.CutPrefix(strings.TrimLeft(s, cSpace), "-")
	if !negative {
		s = strings.TrimPrefix(s, "+")
	}
	n, err := strconv.ParseUint(s, 10, 64)
	if negative {
		n = -n
	}
	return n, err == nil
}

// parseLoosely reads a number as strtod does when nothing more is checked: it may be
// empty, follow spaces, or be too large or too small to hold.
func parseLoosely(s string) (f float64, inRange, ok bool) {
	if s, _, _ = strings.Cut(s, "\x00"); s == "" {
		return 0, true, true
	}
	s = strings.TrimLeft(s, cSpace)
	if f, ok = ParseFloat(s); ok {
		return f, true, true
	}
	f, err := strconv.ParseFloat(s, 64)
	return f, false, (err == nil || errors.Is(err, strconv.ErrRange)) && !math.IsNaN(f) && !strings.Contains(s, "_")
}

// timeoutOf returns how long to wait. Zero, as a century or more, is without end.
func timeoutOf(milliseconds int64) time.Duration {
	Require(milliseconds >= 0, "ERR timeout is negative")
	if milliseconds > 1<<42 {
		return 0
	}
	return time.Duration(milliseconds) * time.Millisecond
}

func seconds(arg string) time.Duration {
	exact, ok := dt.ParseDecimal(arg)
	Require(ok, "ERR timeout is not a float or out of range")
	f, _ := exact.Float64()
	if f = math.Ceil(f * 1000); math.Abs(f) >= 1<<63 { // which overflows in Redis
		f = -1
	}
	return timeoutOf(int64(f))
}

// sampleCount reads the count of a command such as HRANDFIELD, and its keyword if it has one.
func (c *Call) sampleCount(keyword string) (count int64, with bool) {
	count, with = Int64(c.Args[2]), len(c.Args) > 3
	Require(count != math.MinInt64, "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807")
	Require(!with || len(c.Args) == 4 && Is(c.Args[3], keyword), ErrSyntax)
	Require(!with || max(count, -count) <= math.MaxInt64/2, "ERR value is out of range")
	return count, with
}

// multiPop is the arguments of LMPOP and ZMPOP, and of their blocking forms.
type multiPop struct {
	keys  []string
	last  bool // it takes from the second of the two ends
	count int64
}

func (c *Call) multiPop(ends ...string) (p multiPop) {
	o := options(c.Args[1:])
	if c.Spec.Has(Blocking) {
		o.next()
	}
	n := atLeast(o.next(), 1, errKeyCount)
	Require(n < int64(len(o)), ErrSyntax)
	p.keys, o = o[:n], o[n:]
	if p.last, p.count = oneOf(o.next(), ErrSyntax, ends...) == 1, 1; o.has("count", 1) {
		p.count = atLeast(o.next(), 1, "ERR count should be greater than 0")
	}
	Require(len(o) == 0, ErrSyntax)
	return p
}

// pop runs a ListPop or a SortedPop, which waits if the command is a blocking one. If it
// takes anything, it starts an array of n values with the key. If not, that array is null.
func (c *Call) pop(op dt.Op, p multiPop, timeout string, n int) (r dt.Reader, found bool) {
	var err dt.Error
	if b := c.op(op).Bool(p.last).Int64(p.count); c.Spec.Has(Blocking) {
		r, err = c.wait(p.keys, b, seconds(timeout))
	} else {
		r, err = c.try(p.keys, b)
	}
	if succeed(err); r.Nil() {
		c.NullArray()
		return r, false
	}
	r.Array()
	c.Array(n)
	c.Bulk(p.keys[r.Int()])
	return r, true
}

// Cursor returns an argument that must be the cursor of a scan.
func Cursor(arg string) uint64 {
	cursor, ok := parseUnsigned(arg)
	Require(arg == "" || ok && !strings.Contains(cSpace, arg[:1]), "ERR invalid cursor")
	return cursor
}

// scanCollection is HSCAN, SSCAN and ZSCAN.
func (c *Call) scanCollection(k kind.Kind) {
	cursor, count, pattern := Cursor(c.Args[2]), int64(10), "*"
	if !c.parsedLate(func() {
		for o := options(c.Args[3:]); len(o) > 0; {
			if o.has("count", 1) {
				count = Int64(o.next())
				Require(count > 0, ErrSyntax)
			} else {
				Require(o.has("match", 1), ErrSyntax)
				pattern = o.next()
			}
		}
	}, k) {
		c.Raw("*2\r\n$1\r\n0\r\n*0\r\n")
		return
	}
	r := c.on(c.op(dt.KeyScan).Int(int(k)).Int64(int64(cursor)).Int64(count))
	r.Array()
	var page []string
	for n := r.Array(); n > 0; n-- {
		element := []string{r.Text(), ""}[:1]
		if k != kind.Set {
			element, n = append(element, scanValue(&r)), n-1
		}
		if pattern == "*" || glob.Match(pattern, element[0]) {
			page = append(page, element...)
		}
	}
	if k == kind.Set {
		orderIntegers(page)
	}
	c.Array(2)
	c.Bulk(strconv.FormatInt(r.Int64(), 10))
	c.Bulks(page...)
}

func scanValue(r *dt.Reader) string {
	if r.Peek() != dt.TagFloat {
		return r.Text()
	}
	score := r.Float()
	if score == math.Trunc(score) && math.Abs(score) <= 1<<62 {
		return strconv.FormatInt(int64(score), 10)
	}
	return resp.FormatDouble(score)
}

// orderIntegers puts a few members in numeric order if they are all integers, as Redis keeps them.
func orderIntegers(members []string) {
	const few = 512
	if len(members) > few || slices.ContainsFunc(members, func(m string) bool { _, ok := ParseInt(m); return !ok }) {
		return
	}
	slices.SortFunc(members, func(a, b string) int { return cmp.Compare(Int64(a), Int64(b)) })
}

func idText(id dt.ID) string {
	return strconv.FormatUint(id.Time, 10) + "-" + strconv.FormatUint(id.Seq, 10)
}

// withElements is a command whose arguments and reply are just those of op.
func withElements(op dt.Op) func(*Call) {
	return func(c *Call) { c.answer(c.op(op).Text(c.Args[2:]...)) }
}

// stringOp is op for a request on any of the kinds that Redis calls a string.
func (c *Call) stringOp(op dt.Op) dt.Builder { return c.op(op).With(kind.FlagStrings) }
