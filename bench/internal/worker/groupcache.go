package worker

import (
	"context"
	"crypto/rand"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/golang/groupcache"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// groupcacheBackend can only read: groupcache has no writes, TTL, replicas or TLS.
type groupcacheBackend struct {
	inert
	spec   Spec
	group  *groupcache.Group
	filled atomic.Bool // from then on, a call to the getter is a miss

	// Unset in a single process.
	url    string
	pool   *groupcache.HTTPPool
	server *http.Server
}

func openGroupcache(s Spec) (*groupcacheBackend, error) {
	b := &groupcacheBackend{spec: s}
	if s.Processes == 1 {
		return b, nil
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	b.url = "http://" + l.Addr().String()
	b.pool = groupcache.NewHTTPPoolOpts(b.url, nil)
	// The default keeps two connections, and would dial for most calls.
	transport := &http.Transport{MaxIdleConnsPerHost: 2 * s.Callers, DisableCompression: true}
	b.pool.Transport = func(context.Context) http.RoundTripper { return transport }
	b.server = &http.Server{Handler: b.pool, ReadHeaderTimeout: time.Minute}
	go func() { _ = b.server.Serve(l) }() // if it fails, so do the peers' reads
	return b, nil
}

func (b *groupcacheBackend) addr() string { return b.url }

func (b *groupcacheBackend) join(_ context.Context, addrs []string) error {
	if b.pool != nil {
		b.pool.Set(addrs...)
	}
	return nil
}

func (b *groupcacheBackend) bind(ctx context.Context, d *load.Data) (load.Calls, func(int) error) {
	name := "bench"
	if b.pool == nil {
		name = rand.Text() // a process can never use a name twice
	}
	getter := func(_ context.Context, key string, dest groupcache.Sink) error {
		if b.filled.Load() {
			return load.ErrMiss
		}
		i, err := d.Index(key)
		if err != nil {
			return err
		}
		_, v := d.Entry(i)
		return dest.SetString(v)
	}
	b.group = groupcache.NewGroup(name, b.spec.budget(), groupcache.GetterFunc(getter))
	get := func(i int, key string) error {
		var v string
		if err := b.group.Get(ctx, key, groupcache.StringSink(&v)); err != nil {
			return err
		}
		return d.Check(i, v)
	}
	return load.Calls{Read: func(i int) error { return get(i, d.Key(i)) }}, func(i int) error {
		key, _ := d.Entry(i)
		return get(i, key)
	}
}

func (b *groupcacheBackend) settle(context.Context) error {
	b.filled.Store(true)
	return nil
}

func (b *groupcacheBackend) count(c *Counters) {
	c.RemoteReads = uint64(b.group.Stats.PeerLoads.Get())
}

func (b *groupcacheBackend) close() error {
	if b.server == nil {
		return nil
	}
	return b.server.Close()
}
