package worker

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
)

const smallValue = 1 << 10

// gcra is the generic cell rate algorithm. The key holds the time, in
// microseconds, at which the bucket is full again. The arguments are the interval
// between calls and the burst; the reply has the fields of a ratelimit.Result.
const gcra = `
local interval = tonumber(ARGV[1])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local full = math.max(tonumber(redis.call('GET', KEYS[1])) or now, now) + interval
local spare = interval * ARGV[2] - (full - now)
if spare < 0 then
	return {0, 0, -spare}
end
redis.call('SET', KEYS[1], full, 'PX', math.ceil((full - now) / 1000))
return {1, math.floor(spare / interval), 0}`

func gcraArgs() []string {
	return []string{strconv.FormatInt(limitInterval.Microseconds(), 10), strconv.Itoa(limitBurst)}
}

func gcraVerdict(reply []int64, err error) error {
	return admitted(len(reply) == 3 && reply[0] == 1, err)
}

// redisBackend is what the two clients share.
type redisBackend struct {
	inert
	spec  Spec
	admin child.Admin
}

func (b *redisBackend) snapshot(ctx context.Context) error { return b.admin.Rewrite(ctx) }

func (b *redisBackend) settle(ctx context.Context) error {
	if b.spec.Fsync != "" || b.spec.Work == Messages {
		return nil // these rows have no replica
	}
	return b.admin.AwaitReplica(ctx)
}

type rueidisBackend struct {
	redisBackend
	client rueidis.Client
}

func openRueidis(s Spec) (*rueidisBackend, error) {
	// With small values, one connection makes longer pipelines than the default
	// of several, and so a faster Redis.
	multiplex := 0
	if s.ValueSize <= smallValue {
		multiplex = -1
	}
	client, err := rueidis.NewClient(rueidis.ClientOption{
		PipelineMultiplex: multiplex,
		InitAddress:       []string{s.Peer},
		ForceSingleClient: true,
		MaxFlushDelay:     s.FlushDelay,
		DisableCache:      !s.Cached,
		DisableRetry:      true,
		ConnWriteTimeout:  time.Minute,
	})
	return &rueidisBackend{redisBackend{spec: s, admin: child.NewAdmin(s.Peer)}, client}, err
}

func (b *rueidisBackend) close() error {
	b.client.Close()
	return b.admin.Close()
}

func (b *rueidisBackend) bind(ctx context.Context, d *load.Data) (load.Calls, func(int) error) {
	c := b.client
	check := func(i int, result rueidis.RedisResult) error {
		v, err := result.ToString()
		if err != nil {
			return missIf(err, rueidis.Nil)
		}
		return d.Check(i, v)
	}
	calls := load.Calls{
		Read: func(i int) error { return check(i, c.Do(ctx, c.B().Get().Key(d.Key(i)).Build())) },
		Write: func(i int) error {
			return c.Do(ctx, c.B().Set().Key(d.Key(i)).Value(d.Value(i)).Ex(TTL).Build()).Error()
		},
	}
	switch {
	case b.spec.Work == Boards, b.spec.Work == Carts, b.spec.Work == Queues:
		return bindStructures(ctx, b, b.spec, d)
	case b.spec.Work == Limits:
		script, args := rueidis.NewLuaScript(gcra), gcraArgs()
		allow := func(i int) error { return gcraVerdict(script.Exec(ctx, c, []string{d.Key(i)}, args).AsIntSlice()) }
		return load.Calls{Read: allow}, allow
	case b.spec.Work == Batches:
		batches := load.NewBatches(d, BatchSize)
		calls.Read = func(i int) error {
			keys, numbers := batches.At(i)
			values, err := c.Do(ctx, c.B().Mget().Key(keys...).Build()).ToArray()
			for j := 0; err == nil && j < len(numbers); j++ {
				v, _ := values[j].ToString() // "" for a miss
				err = d.Check(numbers[j], v)
			}
			return err
		}
	case b.spec.Cached:
		// ToStaticTTL is rueidis's fastest form: a miss does not also ask for the key's TTL.
		calls.Read = func(i int) error {
			return check(i, c.DoCache(ctx, c.B().Get().Key(d.Key(i)).Cache().ToStaticTTL(), TTL))
		}
	}
	return calls, calls.Write
}

type goRedisBackend struct {
	redisBackend
	client   *redis.Client
	commands redis.Cmdable // client, or its pipeliner
}

func openGoRedis(s Spec) (*goRedisBackend, error) {
	client := redis.NewClient(&redis.Options{
		Addr: s.Peer, PoolSize: 64, MaxRetries: -1, ReadTimeout: time.Minute, DisableIdentity: true,
	})
	b := &goRedisBackend{redisBackend{spec: s, admin: child.NewAdmin(s.Peer)}, client, client}
	var err error
	if s.Pipelined {
		b.commands, err = client.AutoPipeline()
	}
	return b, err
}

func (b *goRedisBackend) close() error { return errors.Join(b.client.Close(), b.admin.Close()) }

func (b *goRedisBackend) bind(ctx context.Context, d *load.Data) (load.Calls, func(int) error) {
	c := b.commands
	calls := load.Calls{
		Read: func(i int) error {
			v, err := c.Get(ctx, d.Key(i)).Result()
			if err != nil {
				return missIf(err, redis.Nil)
			}
			return d.Check(i, v)
		},
		Write: func(i int) error { return c.Set(ctx, d.Key(i), d.Value(i), TTL).Err() },
	}
	switch b.spec.Work {
	case Boards, Carts, Queues:
		return bindStructures(ctx, b, b.spec, d)
	case Limits:
		script, args := redis.NewScript(gcra), gcraArgs()
		allow := func(i int) error {
			return gcraVerdict(script.Run(ctx, c, []string{d.Key(i)}, args[0], args[1]).Int64Slice())
		}
		return load.Calls{Read: allow}, allow
	case Batches:
		batches := load.NewBatches(d, BatchSize)
		calls.Read = func(i int) error {
			keys, numbers := batches.At(i)
			values, err := c.MGet(ctx, keys...).Result()
			for j := 0; err == nil && j < len(numbers); j++ {
				v, _ := values[j].(string) // "" for a miss
				err = d.Check(numbers[j], v)
			}
			return err
		}
	}
	return calls, calls.Write
}
