package oracle_test

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/slot"
)

// duel sends the same commands to shoal's endpoint and to Redis. Their replies must be the
// same bytes, but for what this file allows: what depends on the time or on chance, and the
// differences that docs/from-redis.md lists.
type duel struct {
	*author
	t            *testing.T
	ours, theirs *client
	table        *command.Table
	history      []string
	differences  int
	flushed      bool
}

func has(args []string, words ...string) bool {
	return slices.ContainsFunc(args, func(arg string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(arg, word) })
	})
}

func is(args []string, names string) bool { return has(args[:1], strings.Fields(names)...) }

const (
	expiring = "set setex psetex getex expire pexpire expireat pexpireat"
	scans    = "scan hscan sscan zscan"
	searches = "georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore"
)

// tame replaces the arguments that would make a command wait long, fill the memory, or race the clock.
func (d *duel) tame(args []string) {
	replace := func(i int, low, high float64, with string) {
		if i < 1 || i >= len(args) {
			return
		}
		if exact, ok := dt.ParseDecimal(args[i]); ok {
			if f, _ := exact.Float64(); f >= low && f <= high {
				args[i] = with
			}
		}
	}
	for i := range args {
		switch {
		case is(args, "blpop brpop blmove brpoplpush bzpopmin bzpopmax") && i == len(args)-1, is(args, "blmpop bzmpop") && i == 1:
			replace(i, -0.001, 1e16, "0.001")
		case is(args, "xread xreadgroup") && has(args[i:i+1], "block"):
			replace(i+1, 0, 1e19, "1")
		case is(args, "hrandfield srandmember zrandmember") && args[i] != "-9223372036854775808":
			replace(i, -1e19, -1000, "-20")
		case is(args, "setrange setbit bitfield"):
			replace(i, 1e5, 1<<32-1, "100")
		case is(args, "xclaim xautoclaim xpending") && i == 4:
			replace(i, 1, 1e5, "0")
		case is(args, "expire pexpire") && has(args, "gt", "lt") && i == 2:
			replace(i, 1, 1e19, d.value("pttl"))
		case is(args, "copy") && has(args[i:i+1], "db"):
			replace(i+1, -1e19, 1e19, "0")
		}
	}
}

// undefined reports whether Redis leaves a command's result open.
func (d *duel) undefined(args []string) bool {
	if !is(args, "zlexcount zremrangebylex zrangebylex zrevrangebylex geopos geohash geodist "+searches) && !has(args, "bylex") {
		return false
	}
	return slices.ContainsFunc(args[1:min(len(args), 3)], func(key string) bool {
		scores := d.theirs.do("ZMSCORE", key, "")
		if members := d.theirs.do("ZRANGE", key, "0", "-1").elems; len(members) > 0 {
			scores = d.theirs.do(append([]string{"ZMSCORE", key}, textsOf(members)...)...)
		}
		return slices.ContainsFunc(scores.elems, func(score reply) bool {
			if strings.HasPrefix(args[0], "GEO") { // it is no position
				return !score.null && (score.int() < 1<<32 || score.int() >= 1<<52)
			}
			return score.text != scores.elems[0].text
		})
	})
}

func textsOf(replies []reply) (texts []string) {
	for _, r := range replies {
		texts = append(texts, r.text)
	}
	return texts
}

func (r *reply) walk(visit func(*reply)) {
	visit(r)
	for i := range r.elems {
		r.elems[i].walk(visit)
	}
}

// sort orders groups of so many elements.
func (r *reply) sort(group int) {
	if len(r.elems) > 0 {
		groups := slices.Collect(slices.Chunk(r.elems, group))
		slices.SortFunc(groups, func(a, b []reply) int { return strings.Compare(a[0].text, b[0].text) })
		r.elems = slices.Concat(groups...)
	}
}

// unsorted reports whether a SORT may leave some elements in the order of a hash table.
func unsorted(args []string) bool {
	return is(args, "sort sort_ro") && has(args, "by") && (has(args, "alpha") || slices.ContainsFunc(args[1:], func(arg string) bool {
		i := slices.Index(args, arg)
		return has(args[i-1:i], "by") && !strings.Contains(arg, "*")
	}))
}

// blur takes from a reply what may differ.
func blur(args []string, r *reply) {
	switch {
	case r.failed():
	case is(args, "hgetall"):
		r.sort(2)
	case is(args, "hkeys hvals smembers sunion sinter sdiff keys"):
		r.sort(1)
	case unsorted(args):
		clear(r.elems)
	case is(args, "spop srandmember hrandfield zrandmember randomkey object memory dump"):
		r.walk(func(r *reply) { r.text = "" })
	case is(args, "xpending") && len(args) > 3:
		for _, pending := range r.elems {
			pending.elems[2].text = ""
		}
	case is(args, "xinfo"):
		r.walk(func(r *reply) {
			for i := 1; i < len(r.elems); i++ {
				if e := &r.elems[i]; has([]string{r.elems[i-1].text}, "idle", "radix-tree-keys", "radix-tree-nodes") || e.mark == ':' && isRecent(e.int()) {
					e.text = ""
				}
			}
		})
	case is(args, "xadd"):
		if at, _, _ := strings.Cut(r.text, "-"); isRecent(reply{text: at}.int()) {
			r.text = "now"
		}
	case strings.HasPrefix(args[0], "Z") || strings.HasPrefix(args[0], "BZ"):
		r.walk(func(r *reply) { r.text = either(r.text == "-0", "0", r.text) })
	}
}

func isRecent(unixMilli int64) bool {
	return unixMilli > 1e12 && time.Since(time.UnixMilli(unixMilli)).Abs() < 2*time.Hour
}

func agree(args []string, ours, theirs reply) bool {
	if slack := int64(60); is(args, "ttl pttl expiretime pexpiretime") && ours.int() > 0 && theirs.int() > 0 {
		if is(args, "pttl pexpiretime") {
			slack *= 1000
		}
		return max(ours.int()-theirs.int(), theirs.int()-ours.int()) < slack
	}
	blur(args, &ours)
	blur(args, &theirs)
	return ours.String() == theirs.String()
}

// scanned follows a scan to its end, and returns all that it found.
func scanned(c *client, args []string) reply {
	args, at := slices.Clone(args), either(is(args, "scan"), 1, 2)
	found := map[string]string{}
	for args[at] = "0"; ; {
		r := c.do(args...)
		if r.failed() {
			return r
		}
		for element := range slices.Chunk(r.elems[1].elems, either(is(args, "hscan zscan"), 2, 1)) {
			value := element[len(element)-1].text
			if score, err := strconv.ParseFloat(value, 64); err == nil && is(args, "zscan") {
				value = fmt.Sprint(score + 0)
			}
			found[element[0].text] = value
		}
		if args[at] = r.elems[0].text; args[at] == "0" {
			return reply{mark: r.mark, text: fmt.Sprint(found)}
		}
	}
}

func (d *duel) both(args ...string) {
	d.ours.do(args...)
	d.theirs.do(args...)
}

func (d *duel) keys(args []string) []string {
	if spec, err := d.table.Find(args); err == "" {
		return spec.Keys.Of(args)
	}
	return nil
}

func inOneSlot(keys []string) bool {
	return !slices.ContainsFunc(keys, func(key string) bool { return slot.Of(key) != slot.Of(keys[0]) })
}

// diverges reports whether a command may leave the two with different data.
func diverges(args []string) bool {
	return is(args, "spop pfadd pfmerge "+expiring) || is(args, "xadd") && has(args, "*") || has(args, "storedist") || unsorted(args)
}

// converge undoes that.
func (d *duel) converge(args []string, ours, theirs reply) {
	switch keys := d.keys(args); {
	case theirs.failed() || !diverges(args):
	case is(args, "spop"):
		for c, popped := range map[*client]reply{d.ours: ours, d.theirs: theirs} {
			if popped.mark == '$' && !popped.null {
				popped.elems = []reply{popped}
			}
			c.do(append([]string{"SADD", args[1]}, textsOf(popped.elems)...)...)
		}
	case is(args, expiring):
		const century = 100 * 365 * 24 * 3600 * 1000
		if left := d.theirs.do("PTTL", args[1]).int(); left != -1 && (left < 1e6 || left > century) {
			d.both("DEL", args[1])
		}
	case is(args, "pfadd pfmerge"):
		if !strings.Contains(args[1], "sketch") { // its bytes may be read
			d.both("DEL", args[1])
		}
	case is(args, "geosearchstore"):
		d.nearly(keys[0])
	case has(args, "storedist"):
		d.nearly(keys[len(keys)-1])
	default:
		d.both("DEL", keys[len(keys)-1])
	}
}

// nearly compares distances that have been stored, and deletes them.
func (d *duel) nearly(key string) {
	for _, member := range d.theirs.do("ZRANGE", key, "0", "-1").elems {
		args := []string{"ZSCORE", key, member.text}
		ours, theirs := d.ours.do(args...), d.theirs.do(args...)
		a, _ := strconv.ParseFloat(ours.text, 64)
		if b, _ := strconv.ParseFloat(theirs.text, 64); math.Abs(a-b) > 1e-6 {
			d.differ(args, ours, theirs)
		}
	}
	d.both("DEL", key)
}

func (d *duel) differ(args []string, ours, theirs any) {
	d.t.Helper()
	var related []string
	for _, line := range d.history {
		if slices.ContainsFunc(d.keys(args), func(key string) bool { return strings.Contains(line, strconv.Quote(key)) }) {
			related = append(related, line)
		}
	}
	d.t.Errorf("%.400q\nours:  %.900v\nRedis: %.900v\nafter\n%s", args, fmt.Sprint(ours), fmt.Sprint(theirs), strings.Join(related[max(len(related)-*recall, 0):], "\n"))
	if d.differences++; d.differences >= *patience {
		d.t.FailNow()
	}
	d.flush()
}

func (d *duel) flush() {
	d.both("FLUSHALL")
	d.history, d.clock, d.flushed = nil, 0, true
}

// play sends a command to both, and reports whether it did.
func (d *duel) play(args ...string) bool {
	d.t.Helper()
	if d.tame(args); d.undefined(args) {
		return false
	}
	ours := d.ours.do(args...)
	if strings.HasPrefix(ours.text, "CROSSSLOT") && !inOneSlot(d.keys(args)) {
		return false
	}
	theirs := d.theirs.do(args...)
	if is(args, scans) && !ours.failed() && !theirs.failed() {
		ours, theirs = scanned(d.ours, args), scanned(d.theirs, args)
	}
	if d.converge(args, ours, theirs); !agree(args, ours, theirs) {
		d.differ(args, ours, theirs)
	}
	d.history = append(d.history, fmt.Sprintf("%.200q", args))
	return true
}

// transact is play for several commands in one transaction.
func (d *duel) transact(commands [][]string) {
	d.t.Helper()
	commands = slices.DeleteFunc(commands, func(args []string) bool {
		d.tame(args)
		return diverges(args) && (len(args) != 3 || !is(args, "set")) || is(args, scans+" keys dbsize randomkey") || !inOneSlot(append(d.keys(args), d.tag)) ||
			strings.Contains(args[0], "LEX") || has(args, "bylex") || strings.HasPrefix(args[0], "GEO") && !is(args, "geoadd") ||
			is(args, "sort sort_ro") && has(args, "by", "get")
	})
	d.play("MULTI")
	for _, args := range commands {
		if ours, theirs := d.ours.do(args...), d.theirs.do(args...); ours.String() != theirs.String() {
			d.t.Fatalf("%q in a transaction\nours:  %v\nRedis: %v", args, ours, theirs)
		}
		d.history = append(d.history, fmt.Sprintf("%.200q in a transaction", args))
	}
	ours, theirs := d.ours.do("EXEC"), d.theirs.do("EXEC")
	if len(ours.elems) != len(theirs.elems) || ours.text != theirs.text {
		d.differ([]string{"EXEC"}, ours, fmt.Sprintf("%v to %q", theirs, commands))
		return
	}
	for i := range ours.elems {
		if !agree(commands[i], ours.elems[i], theirs.elems[i]) {
			d.differ(commands[i], ours.elems[i], theirs.elems[i])
			return
		}
	}
}

// audit compares all that the two hold.
func (d *duel) audit() {
	d.t.Helper()
	d.play("KEYS", "*")
	for _, key := range d.theirs.do("KEYS", "*").elems {
		kind := d.theirs.do("TYPE", key.text).text
		if strings.Contains(key.text, "sketch") && kind == "string" {
			kind = "sketch"
		}
		form := map[string]string{
			"string": "GET ?", "sketch": "PFCOUNT ?", "hash": "HGETALL ?", "list": "LRANGE ? 0 -1", "set": "SMEMBERS ?",
			"zset": "ZRANGE ? 0 -1 WITHSCORES", "stream": "XINFO STREAM ? FULL COUNT 0", "none": "TYPE ?",
		}[kind]
		args := strings.Fields(form)
		args[slices.Index(args, "?")] = key.text
		d.play(args...)
		d.play("PTTL", key.text)
	}
}
