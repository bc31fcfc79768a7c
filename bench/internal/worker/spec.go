// Package worker is the measured side of the benchmarks: one process that holds
// one cache or client, and calls it when its parent says so.
package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// Library names a cache or a Redis client.
type Library string

// The libraries that a worker can drive.
const (
	Shoal      Library = "shoal"
	Otter      Library = "otter"
	Ristretto  Library = "ristretto"
	Groupcache Library = "groupcache"
	Rueidis    Library = "rueidis"
	GoRedis    Library = "go-redis"
	Nothing    Library = "nothing" // calls return at once, which shows the harness's own cost
)

// Work says what one call does.
type Work int

// The kinds of work.
const (
	Strings  Work = iota // read or write one string
	Structs              // read or write one struct
	Batches              // read BatchSize strings
	Limits               // ask a rate limiter
	HotKey               // read a key that keeps expiring, and load it from a slow source
	Messages             // publish to one of the keys, to all of which every process subscribes
	Boards               // add to a score, or read a top ten
	Carts                // increment a hash's field, or read them all
	Queues               // push a job to a waiting consumer
)

const (
	// BatchSize is the number of keys in a batch.
	BatchSize = 100
	// TTL is that of every entry, HotKey's aside.
	TTL = time.Hour

	// The rate limit admits every call, so that each is a write whatever the speed.
	limitInterval = time.Second
	limitBurst    = 1_000_000
)

// Load is the part of a Spec that a row's contenders share.
type Load struct {
	Work      Work
	Keys      int
	ValueSize int
	Skew      float64 // Zipf's exponent; 0: uniform
	Writes    float64 // share of calls
	Processes int
	Callers   int // in each process
}

// Spec describes one worker.
type Spec struct {
	Load
	Library Library
	Index   int    // of this process, from 0
	Peer    string // the Redis server, or a seed

	Secret     string // shoal: "" makes a lone node
	NoNear     bool   // shoal: keep no near copies
	RemoteOnly bool   // shoal: call only keys that other nodes own
	Guard      Guard  // shoal: for HotKey
	Dir        string // shoal
	Fsync      Fsync  // shoal and Redis; "": nothing on disk

	Region *Region // shoal: nil for no bridge

	FlushDelay time.Duration // rueidis
	Cached     bool          // rueidis: client-side caching
	Pipelined  bool          // go-redis: automatic pipelining
}

// Fsync is a value of Redis's appendfsync.
type Fsync string

// The settings that both shoal and Redis have.
const (
	FsyncAlways      Fsync = "always"
	FsyncEverySecond Fsync = "everysec"
	FsyncNever       Fsync = "no"
)

// budget is a number of bytes that holds every entry twice over.
func (l Load) budget() int64 {
	return max(64<<20, 2*int64(l.Keys)*int64(l.ValueSize+200))
}

// backend is one library, open.
type backend interface {
	// addr is where its peers reach it, if it has any.
	addr() string
	// join returns once it works with the processes at addrs, its own included.
	join(ctx context.Context, addrs []string) error
	// bind returns the measured calls, and the one that first stores a key.
	bind(ctx context.Context, d *load.Data) (calls load.Calls, fill func(key int) error)
	// settle returns once all that was stored can be read and is replicated.
	settle(ctx context.Context) error
	snapshot(ctx context.Context) error
	count(c *Counters)
	close() error
}

func open(ctx context.Context, s Spec) (backend, error) {
	switch s.Library {
	case Shoal:
		return openShoal(ctx, s)
	case Otter:
		return &otterBackend{spec: s}, nil
	case Ristretto:
		return openRistretto(s)
	case Groupcache:
		return openGroupcache(s)
	case Rueidis:
		return openRueidis(s)
	case GoRedis:
		return openGoRedis(s)
	case Nothing:
		return inert{}, nil
	}
	return nil, fmt.Errorf("unknown library %q", s.Library)
}

// inert does nothing. Other backends embed it for the steps that they lack.
type inert struct{}

func (inert) addr() string                         { return "" }
func (inert) join(context.Context, []string) error { return nil }
func (inert) settle(context.Context) error         { return nil }
func (inert) count(*Counters)                      {}
func (inert) close() error                         { return nil }

func (inert) snapshot(context.Context) error { return errors.ErrUnsupported }

func (inert) bind(context.Context, *load.Data) (load.Calls, func(int) error) {
	nothing := func(int) error { return nil }
	return load.Calls{Read: nothing, Write: nothing}, nothing
}
