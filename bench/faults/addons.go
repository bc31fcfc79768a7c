//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/backup"
	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/shoalredis"
)

// The soak's regions.
const home, abroad = "home", "abroad"

func (m *mix) bridge() error {
	host, _, _ := strings.Cut(m.spec.Addr, ":")
	other := map[string]string{home: abroad, abroad: home}[m.spec.Region]
	_, err := region.NewBridge(m.node, region.Config{
		Name: m.spec.Region, Addr: host + ":7947", Peers: map[string][]string{other: m.spec.Overseas}, Secrets: []string{m.spec.Secret},
		Caches: map[string]region.Mode{"mirrored": region.Mirror, "scraps": region.Invalidate},
	})
	return err
}

func (m *mix) countAbroad(ctx context.Context, tag string, r *round) (broken string, err error) {
	r.mirrored.begun.Add(1)
	if _, err = shoal.Incr(ctx, m.mirrored, tag, 1, shoal.WaitInSync()); err == nil {
		r.mirrored.done.Add(1)
	}
	return "", err
}

// auditMirror waits for this region to have the additions of both.
func (m *mix) auditMirror(ctx context.Context, tag string, r *round) (broken string, err error) {
	for deadline := now() + patience/2; ; time.Sleep(50 * time.Millisecond) {
		sum, err := m.mirrored.Get(ctx, tag)
		if err != nil && !errors.Is(err, shoal.ErrNotFound) {
			return "", err
		}
		if broken = r.mirrored.judge(sum, r.mirrored.done.Load()); broken == "" {
			return "", nil
		} else if now() > deadline {
			return fmt.Sprintf("in a mirror, %s; %+v", broken, m.node.Stats().Regions), nil
		}
	}
}

// openEndpoint serves Redis's clients on loopback, and connects one to the cache of numbers.
func (m *mix) openEndpoint() error {
	server, err := shoalredis.NewServer(m.node, shoalredis.Config{})
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = server.Serve(l) }() // its client would fail too
	m.redis = redis.NewClient(&redis.Options{
		Addr: l.Addr().String(), PoolSize: 1, MaxRetries: -1, ReadTimeout: patience,
		OnConnect: func(ctx context.Context, c *redis.Conn) error { return c.Do(ctx, "select", "numbers").Err() },
	})
	return nil
}

var addOne = redis.NewScript(`redis.call('INCRBY', KEYS[1], 3) return redis.call('DECRBY', KEYS[1], 2)`)

// incrByScript adds one, and waits for a replica. Its errors are those of the Go API.
func (m *mix) incrByScript(ctx context.Context, key string) (int64, error) {
	sum, err := addOne.Run(ctx, m.redis, []string{key}).Int64()
	if err == nil {
		var replicas int64
		if replicas, err = m.redis.Wait(ctx, 1, 5*time.Second).Result(); err == nil && replicas == 0 {
			err = shoal.ErrUnknownOutcome
		}
	}
	for _, known := range []error{shoal.ErrUnknownOutcome, shoal.ErrUnavailable, shoal.ErrOverloaded, shoal.ErrNoQuorum} {
		if err != nil && strings.Contains(err.Error(), known.Error()) {
			return 0, fmt.Errorf("%w: %w", known, err)
		}
	}
	return sum, err
}

// backUp restores a backup of the cluster into a lone node, and judges the ledger's keys there.
func (m *mix) backUp(ctx context.Context, _ string, _ *round) (broken string, err error) {
	expected := make([]expectation, keyCount)
	for key := range expected {
		expected[key] = m.ledger.keys[key].expect()
	}
	var file bytes.Buffer
	if err := backup.Write(ctx, m.node, &file); err != nil {
		return "", err
	}
	lone, err := shoal.New(shoal.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, lone.Close()) }()
	keys, err := shoal.NewCache[string](lone, "keys", shoal.CacheConfig{})
	if err = errors.Join(err, lone.Start(ctx), backup.Restore(ctx, lone, &file)); err != nil {
		return "", err
	}
	for key, e := range expected {
		value, err := keys.Get(ctx, keyName(key))
		if _, bad := m.ledger.keys[key].judge(key, e, value, err == nil); bad {
			return fmt.Sprintf("a backup has %.16q (%v) for %s, after write %d was firm", value, err, keyName(key), e.firm), nil
		}
	}
	m.tally.events[backups].Add(1)
	return "", nil
}
