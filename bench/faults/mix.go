//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

// errGaveUp marks the end of a wait that only a context bounds.
var errGaveUp = errors.New("gave up waiting")

// round is the ledger's record of one round's counter, lock and rate limit. A
// merge may turn any of their keys into a miss, so a round ends with each parting.
type round struct {
	addsBegun, addsDone atomic.Int64
	token, heldUntil    atomic.Int64
	firstAsked, allowed atomic.Int64
}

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
}

func newMix(w *Worker) (*mix, error) {
	m := &mix{Worker: w}
	var errs [5]error
	m.numbers, errs[0] = shoal.NewCache[int64](w.node, "numbers", shoal.CacheConfig{TTL: 5 * time.Minute})
	m.profiles, errs[1] = shoal.NewCache[profile](w.node, "profiles", shoal.CacheConfig{
		TTL: 2 * time.Second, StaleFor: time.Second, NegativeTTL: time.Second, Immutable: true,
	})
	m.scraps, errs[2] = shoal.NewCache[string](w.node, "scraps", shoal.CacheConfig{TTL: time.Minute, MaxBytes: 1 << 20, ReadReplicas: true})
	m.transfer, errs[3] = shoal.NewFunc(w.node, "transfer", m.move)
	m.guards, errs[4] = newGuards(w.node)
	return m, errors.Join(errs[:]...)
}

func (m *mix) start() {
	for _, job := range []struct {
		name     string
		interval time.Duration
		run      func(context.Context) error
	}{
		{"count", 40 * time.Millisecond, m.inRound(m.count)},
		{"transfer", 40 * time.Millisecond, m.inRound(m.balance)},
		{"lock", 100 * time.Millisecond, m.inRound(m.lock)},
		{"limit", 40 * time.Millisecond, m.inRound(m.limit)},
		{"load", 20 * time.Millisecond, m.load},
		{"scraps", 100 * time.Millisecond, m.scribble},
		{"prefix", 10 * time.Second, m.sweepScraps},
	} {
		m.every(job.interval, func() { m.call(job.name, job.run) })
	}
}

// inRound runs a check on the present round's keys. What the check finds broken
// counts unless copies were parted meanwhile.
func (m *mix) inRound(check func(ctx context.Context, tag string, r *round) (broken string, err error)) func(context.Context) error {
	return func(ctx context.Context) error {
		parted := m.ledger.parted.mark()
		n := m.ledger.round.Load()
		broken, err := check(ctx, fmt.Sprintf("{round %d}", n), &m.ledger.rounds[n%ringSize])
		if broken != "" && !m.ledger.parted.since(parted) {
			m.complain(wrong, "round %d: %s", n, broken)
		}
		return err
	}
}

// count checks that no replicated addition is lost, and none is applied twice.
func (m *mix) count(ctx context.Context, tag string, r *round) (broken string, err error) {
	done := r.addsDone.Load()
	r.addsBegun.Add(1)
	var sum int64
	if rand.N(2) == 0 {
		sum, err = shoal.Incr(ctx, m.numbers, tag+"count", 1, shoal.WaitReplicas(1))
	} else {
		sum, err = m.numbers.Update(ctx, tag+"count", func(n int64, _ bool) (int64, error) { return n + 1, nil }, shoal.WaitReplicas(1))
	}
	if err != nil {
		return "", err
	}
	r.addsDone.Add(1)
	if begun := r.addsBegun.Load(); sum <= done || sum > begun {
		return fmt.Sprintf("the counter is %d, after %d additions had returned and %d had begun", sum, done, begun), nil
	}
	return "", nil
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
