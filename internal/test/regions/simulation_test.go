package regions_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/region"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed of the simulation")
	seeds     = flag.Uint64("seeds", 3, "how many seeds to run")
)

// A seed fixes the regions, their clocks, the faults and the callers' choices, though not
// the order in which goroutines run.
func TestRegionsAgreeAfterRandomFaults(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = min(count, 1)
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { simulate(t, seed) })
	}
}

// simulation is what callers in all regions have done.
type simulation struct {
	*world
	names []string
	// harsh adds the faults that may lose confirmed writes: evictions, partitions within a
	// region, the loss of a whole region, and a buffer that overflows.
	harsh bool
	story []string

	mu       sync.Mutex
	source   map[string]int // behind the invalidated cache
	last     map[string]string
	added    int64 // to the counter "sum", for sure
	mayAdded int64
}

const sharedKeys = 12

func simulate(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	s := &simulation{names: []string{eu, us, asia}[:2+random.IntN(2)], harsh: seed%2 == 0, source: map[string]int{}, last: map[string]string{}}
	p := plan{mode: region.Mirror, nodes: map[string]int{}, skew: map[string]time.Duration{}}
	if seed%8 == 3 || seed%8 == 6 {
		p.mode = region.Invalidate
	}
	if s.harsh && random.IntN(2) == 0 {
		p.buffer = 4 << 10
	}
	for _, name := range s.names {
		p.nodes[name], p.skew[name] = 2, time.Duration(random.Int64N(int64(2*time.Minute)))-time.Minute
	}
	run(t, p, func(t *testing.T, w *world) {
		s.world = w
		t.Cleanup(func() {
			if t.Failed() {
				t.Logf("mode %d, buffer %d: %q", p.mode, p.buffer, s.story)
			}
		})
		ctx, stop := context.WithCancel(t.Context())
		var callers sync.WaitGroup
		defer callers.Wait()
		defer stop()
		for i, name := range s.names {
			random := rand.New(rand.NewPCG(random.Uint64(), uint64(i)))
			callers.Go(func() { s.call(ctx, name, random) })
		}
		for range 3 {
			time.Sleep(time.Duration(random.IntN(600)) * time.Millisecond)
			s.fault(random)
		}
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		stop()
		callers.Wait()
		w.heal()
		s.check()
	})
}

func (s *simulation) fault(random *rand.Rand) {
	order := random.Perm(len(s.names))
	name, other := s.names[order[0]], s.names[order[1]]
	c, ctx := s.Cluster(name), rig.Context(s.t)
	faults := []string{"blip", "outage", "heal", "crash", "deploy"}
	if s.harsh {
		faults = append(faults, "partition", "wipe")
	}
	fault, live := faults[random.IntN(len(faults))], c.Live()
	switch s.story = append(s.story, fault+" "+name); fault {
	case "blip":
		s.Net.Reset(c.Host(live[0]), s.Cluster(other).Host(s.Cluster(other).Live()[0]))
	case "outage":
		s.outage(name, other)
	case "heal":
		s.Heal()
	case "crash":
		require.NoError(s.t, c.Restart(ctx, live[random.IntN(2)]))
	case "deploy":
		s.deploy(name)
	case "partition":
		c.Partition(live[:1], live[1:])
		time.Sleep(3 * time.Second)
		s.Net.HealAmong(c.Hosts()...)
	case "wipe":
		c.Crash(live[1])
		require.NoError(s.t, errors.Join(c.Restart(ctx, live[0]), c.Start(ctx, live[1])))
	}
	require.NoError(s.t, c.WaitSettled(ctx))
}

// call works in one region until ctx ends. A call that has begun is seen through.
func (s *simulation) call(ctx context.Context, name string, random *rand.Rand) {
	somewhere := func() *site {
		for ; ; time.Sleep(10 * time.Millisecond) {
			if nodes := s.Cluster(name).Nodes(); len(nodes) > 0 {
				return s.site(nodes[random.IntN(len(nodes))])
			}
		}
	}
	for ctx.Err() == nil {
		key := "{" + strconv.Itoa(random.IntN(3)) + "}" + strconv.Itoa(random.IntN(sharedKeys/3))
		if s.plan.mode == region.Mirror {
			s.write(somewhere(), name, key, fmt.Sprint(name, random.Uint32()), random)
		} else {
			s.readThrough(somewhere, key, random)
		}
		time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
	}
}

// write makes one call on a mirrored cache. Whatever its outcome, the regions must agree.
func (s *simulation) write(at *site, name, key, value string, random *rand.Rand) {
	ctx, member, tag := s.t.Context(), strconv.Itoa(random.IntN(5)), shoal.WithTags(strconv.Itoa(random.IntN(3)))
	switch op := random.IntN(100); {
	case op < 15:
		_ = at.values.Set(ctx, key, value, tag)
	case op < 20:
		_, _ = at.values.GetOrLoad(ctx, key, func(context.Context) (string, error) { return value, nil })
	case op < 27:
		_ = at.values.Delete(ctx, key)
	case op < 28 && random.IntN(8) == 0:
		_ = at.values.DeleteTag(ctx, strconv.Itoa(random.IntN(3)))
	case op < 29 && random.IntN(8) == 0:
		_ = []func(context.Context, string) error{at.values.DeletePrefix, at.counters.DeletePrefix, at.sets.DeletePrefix}[random.IntN(3)](ctx, key[:3])
	case op < 32:
		_ = at.values.Expire(ctx, key, time.Hour)
	case op < 47:
		_, _ = shoal.Incr(ctx, at.counters, key, random.Int64N(10))
	case op < 49:
		_ = at.counters.Set(ctx, key, 1000)
	case op < 51:
		_ = at.counters.Delete(ctx, key)
	case op < 66:
		_, _ = at.sets.At(key).Add(ctx, member)
	case op < 78:
		_, _ = at.sets.At(key).Remove(ctx, member)
	case op < 80:
		_ = at.sets.Delete(ctx, key)
	case op < 85 && s.harsh:
		rig.Evict(at.node, []string{"values", "counters", "sets"}[random.IntN(3)], key)
	case op < 93:
		own := name + key
		err := at.values.Set(ctx, own, value, shoal.WaitInSync())
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.last[own] = value; err != nil {
			delete(s.last, own)
		}
	default:
		_, err := shoal.Incr(ctx, at.counters, "sum", 1, shoal.WaitInSync())
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.mayAdded++; err == nil {
			s.added++
		}
	}
}

// readThrough uses an invalidated cache as one in front of a database is used.
func (s *simulation) readThrough(somewhere func() *site, key string, random *rand.Rand) {
	ctx := s.t.Context()
	version := func(change int) string {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.source[key] += change
		return strconv.Itoa(s.source[key])
	}
	if op := random.IntN(100); op >= 5 {
		took := time.Duration(random.IntN(30)) * time.Millisecond
		_, _ = somewhere().values.GetOrLoadWith(ctx, key, func(context.Context) (string, []shoal.WriteOption, error) {
			defer time.Sleep(took)
			return version(0), []shoal.WriteOption{shoal.WithTags(key)}, nil
		})
		return
	}
	version(1)
	for remove := random.IntN(16); ; time.Sleep(10 * time.Millisecond) {
		if values := somewhere().values; remove > 0 && values.Delete(ctx, key, shoal.WaitInSync()) == nil || remove == 0 && values.DeleteTag(ctx, key, shoal.WaitInSync()) == nil {
			return
		}
	}
}

func (s *simulation) check() {
	for i := range sharedKeys {
		key := fmt.Sprintf("{%d}%d", i%3, i/3)
		if s.plan.mode == region.Invalidate {
			for _, name := range s.names {
				require.Contains(s.t, []string{miss, strconv.Itoa(s.source[key])}, s.in(name).get(key), "%s in %s", key, name)
			}
			continue
		}
		s.same("values", key, func(at *site) any { return at.get(key) })
		s.same("counters", key, func(at *site) any { return at.count(key) })
		s.same("sets", key, func(at *site) any { return at.members(key) })
	}
	s.same("counters", "sum", func(at *site) any { return at.count("sum") })
	require.LessOrEqual(s.t, s.in(eu).count("sum"), s.mayAdded)
	for key, value := range s.last {
		if s.same("values", key, func(at *site) any { return at.get(key) }); !s.harsh {
			s.agree(key, value)
		}
	}
	if !s.harsh {
		require.GreaterOrEqual(s.t, s.in(eu).count("sum"), s.added)
	}
}

// same requires that the regions agree on a key. Where keys are evicted, one may lack it.
func (s *simulation) same(cache, key string, read func(*site) any) {
	s.t.Helper()
	found := map[string][]string{}
	for _, name := range s.names {
		if at := s.in(name); !s.harsh || rig.Holds(at.node, cache, key) {
			value := fmt.Sprint(read(at))
			found[value] = append(found[value], name)
		}
	}
	require.LessOrEqual(s.t, len(found), 1, "%s %q: %v", cache, key, found)
}
