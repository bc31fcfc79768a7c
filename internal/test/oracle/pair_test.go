package oracle_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

var seeds = flag.Uint64("seeds", 3, "how many random sequences to run for each kind")

// pair is Redis, and beside it an owner's keys and a replica's, which sees only patches.
type pair struct {
	*rand.Rand
	t        *testing.T
	redis    *redis
	owner    map[string]kind.Key
	replica  map[string]tree.Root
	history  []string
	universe int     // how many different elements there are
	slack    float64 // by which floats may differ
}

// compare runs step again and again, for each seed.
func compare(t *testing.T, steps int, step func(p *pair)) {
	t.Parallel()
	server := startRedis(t)
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p := &pair{
				Rand: rand.New(rand.NewPCG(seed, 0)), t: t, redis: server, universe: []int{4, 40, 1000}[seed%3],
				owner: map[string]kind.Key{}, replica: map[string]tree.Root{},
			}
			server.do(t, "FLUSHALL")
			p.setPlain("plain", "some text")
			for range steps {
				step(p)
				key := p.key()
				require.Equal(t, p.owner[key].Kind != kind.Missing, server.do(t, "EXISTS", key) == int64(1), p.recent())
				if key != "plain" && p.IntN(10*p.universe) == 0 {
					p.delete(key)
				}
			}
			for name, key := range p.owner {
				replica := p.replica[name]
				require.Equal(t, slices.Collect(key.Root.Ascend(0, key.Root.Len())), slices.Collect(replica.Ascend(0, replica.Len())))
			}
		})
	}
}

func (p *pair) recent() string { return strings.Join(p.history[max(len(p.history)-12, 0):], "\n") }

func (p *pair) delete(key string) {
	p.redis.do(p.t, "DEL", key)
	delete(p.owner, key)
	delete(p.replica, key)
}

func (p *pair) setPlain(key, value string) {
	p.delete(key)
	p.redis.do(p.t, "SET", key, value)
	p.owner[key] = kind.Key{Kind: kind.Plain, Value: value}
}

// key is now and then one of the wrong kind.
func (p *pair) key() string {
	if p.IntN(60) == 0 {
		return "plain"
	}
	return pick(p, "a", "a", "a", "b", "b", "c")
}

func (p *pair) keys() []string { return some(p, 3, p.key) }

func (p *pair) element() string {
	switch n := p.IntN(p.universe); {
	case n == 0:
		return ""
	case n%37 == 0:
		return strings.Repeat("long\x00\xff", n/3) + strconv.Itoa(n)
	default:
		return "e" + strconv.Itoa(n)
	}
}

func (p *pair) elements() []string { return some(p, 2+p.universe/50, p.element) }

// index is mostly within a collection, from one end or the other.
func (p *pair) index() int {
	reach := pick(p, 3, 12, p.universe)
	return pick(p, p.IntN(2*reach)-reach, p.IntN(2*reach)-reach, p.IntN(reach), 0, -1, math.MaxInt32, math.MinInt32)
}

func (p *pair) coin() bool { return p.IntN(2) == 0 }

func pick[T any](p *pair, options ...T) T { return options[p.IntN(len(options))] }

func some[T any](p *pair, most int, one func() T) []T {
	all := make([]T, 1+p.IntN(most))
	for i := range all {
		all[i] = one()
	}
	return all
}

func either[T any](first bool, a, b T) T {
	if first {
		return a
	}
	return b
}

// words is a command. Slices among its parts are spread out.
func words(parts ...any) (all []any) {
	for _, part := range parts {
		switch part := part.(type) {
		case []any:
			all = append(all, part...)
		case []string:
			for _, s := range part {
				all = append(all, s)
			}
		case dt.ID:
			all = append(all, idText(part))
		default:
			all = append(all, part)
		}
	}
	return all
}

func when(ok bool, parts ...any) []any { return either(ok, words(parts...), []any{}) }

func idText(id dt.ID) string { return fmt.Sprintf("%d-%d", id.Time, id.Seq) }

// run applies a request on our side alone. keys is a string, or a slice of them.
func (p *pair) run(keys any, b dt.Builder) any {
	var held []kind.Key
	for _, name := range words(keys) {
		key := p.owner[name.(string)]
		key.Name = name.(string)
		held = append(held, key)
	}
	r := b.Request()
	reply := dt.Read(dt.Apply(r, held, kind.Env{Now: time.Now().UnixMilli(), Seed: p.Uint64()}).Reply)
	for _, key := range held {
		if key.Patch != "" {
			require.True(p.t, r.Writes() && reply.Err() == nil, p.recent())
			replica, err := p.replica[key.Name].Apply(key.Patch)
			require.NoError(p.t, err)
			p.owner[key.Name], p.replica[key.Name] = kind.Key{Kind: key.Kind, Root: key.Root}, replica
		}
	}
	if err := reply.Err(); err != nil {
		return err
	}
	value := decode(&reply)
	require.True(p.t, reply.Err() == nil && !reply.More())
	return value
}

func decode(r *dt.Reader) any {
	switch r.Peek() {
	case dt.TagInt:
		return r.Int64()
	case dt.TagFloat:
		return r.Float()
	case dt.TagString:
		return r.Text()
	case dt.TagID:
		return idText(r.ID())
	case dt.TagArray:
		values := make([]any, r.Array())
		for i := range values {
			values[i] = decode(r)
		}
		return values
	}
	r.Nil()
	return nil
}

// view makes two replies comparable where only their shapes differ.
type view func(ours, theirs any) (any, any)

// check runs a request and the command that means the same, and returns our reply.
func (p *pair) check(keys any, b dt.Builder, command []any, views ...view) any {
	p.t.Helper()
	p.history = append(p.history, fmt.Sprintf("%.300q", fmt.Sprintln(command...)))
	ours, theirs := p.run(keys, b), p.redis.do(p.t, command...)
	got, want := ours, theirs
	_, weFailed := ours.(error)
	if _, theyFailed := theirs.(redisError); !weFailed && !theyFailed {
		for _, v := range views {
			got, want = v(got, want)
		}
	}
	if !p.same(got, want) {
		p.t.Fatalf("after\n%s\nours:  %.1500s\nRedis: %.1500s", p.recent(), fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
	return ours
}

// errorTexts has, for each error, part of each text that Redis gives for it.
var errorTexts = map[dt.Error][]string{
	dt.ErrWrongType:      {"WRONGTYPE"},
	dt.ErrOverflow:       {"would overflow"},
	dt.ErrNaN:            {"NaN", "not a valid float"},
	dt.ErrNotInteger:     {"not an integer"},
	dt.ErrNotFloat:       {"not a float", "not a valid float"},
	dt.ErrNoKey:          {"no such key", "No such key", "requires the key to exist"},
	dt.ErrNoElement:      {"index out of range", "could not decode requested zset member"},
	dt.ErrBitOffset:      {"bit offset"},
	dt.ErrNotHyperLogLog: {"not a valid HyperLogLog"},
	dt.ErrBadHyperLogLog: {"INVALIDOBJ"},
	dt.ErrPosition:       {"invalid longitude,latitude"},
	dt.ErrIDTooSmall:     {"smaller than", "must be greater than 0-0"},
	dt.ErrIDsExhausted:   {"exhausted"},
	dt.ErrNoGroup:        {"NOGROUP"},
	dt.ErrGroupExists:    {"BUSYGROUP"},
	dt.ErrStreamCounters: {"specified in XSETID"},
}

func (p *pair) same(ours, theirs any) bool {
	switch ours := ours.(type) {
	case dt.Error:
		text, _ := theirs.(redisError)
		return slices.ContainsFunc(errorTexts[ours], func(part string) bool { return strings.Contains(string(text), part) })
	case float64:
		f, err := strconv.ParseFloat(fmt.Sprint(theirs), 64)
		return err == nil && (f == ours || math.Abs(f-ours) <= p.slack)
	case []any:
		theirs, ok := theirs.([]any)
		return ok && slices.EqualFunc(ours, theirs, p.same)
	}
	return ours == theirs
}

func ok(ours, theirs any) (any, any) { return either[any](ours == nil, "OK", ours), theirs }

// unordered sorts groups of values by the first of each.
func unordered(group int) view {
	sorted := func(reply any) any {
		groups := slices.Collect(slices.Chunk(reply.([]any), group))
		slices.SortFunc(groups, func(a, b []any) int { return strings.Compare(fmt.Sprint(a[0]), fmt.Sprint(b[0])) })
		return slices.Concat(groups...)
	}
	return func(ours, theirs any) (any, any) { return sorted(ours), sorted(theirs) }
}

// each applies a view to the values at each index.
func each(v view) view {
	return func(ours, theirs any) (any, any) {
		a, _ := ours.([]any)
		b, _ := theirs.([]any)
		for i := range min(len(a), len(b)) {
			a[i], b[i] = v(a[i], b[i])
		}
		return ours, theirs
	}
}

// named turns the index at the start of a reply into its key.
func named(keys []string) view {
	return func(ours, theirs any) (any, any) {
		if reply, found := ours.([]any); found {
			reply[0] = keys[reply[0].(int64)]
		}
		return ours, theirs
	}
}

// scanned checks that a scan gives what a command does.
func (p *pair) scanned(key string, op dt.Op, command []any, views ...view) {
	count := 1 + p.IntN(p.universe)
	rest := func(page, theirs any) (any, any) {
		var all []any
		for {
			items, cursor := page.([]any)[0].([]any), page.([]any)[1]
			require.LessOrEqual(p.t, len(items), 2*count)
			if all = append(all, items...); cursor == nil {
				return all, theirs
			}
			page = p.run(key, dt.New(op).Text(cursor.(string)).Int(count))
		}
	}
	p.check(key, dt.New(op).Text("").Int(count), command, append([]view{rest}, views...)...)
}

// sampled checks that a sample is as long as Redis's, and drawn from what whole gives.
func (p *pair) sampled(group, count int, whole ...any) view {
	return func(ours, theirs any) (any, any) {
		left := slices.Collect(slices.Chunk(p.redis.do(p.t, whole...).([]any), group))
		for drawn := range slices.Chunk(ours.([]any), group) {
			i := slices.IndexFunc(left, func(g []any) bool { return p.same(drawn, g) })
			require.GreaterOrEqual(p.t, i, 0, "%q is not there, or came twice", drawn)
			if count >= 0 {
				left = slices.Delete(left, i, i+1)
			}
		}
		return len(ours.([]any)), len(theirs.([]any))
	}
}
