package collection_test

import (
	"cmp"
	"fmt"
	"iter"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type job struct {
	Name  string
	Tries int
}

// service is what each node declares.
type service struct {
	node     *shoal.Node
	profiles *collection.Keyspace[collection.Hash[job]]
	carts    *collection.Keyspace[collection.Hash[int64]]
	prices   *collection.Keyspace[collection.Hash[float64]]
	blobs    *collection.Keyspace[collection.Hash[[]byte]]
	queues   *collection.Keyspace[collection.List[int]]
	sets     *collection.Keyspace[collection.Set]
	boards   *collection.Keyspace[collection.SortedSet]
	logs     *collection.Keyspace[collection.Stream[int]]
	bitmaps  *collection.Keyspace[collection.Bitmap]
	visitors *collection.Keyspace[collection.HyperLogLog]
	places   *collection.Keyspace[collection.GeoSet]
}

type cluster struct {
	*shoaltest.Cluster
	services sync.Map // by node number
}

func (c *cluster) on(i int) *service {
	s, _ := c.services.Load(i)
	return s.(*service)
}

// keyOn returns a key that node i owns.
func (c *cluster) keyOn(i int) string {
	for n := 0; ; n++ {
		if key := fmt.Sprintf("{%d}", n); c.Node(i).Locate(key).Owner == c.Node(i).Name() {
			return key
		}
	}
}

// setting is how a test's cluster differs from the usual.
type setting struct {
	nodes  int
	cache  shoal.CacheConfig
	config func(i int, cfg *shoal.Config)
	setup  func(i int, s *service)
}

// inCluster runs a test in fake time, by default on three nodes.
func inCluster(t *testing.T, with setting, test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c, cfg := &cluster{}, with.cache
		opts := []shoaltest.Option{shoaltest.WithSetup(func(i int, n *shoal.Node) {
			s := &service{
				node:     n,
				profiles: must(collection.NewHashes[job](n, "profiles", cfg)),
				carts:    must(collection.NewHashes[int64](n, "carts", cfg)),
				prices:   must(collection.NewHashes[float64](n, "prices", cfg)),
				blobs:    must(collection.NewHashes[[]byte](n, "blobs", cfg)),
				queues:   must(collection.NewLists[int](n, "queues", cfg)),
				sets:     must(collection.NewSets(n, "sets", cfg)),
				boards:   must(collection.NewSortedSets(n, "boards", cfg)),
				logs:     must(collection.NewStreams[int](n, "logs", cfg)),
				bitmaps:  must(collection.NewBitmaps(n, "bitmaps", cfg)),
				visitors: must(collection.NewHyperLogLogs(n, "visitors", cfg)),
				places:   must(collection.NewGeoSets(n, "places", cfg)),
			}
			if c.services.Store(i, s); with.setup != nil {
				with.setup(i, s)
			}
		})}
		if with.config != nil {
			opts = append(opts, shoaltest.WithConfig(with.config))
		}
		c.Cluster = shoaltest.New(t, cmp.Or(with.nodes, 3), opts...)
		test(t, c)
	})
}

// everywhere runs a test on a key's owner, and with another key on another node.
func everywhere(t *testing.T, test func(t *testing.T, s *service, key string)) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		test(t, c.on(0), c.keyOn(0))
		test(t, c.on(0), c.keyOn(1))
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// outcome is what a call returned.
type outcome[T any] struct {
	value T
	err   error
}

func got[T any](v T, err error) outcome[T] { return outcome[T]{v, err} }

func (o outcome[T]) is(t *testing.T, want T) {
	t.Helper()
	require.NoError(t, o.err)
	require.Equal(t, want, o.value)
}

func (o outcome[T]) fails(t *testing.T, want error) {
	t.Helper()
	require.ErrorIs(t, o.err, want)
	require.Zero(t, o.value)
}

func all[T any](seq iter.Seq2[T, error]) (o outcome[[]T]) {
	for v, err := range seq {
		if o.err = err; err == nil {
			o.value = append(o.value, v)
		}
	}
	return o
}

func upTo(n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}
