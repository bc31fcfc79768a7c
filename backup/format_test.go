package backup_test

import (
	"bytes"
	"flag"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/backup"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

var writeTo = flag.String("write", "", "write a backup in today's format to this new file")

type user struct {
	Name  string
	Roles []string
}

// service has a cache of every sort.
type service struct {
	users    *shoal.Cache[user]
	counters *shoal.Cache[int64]
	blobs    *shoal.Cache[[]byte]
	hashes   *collection.Keyspace[collection.Hash[int64]]
	lists    *collection.Keyspace[collection.List[string]]
	sets     *collection.Keyspace[collection.Set]
	boards   *collection.Keyspace[collection.SortedSet]
	streams  *collection.Keyspace[collection.Stream[string]]
	bitmaps  *collection.Keyspace[collection.Bitmap]
	sketches *collection.Keyspace[collection.HyperLogLog]
}

func declare(n *shoal.Node) service {
	var cfg shoal.CacheConfig
	return service{
		must(shoal.NewCache[user](n, "users", shoal.CacheConfig{StaleFor: time.Minute})),
		must(shoal.NewCache[int64](n, "counters", cfg)), must(shoal.NewCache[[]byte](n, "blobs", cfg)),
		must(collection.NewHashes[int64](n, "hashes", cfg)), lists(n), must(collection.NewSets(n, "sets", cfg)),
		must(collection.NewSortedSets(n, "boards", cfg)), must(collection.NewStreams[string](n, "streams", cfg)),
		must(collection.NewBitmaps(n, "bitmaps", cfg)), must(collection.NewHyperLogLogs(n, "sketches", cfg)),
	}
}

func fill(t *testing.T, n *shoal.Node) {
	s, ctx := declare(n), t.Context()
	must(shoal.NewCache[string](n, "empty", shoal.CacheConfig{MaxBytes: 3 << 20, MaxEntries: 77, Policy: evict.NoEviction}))
	require.NoError(t, s.users.Set(ctx, "ada", user{"Ada", []string{"admin"}}, shoal.WithTTL(time.Hour), shoal.WithTags("staff", "london")))
	require.NoError(t, s.users.Set(ctx, "brief", user{Name: "Gone"}, shoal.WithTTL(time.Minute)))
	require.NoError(t, s.counters.Set(ctx, "visits", -41))
	require.NoError(t, s.blobs.SetMany(ctx, map[string][]byte{"": {0, 0xff}, "\x00\xff": {}}))
	require.NoError(t, s.hashes.At("cart", shoal.WithTTL(time.Hour)).SetMany(ctx, map[string]int64{"": 1, "pears": 2}))
	must(s.lists.At("queue").PushBack(ctx, "b", "c"))
	must(s.lists.At("queue").PushFront(ctx, "a"))
	must(s.sets.At("colours").Add(ctx, "red", "blue"))
	must(s.boards.At("top").Add(ctx, collection.Scored{Member: "x", Score: 2.5}, collection.Scored{Member: "y", Score: -1}))
	stream := s.streams.At("events")
	require.NoError(t, stream.Group("workers").Create(ctx, collection.ID{}))
	must(stream.Add(ctx, "one"))
	must(stream.Add(ctx, "two"))
	must(stream.Group("workers").Read(ctx, "w1", 1))
	must(s.bitmaps.At("seen").SetBit(ctx, 1<<30, true))
	must(s.sketches.At("visitors").Add(ctx, "a", "b", "c"))
}

// check finds what fill stored, of whose hour so much is left.
func check(t *testing.T, n *shoal.Node, left time.Duration) {
	for _, c := range n.Stats().Caches {
		if c.Name == "empty" {
			require.Equal(t, []any{int64(3 << 20), 77, evict.NoEviction.String()}, []any{c.MaxBytes, c.MaxEntries, c.Policy})
		}
	}
	require.Len(t, n.Stats().Caches, 11)
	s, ctx := declare(n), t.Context()
	require.Equal(t, user{"Ada", []string{"admin"}}, must(s.users.Get(ctx, "ada")))
	require.InDelta(t, left, must(s.users.TTL(ctx, "ada")), float64(20*time.Second))
	_, err := s.users.Get(ctx, "brief")
	require.ErrorIs(t, err, shoal.ErrNotFound)
	require.NoError(t, s.users.DeleteTag(ctx, "london"))
	_, err = s.users.Get(ctx, "ada")
	require.ErrorIs(t, err, shoal.ErrNotFound)

	require.EqualValues(t, -40, must(shoal.Incr(ctx, s.counters, "visits", 1)))
	require.Equal(t, []byte{0, 0xff}, must(s.blobs.Get(ctx, "")))
	require.Empty(t, must(s.blobs.Get(ctx, "\x00\xff")))
	require.Equal(t, map[string]int64{"": 1, "pears": 2}, must(s.hashes.At("cart").GetAll(ctx)))
	require.InDelta(t, left, must(s.hashes.TTL(ctx, "cart")), float64(20*time.Second))
	require.Equal(t, []string{"a", "b", "c"}, must(s.lists.At("queue").Range(ctx, 0, -1)))
	require.ElementsMatch(t, []string{"red", "blue"}, must(s.sets.At("colours").Members(ctx)))
	require.Equal(t, []collection.Scored{{Member: "y", Score: -1}, {Member: "x", Score: 2.5}}, must(s.boards.At("top").Range(ctx, 0, -1)))
	group := s.streams.At("events").Group("workers")
	require.Equal(t, "one", must(group.Reread(ctx, "w1", 5))[0].Value)
	require.Equal(t, "two", must(group.Read(ctx, "w2", 5))[0].Value)
	require.EqualValues(t, 1<<30, must(s.bitmaps.At("seen").Next(ctx, 0, true)))
	require.EqualValues(t, 3, must(s.sketches.At("visitors").Count(ctx)))
}

// A bubble's clock always starts at the same moment, so the file's deadlines keep their meaning.
func TestABackupOfVersionOneStillLoads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := rig.New(t, 1, testcluster.Options{}).Node(0)
		if *writeTo != "" {
			fill(t, n)
			require.NoFileExists(t, *writeTo)
			require.NoError(t, os.WriteFile(*writeTo, take(t, n), 0o600))
			t.Skip("written")
		}
		time.Sleep(2 * time.Minute)
		require.NoError(t, backup.Restore(t.Context(), n, bytes.NewReader(must(os.ReadFile("../testdata/backup-v1/all.shoal")))))
		check(t, n, time.Hour-2*time.Minute)
	})
}
