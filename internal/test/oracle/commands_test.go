package oracle_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/endpoint"
)

var (
	patience = flag.Int("patience", 3, "how many differences from Redis end a test")
	recall   = flag.Int("recall", 12, "how many earlier commands to show with a difference")
)

func families() []string { return slices.Sorted(maps.Keys(usages)) }

// inEachLayout runs a test in parallel for each, with a Redis of its own.
func inEachLayout(t *testing.T, test func(d *duel, tags []string)) {
	t.Parallel()
	for _, y := range layouts {
		t.Run(y.name, func(t *testing.T) {
			t.Parallel()
			d, tags := newDuel(t, y)
			test(d, tags)
		})
	}
}

func newDuel(t *testing.T, y layout) (*duel, []string) {
	theirs := dial(t, startRedis(t).conn.RemoteAddr())
	addr, tags := y.listen(t)
	return &duel{author: &author{tag: tags[0]}, t: t, ours: dial(t, addr), theirs: theirs, table: command.NewTable()}, tags
}

// episodes has step play some commands of each family, for each seed. A seed also chooses the
// protocol, the keys' owner, and whether the collections are large.
func (d *duel) episodes(tags []string, stream uint64, step func(form string)) {
	for seed := range *seeds {
		d.author = &author{Rand: rand.New(rand.NewPCG(seed, stream)), tag: tags[seed/2%uint64(len(tags))], universe: []int{6, 12, 200}[seed%3]}
		d.both("HELLO", strconv.Itoa(2+int(seed+stream)%2))
		for _, family := range families() {
			d.flush()
			d.stock()
			forms := formsOf(family)
			if slices.Contains([]string{"key", "bitmap"}, family) {
				forms = append(forms, "SET string text", "GET string", "APPEND string text", "SETRANGE string count text", "RPUSH list element", "SADD set element")
			}
			for range 8 * len(forms) {
				step(d.among(forms...))
			}
			d.audit()
		}
	}
}

// stock gives both a key of each kind.
func (d *duel) stock() {
	for _, form := range []string{"HSET hash1 @ text", "RPUSH list1 @", "SADD set1 @", "ZADD zset1 score @", "ZADD lex1 0 @", "GEOADD geo1 longitude latitude @"} {
		words := strings.Fields(form)
		args := []string{words[0], d.tag + words[1]}
		for n := range d.universe * 3 / 4 {
			for _, word := range words[2:] {
				args = append(args, either(word == "@", d.element(n), d.value(word)))
			}
		}
		d.play(args...)
	}
	d.play("SET", d.tag+"string1", "10")
	d.play("XGROUP", "CREATE", d.tag+"stream1", "g", "0", "MKSTREAM")
}

func TestRandomCommandsGetRedisReplies(t *testing.T) {
	inEachLayout(t, func(d *duel, tags []string) {
		d.episodes(tags, 0, func(form string) { d.play(d.write(form)...) })
	})
}

func TestSpoiltCommandsGetRedisReplies(t *testing.T) {
	inEachLayout(t, func(d *duel, tags []string) {
		d.episodes(tags, 1, func(form string) {
			once := d.mutate(form, d.write(form))
			d.play(slices.Clone(once)...)
			d.play(d.mutate(form, once)...)
		})
	})
}

func TestTransactionsGetRedisReplies(t *testing.T) {
	inEachLayout(t, func(d *duel, tags []string) {
		var commands [][]string
		d.episodes(tags, 2, func(form string) {
			args := d.write(form)
			if d.IntN(12) == 0 {
				args = d.mutate(form, args)
			}
			if commands = append(commands, args); d.IntN(5) == 0 {
				d.transact(commands)
				commands = nil
			}
		})
	})
}

func TestEachHostileWordInEachPlaceGetsRedisReply(t *testing.T) {
	t.Parallel()
	d, _ := newDuel(t, layouts[0])
	for seed := range (*seeds + 2) / 3 {
		d.author = &author{Rand: rand.New(rand.NewPCG(seed, 3)), tag: d.tag, universe: 6}
		for _, family := range families() {
			for _, form := range formsOf(family) {
				d.flush()
				d.stock()
				args := d.write(form)
				for i := 1; i < len(args); i++ {
					for _, word := range hostile {
						if !strings.HasPrefix(args[i], d.tag) && d.IntN(6) == 0 {
							d.play(slices.Replace(slices.Clone(args), i, i+1, word)...)
						}
					}
				}
				d.audit()
			}
		}
	}
}

func TestTheFormsCoverEveryCommandOnData(t *testing.T) {
	covered := map[string]bool{"restore": true} // whose payloads the tests of snapshots compare
	for _, family := range families() {
		for _, form := range formsOf(family) {
			covered[strings.ToLower(strings.Fields(form)[0])] = true
		}
	}
	for _, spec := range command.NewTable().All() {
		assert.True(t, covered[spec.Name], spec.Name)
	}
}

func TestEveryCommandOfRedisIsThereOrIsAnOmission(t *testing.T) {
	t.Parallel()
	d, _ := newDuel(t, layouts[0])
	known := textsOf(d.ours.do("COMMAND", "LIST").elems)
	for _, o := range endpoint.Omissions() {
		known = append(known, o.Commands...)
	}
	theirs := textsOf(d.theirs.do("COMMAND", "LIST").elems)
	require.Greater(t, len(theirs), 300)
	assert.Empty(t, slices.DeleteFunc(theirs, func(name string) bool {
		container, _, _ := strings.Cut(name, "|")
		return slices.Contains(known, name) || d.ours.do("COMMAND", "INFO", container).elems[0].null && slices.Contains(known, container)
	}))
}

func TestCommandsAreDescribedAsRedisDescribesThem(t *testing.T) {
	t.Parallel()
	d, _ := newDuel(t, layouts[0])
	d.author = &author{Rand: rand.New(rand.NewPCG(0, 4)), tag: d.tag, universe: 6}
	described := func(c *client, name string) map[string]string {
		info := c.do("COMMAND", "INFO", name).elems[0]
		require.Len(t, info.elems, 10, name)
		all := map[string]string{}
		for _, info := range append(info.elems[9].elems, info) {
			// shoal is never in either state.
			info.elems[2].elems = slices.DeleteFunc(info.elems[2].elems, func(flag reply) bool { return flag.text == "loading" || flag.text == "stale" })
			all[info.elems[0].text] = fmt.Sprint(info.elems[1:6])
		}
		return all
	}
	for _, family := range families() {
		for _, form := range formsOf(family) {
			name := strings.Fields(form)[0]
			theirs := described(d.theirs, name)
			for name, ours := range described(d.ours, name) {
				assert.Equal(t, theirs[name], ours, name)
			}
			for range 5 {
				args := append([]string{"COMMAND", "GETKEYS"}, d.write(form)...)
				if name == "PFMERGE" { // Redis finds no keys unless it has a source
					args = append(args, "source")
				}
				assert.Equal(t, d.theirs.do(args...).String(), d.ours.do(args...).String(), "%q", args)
			}
		}
	}
}
