//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
)

// errGaveUp marks the end of a wait that only a context bounds.
var errGaveUp = errors.New("gave up waiting")

// round is the ledger's record of the keys that are used through one event. A merge may
// turn any of them into a miss, so a round in which copies were parted is not judged.
type round struct {
	number              atomic.Int64
	count, mirrored     counter
	token, heldUntil    atomic.Int64
	firstAsked, allowed atomic.Int64
	popsInDoubt         atomic.Int64
	edition, purged     atomic.Int64
	aliveUntil          [16]atomic.Int64
}

// counter counts the additions to a key.
type counter struct{ begun, done atomic.Int64 }

// judge checks that none is lost, and none was applied twice.
func (c *counter) judge(sum, least int64) (broken string) {
	if begun := c.begun.Load(); sum < least || sum > begun {
		return fmt.Sprintf("the counter is %d, and should be from %d to %d", sum, least, begun)
	}
	return ""
}

// A check uses a round's keys, whose names begin with tag, and says what it finds broken.
type check func(ctx context.Context, tag string, r *round) (broken string, err error)

type profile struct {
	Key  string
	Tags []string
}

// mix uses the features that the traffic on the ledger's keys does not.
type mix struct {
	*Worker
	*guards
	numbers  *shoal.Cache[int64]
	profiles *shoal.Cache[profile]
	scraps   *shoal.Cache[string] // too small for what it is given
	transfer *shoal.Func[int64, int64]
	mirrored *shoal.Cache[int64]
	pages    *shoal.Cache[int64]
	sessions *shoal.Cache[bool]
	queues   *collection.Keyspace[collection.List[int64]]
	carts    *collection.Keyspace[collection.Hash[string]] // too small as well
	redis    *redis.Client

	checking sync.RWMutex // each check holds it to read
}

func newMix(w *Worker) (*mix, error) {
	m := &mix{Worker: w}
	var errs [12]error
	m.numbers, errs[0] = shoal.NewCache[int64](w.node, "numbers", shoal.CacheConfig{TTL: 3 * time.Minute})
	m.profiles, errs[1] = shoal.NewCache[profile](w.node, "profiles", shoal.CacheConfig{
		TTL: 2 * time.Second, StaleFor: time.Second, NegativeTTL: time.Second, Immutable: true,
	})
	m.scraps, errs[2] = shoal.NewCache[string](w.node, "scraps", shoal.CacheConfig{TTL: time.Minute, MaxBytes: 256 << 10, ReadReplicas: true})
	m.transfer, errs[3] = shoal.NewFunc(w.node, "transfer", m.move)
	m.guards, errs[4] = newGuards(w.node)
	m.mirrored, errs[5] = shoal.NewCache[int64](w.node, "mirrored", shoal.CacheConfig{TTL: 3 * time.Minute})
	m.pages, errs[6] = shoal.NewCache[int64](w.node, "pages", shoal.CacheConfig{TTL: 200 * time.Millisecond, StaleFor: 2 * time.Second})
	m.sessions, errs[7] = shoal.NewCache[bool](w.node, "sessions", shoal.CacheConfig{TTL: sessionTTL, Sliding: true})
	m.queues, errs[8] = collection.NewLists[int64](w.node, "queues", shoal.CacheConfig{TTL: 3 * time.Minute, Policy: evict.NoEviction})
	m.carts, errs[9] = collection.NewHashes[string](w.node, "carts", shoal.CacheConfig{MaxBytes: 128 << 10})
	errs[10], errs[11] = m.bridge(), m.openEndpoint()
	return m, errors.Join(errs[:]...)
}

func (m *mix) start() {
	// The rates are those at soakRate. The other region has no traffic of its own to go by.
	run := func(name string, perSecond float64, f func(context.Context) error) {
		m.every(time.Duration(float64(time.Second)*soakRate/float64(cmp.Or(m.spec.Rate, soakRate))/perSecond), func() { m.call(name, f) })
	}
	run("mirror", 5, m.inRound(m.countAbroad))
	run("scraps", 5, m.scribble)
	if m.spec.Region == abroad {
		return
	}
	run("count", 5, m.inRound(m.count))
	run("recount", 40, m.inRound(m.recount))
	run("transfer", 10, m.inRound(m.balance))
	run("lock", 5, m.inRound(m.lock))
	run("limit", 10, m.inRound(m.limit))
	run("push", 10, m.inRound(m.push))
	run("pop", 20, m.inRound(m.pop))
	run("browse", 20, m.inRound(m.browse))
	run("visit", 10, m.inRound(m.visit))
	run("load", 20, m.load)
	run("shop", 5, m.shop)
	run("prefix", 0.1, m.sweepScraps)
}

// inRound runs a check on the present round's keys.
func (m *mix) inRound(c check) func(context.Context) error {
	return func(ctx context.Context) error {
		m.checking.RLock()
		defer m.checking.RUnlock()
		parted := m.ledger.parted.mark()
		return m.judge(ctx, c, m.ledger.round.Load(), parted)
	}
}

// judge counts what a check finds broken in round n, unless copies have been parted since the mark.
func (m *mix) judge(ctx context.Context, c check, n int64, parted uint64) error {
	r := &m.ledger.rounds[n%ringSize]
	r.number.Store(n)
	broken, err := c(ctx, fmt.Sprintf("{round %d}", n), r)
	if broken != "" && !m.ledger.parted.since(parted) {
		m.complain(wrong, "round %d: %s", n, broken)
	}
	return err
}

// Finish waits for the checks that have begun.
func (w *Worker) Finish(None, *None) error {
	w.mix.checking.Lock()
	defer w.mix.checking.Unlock()
	return nil
}

// Audit checks what a round has left, once every worker has finished it.
func (w *Worker) Audit(n int64, _ *None) error {
	m, parted := w.mix, w.ledger.parted.mark()
	return within(func(ctx context.Context) error {
		if w.spec.Region == abroad {
			return m.judge(ctx, m.auditMirror, n, parted)
		}
		return errors.Join(m.judge(ctx, m.recount, n, parted), m.judge(ctx, m.auditQueue, n, parted), m.judge(ctx, m.auditMirror, n, parted))
	})
}

// BackUp takes a backup and checks it, in the background.
func (w *Worker) BackUp(None, *None) error {
	w.callers.Go(func() { w.call("backup", w.mix.inRound(w.mix.backUp)) })
	return nil
}

// count adds one to a counter in one of three ways, each of which waits for a replica.
func (m *mix) count(ctx context.Context, tag string, r *round) (broken string, err error) {
	done := r.count.done.Load()
	r.count.begun.Add(1)
	var sum int64
	switch rand.N(3) {
	case 0:
		sum, err = shoal.Incr(ctx, m.numbers, tag+"count", 1, shoal.WaitReplicas(1))
	case 1:
		sum, err = m.numbers.Update(ctx, tag+"count", func(n int64, _ bool) (int64, error) { return n + 1, nil }, shoal.WaitReplicas(1))
	default:
		sum, err = m.incrByScript(ctx, tag+"count")
	}
	if err != nil {
		return "", err
	}
	r.count.done.Add(1)
	return r.count.judge(sum, done+1), nil
}

// recount reads the counter, often enough for it to have near copies.
func (m *mix) recount(ctx context.Context, tag string, r *round) (broken string, err error) {
	done := r.count.done.Load()
	sum, err := m.numbers.Get(ctx, tag+"count")
	if err != nil && !errors.Is(err, shoal.ErrNotFound) {
		return "", err
	}
	return r.count.judge(sum, done), nil
}

// move takes amount from one key and gives it to the other, and returns their sum.
func (m *mix) move(tx *shoal.Tx, amount int64) (sum int64, err error) {
	numbers := m.numbers.In(tx)
	for _, key := range tx.Keys() {
		n, err := numbers.Get(key)
		if err != nil && !errors.Is(err, shoal.ErrNotFound) {
			return 0, err
		}
		if err := numbers.Set(key, n+amount); err != nil {
			return 0, err
		}
		sum, amount = sum+n+amount, -amount
	}
	return sum, nil
}

// balance checks that a function's writes last together or not at all.
func (m *mix) balance(ctx context.Context, tag string, _ *round) (broken string, err error) {
	sum, err := m.transfer.Call(ctx, []string{tag + "from", tag + "to"}, 1+rand.Int64N(1000))
	if err == nil && sum != 0 {
		broken = fmt.Sprintf("half a transfer was applied: the sum is %d", sum)
	}
	return broken, err
}

// load reads through a source in which the keys that end in 0 do not exist.
func (m *mix) load(ctx context.Context) error {
	exists := func(key string) bool { return !strings.HasSuffix(key, "0") }
	source := func(_ context.Context, keys []string) (map[string]profile, error) {
		time.Sleep(2 * time.Millisecond)
		found := map[string]profile{}
		for _, key := range keys {
			if exists(key) {
				found[key] = profile{Key: key, Tags: []string{"a", "b"}}
			}
		}
		return found, nil
	}
	keys, got := []string{keyName(rand.N(100))}, map[string]profile{}
	var err error
	if rand.N(10) == 0 {
		keys = append(keys, keyName(rand.N(10_000)), keyName(rand.N(10_000)))
		got, err = m.profiles.GetOrLoadMany(ctx, keys, source)
	} else {
		got[keys[0]], err = m.profiles.GetOrLoad(ctx, keys[0], func(ctx context.Context) (profile, error) {
			if !exists(keys[0]) {
				return profile{}, shoal.ErrNotFound
			}
			found, err := source(ctx, keys)
			return found[keys[0]], err
		})
	}
	if err != nil && !errors.Is(err, shoal.ErrNotFound) {
		return err
	}
	for _, key := range keys {
		if p := got[key]; exists(key) != (p.Key == key && len(p.Tags) == 2) {
			m.complain(wrong, "loading %s gave %+v", key, p)
		}
	}
	return nil
}

func scrapOf(key string) string { return strings.Repeat(key, 40) }

// scribble keeps a cache evicting and expiring. Any key may miss, but none may hold another's value.
func (m *mix) scribble(ctx context.Context) error {
	var keys []string
	items := map[string]string{}
	for i := range 8 {
		key := keyName(rand.N(20_000))
		if keys = append(keys, key); i < 4 {
			items[key] = scrapOf(key)
		}
	}
	setErr := m.scraps.SetMany(ctx, items)
	_, addErr := m.scraps.SetIfAbsent(ctx, keys[4], scrapOf(keys[4]), shoal.WithTTL(time.Second))
	expireErr := m.scraps.Expire(ctx, keys[0], time.Second)
	if errors.Is(expireErr, shoal.ErrNotFound) {
		expireErr = nil
	}
	values, getErr := m.scraps.GetMany(ctx, keys)
	for key, value := range values {
		if value != scrapOf(key) {
			m.complain(wrong, "%s holds %.40q", key, value)
		}
	}
	return errors.Join(setErr, addErr, expireErr, getErr, m.scraps.DeleteMany(ctx, keys[6:]))
}

// sweepScraps makes the calls that visit every slot, and now and then takes a snapshot.
func (m *mix) sweepScraps(ctx context.Context) error {
	prefix, seen := keyName(10+rand.N(90)), map[string]bool{}
	for key, err := range m.scraps.Keys(ctx, prefix) {
		if err != nil {
			return err
		}
		if seen[key] || !strings.HasPrefix(key, prefix) {
			m.complain(wrong, "Keys(%q) gave %q; repeated: %t", prefix, key, seen[key])
		}
		seen[key] = true
	}
	m.node.ClusterStats(ctx)
	if rand.N(12) == 0 {
		if err := within(m.node.Snapshot); err != nil {
			return err
		}
	}
	return m.scraps.DeletePrefix(ctx, prefix)
}
