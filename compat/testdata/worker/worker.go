// Package worker runs one node, and makes the calls that arrive on its standard
// input. It is compiled against the release too, so it may import only the standard
// library and the release's public API.
package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"reflect"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/ratelimit"
	"github.com/shoalcache/shoal/stats"
)

const (
	// Patience bounds every call.
	Patience = 30 * time.Second
	// Burst is how many calls the limiter allows each key.
	Burst = 10
	// ErrClosed stands for shoal's, whose text may differ between versions.
	ErrClosed = rpc.ServerError("closed")
	// ErrFull does likewise.
	ErrFull = rpc.ServerError("full")
)

// Request is one call. Each Op reads the fields that it needs.
type Request struct {
	Op, Cache, Key string
	N              int64
	Keys           []string
	Items          map[string]int64
	TTL            time.Duration
	Replicas       int
	Bare           bool         // start with no locks and no limiter
	Config         shoal.Config `json:",omitzero"`
}

// Reply is its result.
type Reply struct {
	N       int64
	OK      bool
	Keys    []string
	Items   map[string]int64
	Stats   stats.Node `json:",omitzero"`
	Members []stats.Member
}

// record carries a number in fields of several kinds, to hold the codec to its format.
type record struct {
	N    int64
	Tags map[string][]string
	At   time.Time
}

func wrap(n int64) record {
	return record{N: n, Tags: map[string][]string{"n": {fmt.Sprint(n)}}, At: time.Unix(n, 1)}
}

func unwrap(r record, err error) (int64, error) {
	if want := wrap(r.N); err == nil && (!reflect.DeepEqual(r.Tags, want.Tags) || !r.At.Equal(want.At)) {
		err = fmt.Errorf("a value was mangled: %+v", r)
	}
	return r.N, err
}

// Worker is the service behind the calls.
type Worker struct {
	node     *shoal.Node
	caches   map[string]*shoal.Cache[record]
	counters *shoal.Cache[int64]
	transfer *shoal.Func[int64, int64]
	locks    *lock.Locker
	limiter  *ratelimit.Limiter
	leases   sync.Map      // by token
	source   chan struct{} // a loader returns once it can receive
}

// Main serves until the standard input ends, so a worker never outlives its test.
func Main() {
	server := rpc.NewServer()
	must(0, server.Register(&Worker{caches: map[string]*shoal.Cache[record]{}, source: make(chan struct{})}))
	server.ServeCodec(jsonrpc.NewServerCodec(struct {
		io.Reader
		io.WriteCloser
	}{os.Stdin, os.Stdout}))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (w *Worker) declare(cfg shoal.Config, bare bool, budget int64) {
	w.node = must(shoal.New(cfg))
	for name, cfg := range map[string]shoal.CacheConfig{
		"plain": {MaxBytes: budget}, "hot": {}, "loaded": {},
		"pinned": {Policy: evict.NoEviction},
		"scarce": {Policy: evict.NoEviction, MaxEntries: 64},
	} {
		w.caches[name] = must(shoal.NewCache[record](w.node, name, cfg))
	}
	w.counters = must(shoal.NewCache[int64](w.node, "counters", shoal.CacheConfig{}))
	if !bare {
		w.locks = must(lock.New(w.node))
		w.limiter = must(ratelimit.New(w.node, "api", ratelimit.Limit{Rate: 1, Per: 24 * time.Hour, Burst: Burst}))
	}
	w.transfer = must(shoal.NewFunc(w.node, "transfer", func(tx *shoal.Tx, amount int64) (int64, error) {
		keys, in := tx.Keys(), w.caches["plain"].In(tx)
		from, _ := in.Get(keys[0]) // an absent account holds nothing
		to, _ := in.Get(keys[1])
		return to.N + amount, errors.Join(in.Set(keys[0], wrap(from.N-amount)), in.Set(keys[1], wrap(to.N+amount)))
	}))
}

// Do makes one call.
func (w *Worker) Do(q Request, r *Reply) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	c, opts := w.caches[q.Cache], []shoal.WriteOption{shoal.WaitReplicas(q.Replicas), shoal.WithTTL(q.TTL)}
	switch q.Op {
	case "start":
		w.declare(q.Config, q.Bare, q.N)
		err = w.node.Start(ctx)
	case "shutdown":
		err = w.node.Shutdown(ctx)
	case "settle":
		err = w.node.WaitSettled(ctx)
	case "snapshot":
		err = w.node.Snapshot(ctx)
	case "stats":
		r.Stats = w.node.Stats()
	case "clusterStats":
		r.Members = w.node.ClusterStats(ctx)
	case "get":
		r.N, err = unwrap(c.Get(ctx, q.Key))
		if r.OK = err == nil; errors.Is(err, shoal.ErrNotFound) {
			err = nil
		}
	case "set":
		err = c.Set(ctx, q.Key, wrap(q.N), opts...)
	case "delete":
		err = c.Delete(ctx, q.Key, opts...)
	case "expire":
		err = c.Expire(ctx, q.Key, q.TTL)
	case "ttl":
		var left time.Duration
		left, err = c.TTL(ctx, q.Key)
		r.N = int64(left)
	case "setMany":
		items := map[string]record{}
		for key, n := range q.Items {
			items[key] = wrap(n)
		}
		err = c.SetMany(ctx, items, opts...)
	case "getMany":
		var found map[string]record
		found, err = c.GetMany(ctx, q.Keys)
		r.Items = map[string]int64{}
		for key, v := range found {
			r.Items[key], err = unwrap(v, err)
		}
	case "keys":
		for key, failure := range c.Keys(ctx, q.Key) {
			r.Keys, err = append(r.Keys, key), errors.Join(err, failure)
		}
	case "deletePrefix":
		err = c.DeletePrefix(ctx, q.Key)
	case "load":
		r.N, err = unwrap(c.GetOrLoad(ctx, q.Key, func(ctx context.Context) (record, error) {
			select {
			case <-w.source:
				return wrap(q.N), nil
			case <-ctx.Done():
				return record{}, ctx.Err()
			}
		}))
	case "finishLoad":
		select {
		case w.source <- struct{}{}:
			r.OK = true
		default:
		}
	case "incr":
		r.N, err = shoal.Incr(ctx, w.counters, q.Key, q.N)
	case "update":
		r.N, err = unwrap(c.Update(ctx, q.Key, func(old record, _ bool) (record, error) { return wrap(old.N + q.N), nil }))
	case "transfer":
		r.N, err = w.transfer.Call(ctx, q.Keys, q.N)
	case "lock":
		var lease *lock.Lease
		if lease, err = w.locks.Acquire(ctx, q.Key, time.Hour); err == nil {
			r.N = int64(lease.Token())
			w.leases.Store(r.N, lease)
		}
	case "unlock":
		lease, _ := w.leases.LoadAndDelete(q.N)
		err = errors.Join(lease.(*lock.Lease).Extend(ctx, time.Hour), lease.(*lock.Lease).Release(ctx))
	case "allow":
		var result ratelimit.Result
		result, err = w.limiter.Allow(ctx, q.Key)
		r.OK = result.Allowed
	case "allowN": // which the release lacks
		var result ratelimit.Result
		result, err = any(w.limiter).(interface {
			AllowN(context.Context, string, int) (ratelimit.Result, error)
		}).AllowN(ctx, q.Key, int(q.N))
		r.OK = result.Allowed
	default:
		err = errors.New("no such op")
	}
	switch {
	case errors.Is(err, shoal.ErrClosed):
		return ErrClosed
	case errors.Is(err, shoal.ErrFull):
		return ErrFull
	}
	return err
}
