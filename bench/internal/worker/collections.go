package worker

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/collection"
)

const (
	boards    = 10
	cartItems = 5
)

// structures is a library's calls on collections. A read returns how many elements it decoded.
type structures interface {
	addScore(ctx context.Context, board, player string, points float64) error
	topTen(ctx context.Context, board string) (int, error)
	addItem(ctx context.Context, cart, item string) error
	readCart(ctx context.Context, cart string) (int, error)
	push(ctx context.Context, queue, job string) error
	waitPop(ctx context.Context, queue string) (string, error)
}

func expectLen(want, got int, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("read %d elements instead of %d", got, want)
	}
	return err
}

func bindStructures(ctx context.Context, s structures, spec Spec, d *load.Data) (load.Calls, func(int) error) {
	switch spec.Work {
	case Boards:
		score := func(i int) error { return s.addScore(ctx, d.Key(i%boards), d.Key(i), float64(1+i%997)) }
		return load.Calls{Write: score, Read: func(i int) error {
			n, err := s.topTen(ctx, d.Key(i%boards))
			return expectLen(10, n, err)
		}}, score
	case Carts:
		items := [cartItems]string{"kettle", "mug", "teapot", "tray", "spoon"}
		calls := load.Calls{
			Write: func(i int) error { return s.addItem(ctx, d.Key(i), items[i%cartItems]) },
			Read: func(i int) error {
				n, err := s.readCart(ctx, d.Key(i))
				return expectLen(cartItems, n, err)
			},
		}
		return calls, func(i int) (err error) {
			for _, item := range items {
				err = errors.Join(err, s.addItem(ctx, d.Key(i), item))
			}
			return err
		}
	}
	return bindQueues(ctx, s, spec, d), func(int) error { return nil }
}

// bindQueues gives this process its share of the queues, and a consumer for each,
// which ends with the library. A call pushes a job, and returns once one is popped.
func bindQueues(ctx context.Context, s structures, spec Spec, d *load.Data) load.Calls {
	var popped []chan error
	for queue := spec.Index; queue < spec.Keys; queue += spec.Processes {
		results := make(chan error, spec.Callers)
		popped = append(popped, results)
		go func() {
			for {
				job, err := s.waitPop(ctx, d.Key(queue))
				for err != nil { // every later call fails too
					results <- err
				}
				results <- d.Check(queue, job)
			}
		}()
	}
	return load.Calls{Read: func(i int) error {
		i %= len(popped)
		queue := spec.Index + i*spec.Processes
		if err := s.push(ctx, d.Key(queue), d.Value(queue)); err != nil {
			return err
		}
		return <-popped[i]
	}}
}

type shoalStructures struct {
	boards *collection.Keyspace[collection.SortedSet]
	carts  *collection.Keyspace[collection.Hash[int64]]
	queues *collection.Keyspace[collection.List[string]]
}

func declareStructures(node *shoal.Node, cfg shoal.CacheConfig) (s *shoalStructures, err error) {
	var errs [3]error
	s, cfg.TTL = new(shoalStructures), 0 // Redis would need a second command for one
	s.boards, errs[0] = collection.NewSortedSets(node, "boards", cfg)
	s.carts, errs[1] = collection.NewHashes[int64](node, "carts", cfg)
	s.queues, errs[2] = collection.NewLists[string](node, "queues", cfg)
	return s, errors.Join(errs[:]...)
}

func (s *shoalStructures) addScore(ctx context.Context, board, player string, points float64) error {
	_, err := s.boards.At(board).Incr(ctx, player, points)
	return err
}

func (s *shoalStructures) topTen(ctx context.Context, board string) (int, error) {
	top, err := s.boards.At(board).RangeDesc(ctx, 0, 9)
	return len(top), err
}

func (s *shoalStructures) addItem(ctx context.Context, cart, item string) error {
	_, err := collection.IncrField(ctx, s.carts.At(cart), item, 1)
	return err
}

func (s *shoalStructures) readCart(ctx context.Context, cart string) (int, error) {
	items, err := s.carts.At(cart).GetAll(ctx)
	return len(items), err
}

func (s *shoalStructures) push(ctx context.Context, queue, job string) error {
	_, err := s.queues.At(queue).PushBack(ctx, job)
	return err
}

func (s *shoalStructures) waitPop(ctx context.Context, queue string) (string, error) {
	return s.queues.At(queue).WaitPopFront(ctx)
}

func (b *rueidisBackend) addScore(ctx context.Context, board, player string, points float64) error {
	return b.client.Do(ctx, b.client.B().Zincrby().Key(board).Increment(points).Member(player).Build()).Error()
}

func (b *rueidisBackend) topTen(ctx context.Context, board string) (int, error) {
	top, err := b.client.Do(ctx, b.client.B().Zrevrange().Key(board).Start(0).Stop(9).Withscores().Build()).AsZScores()
	return len(top), err
}

func (b *rueidisBackend) addItem(ctx context.Context, cart, item string) error {
	return b.client.Do(ctx, b.client.B().Hincrby().Key(cart).Field(item).Increment(1).Build()).Error()
}

func (b *rueidisBackend) readCart(ctx context.Context, cart string) (int, error) {
	var result rueidis.RedisResult
	if read := b.client.B().Hgetall().Key(cart); b.spec.Cached {
		result = b.client.DoCache(ctx, read.Cache().ToStaticTTL(), TTL)
	} else {
		result = b.client.Do(ctx, read.Build())
	}
	items, err := result.AsIntMap()
	return len(items), err
}

func (b *rueidisBackend) push(ctx context.Context, queue, job string) error {
	return b.client.Do(ctx, b.client.B().Rpush().Key(queue).Element(job).Build()).Error()
}

func (b *rueidisBackend) waitPop(ctx context.Context, queue string) (string, error) {
	return poppedJob(b.client.Do(ctx, b.client.B().Blpop().Key(queue).Timeout(0).Build()).AsStrSlice())
}

func poppedJob(reply []string, err error) (string, error) {
	if err := expectLen(2, len(reply), err); err != nil {
		return "", err
	}
	return reply[1], nil
}

func (b *goRedisBackend) addScore(ctx context.Context, board, player string, points float64) error {
	return b.commands.ZIncrBy(ctx, board, points, player).Err()
}

func (b *goRedisBackend) topTen(ctx context.Context, board string) (int, error) {
	top, err := b.commands.ZRangeArgsWithScores(ctx, redis.ZRangeArgs{Key: board, Start: 0, Stop: 9, Rev: true}).Result()
	return len(top), err
}

func (b *goRedisBackend) addItem(ctx context.Context, cart, item string) error {
	return b.commands.HIncrBy(ctx, cart, item, 1).Err()
}

func (b *goRedisBackend) readCart(ctx context.Context, cart string) (int, error) {
	items, err := b.commands.HGetAll(ctx, cart).Result()
	for _, count := range items {
		if _, err := strconv.Atoi(count); err != nil {
			return 0, err
		}
	}
	return len(items), err
}

func (b *goRedisBackend) push(ctx context.Context, queue, job string) error {
	return b.commands.RPush(ctx, queue, job).Err()
}

func (b *goRedisBackend) waitPop(ctx context.Context, queue string) (string, error) {
	return poppedJob(b.client.BLPop(ctx, 0, queue).Result())
}
