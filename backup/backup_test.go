package backup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/backup"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// must returns a value to a test that cannot go on without it.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func take(t *testing.T, n *shoal.Node) []byte {
	t.Helper()
	var file bytes.Buffer
	require.NoError(t, backup.Write(t.Context(), n, &file))
	return file.Bytes()
}

// keysOf counts how often a file has each key whole.
func keysOf(t *testing.T, file []byte) map[string]int {
	t.Helper()
	keys, in := map[string]int{}, must(archive.NewReader(bytes.NewReader(file)))
	for {
		r, err := in.Next()
		if errors.Is(err, io.EOF) {
			return keys
		}
		if require.NoError(t, err); r.EndsKey() {
			keys[r.Cache+"/"+r.Key]++
		}
	}
}

func fileOf(t *testing.T, settings proto.Settings, n int, record func(i int) archive.Record) io.Reader {
	t.Helper()
	var file bytes.Buffer
	w := archive.NewWriter(&file, time.Now())
	err := w.Add(&archive.Record{Cache: settings.Name, Settings: &settings})
	for i := 0; i < n && err == nil; i++ {
		r := record(i)
		r.Cache, r.Kind = settings.Name, kind.Plain
		err = w.Add(&r)
	}
	require.NoError(t, errors.Join(err, w.Close()))
	return &file
}

// tap calls a function as each megabyte passes.
type tap struct {
	bytes.Buffer
	passed int
	each   func(megabyte int)
}

func (p *tap) pass(n int) {
	for before := p.passed >> 20; before < (p.passed+n)>>20; before++ {
		p.each(before + 1)
	}
	p.passed += n
}

func (p *tap) Write(b []byte) (int, error) {
	p.pass(len(b))
	return p.Buffer.Write(b)
}

func (p *tap) Read(b []byte) (int, error) {
	n, err := p.Buffer.Read(b)
	p.pass(n)
	return n, err
}

func padded(i int) string { return fmt.Sprintf("%-2000d", i) }

// fillList pushes so many megabytes.
func fillList(t *testing.T, l collection.List[string], megabytes int) (want []string) {
	for i := range 524 * megabytes {
		want = append(want, padded(i))
	}
	require.Equal(t, len(want), must(l.PushBack(t.Context(), want...)))
	return want
}

func lists(n *shoal.Node) *collection.Keyspace[collection.List[string]] {
	return must(collection.NewLists[string](n, "lists", shoal.CacheConfig{}))
}

func TestABackupLoadsIntoAClusterOfAnotherSizeThatHasDeclaredNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from := rig.New(t, 3, testcluster.Options{})
		fill(t, from.Node(0))
		must(must(lock.New(from.Node(0))).Acquire(t.Context(), "nightly", time.Hour))
		file := take(t, from.Node(2)) // which has declared nothing either
		require.NotContains(t, string(file), "nightly")

		time.Sleep(2 * time.Minute)
		to := rig.New(t, 2, testcluster.Options{})
		require.NoError(t, backup.Restore(t.Context(), to.Node(0), bytes.NewReader(file)))
		to.Crash(0) // the replicas have it all
		check(t, to.Node(1), time.Hour-2*time.Minute)
	})
}

func TestEachKeyComesOnceThroughMovesAndFailovers(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 4, testcluster.Options{})
		cache, ctx := rig.Cache[string](c, "values", shoal.CacheConfig{})(0), t.Context()
		crowded := "{" + c.KeyWhere("crowded", func(l shoal.Location) bool { return l.Owner == c.Node(1).Name() && l.Replicas[0] == c.Node(2).Name() }) + "}"
		items, want := map[string]string{}, map[string]int{}
		for i := range 4000 {
			key := strconv.Itoa(i)
			if i%4 != 0 {
				key += crowded // a range of several blocks
			}
			items[key], want["values/"+key] = padded(i), 1
		}
		require.NoError(t, cache.SetMany(ctx, items, shoal.WaitInSync()))

		traffic, stop := context.WithCancel(ctx)
		var writers sync.WaitGroup
		writers.Go(func() {
			for i := 1; traffic.Err() == nil; i += 4 {
				_ = cache.Set(traffic, strconv.Itoa(i%4000)+crowded, padded(-i)) // it may meet the crash
				time.Sleep(20 * time.Millisecond)
			}
		})
		file := &tap{each: func(megabyte int) {
			switch megabyte { // both are within that range, wherever it comes
			case 3:
				c.Crash(1)
			case 5:
				c.Leave(2)
			}
		}}
		require.NoError(t, backup.Write(ctx, c.Node(0), file))
		stop()
		writers.Wait()
		require.Len(t, c.Live(), 2)
		require.Equal(t, want, keysOf(t, file.Bytes()))
	})
}

func TestALargeCollectionIsOfOneMomentThoughItChangesAndItsOwnerDies(t *testing.T) {
	rig.Bulky(t)
	for _, crash := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := rig.New(t, 3, testcluster.Options{})
			lists(c.Node(1))
			lists(c.Node(2))
			key := c.KeyOn(1, "list")
			list := lists(c.Node(0)).At(key, shoal.WaitInSync())
			want, popped := fillList(t, list, 4), 0
			file := &tap{each: func(megabyte int) {
				must(list.PopFront(t.Context()))
				if popped++; crash && megabyte == 1 {
					want = want[popped:]
					c.Crash(1)
				}
			}}
			require.NoError(t, backup.Write(t.Context(), c.Node(0), file))
			require.Equal(t, map[string]int{"lists/" + key: 1}, keysOf(t, file.Bytes()))

			to := rig.New(t, 1, testcluster.Options{}).Node(0)
			require.NoError(t, backup.Restore(t.Context(), to, &file.Buffer))
			require.Equal(t, want, must(lists(to).At(key).Range(t.Context(), 0, -1)))
		})
	}
}

func TestALargeCollectionAppearsWholeOrNotAtAll(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		ctx, to := t.Context(), rig.New(t, 3, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.FailAfter = 20 * time.Second }})
		key := to.KeyOn(1, "list")
		from := rig.New(t, 1, testcluster.Options{}).Node(0)
		want := fillList(t, lists(from).At(key), 6)
		whole := take(t, from)
		lists(to.Node(1))
		lists(to.Node(2))
		space := lists(to.Node(0))
		list := space.At(key)

		require.ErrorContains(t, backup.Restore(ctx, to.Node(0), bytes.NewReader(whole[:4<<20])), "cut short at byte 4194304")
		require.True(t, rig.Holds(to.Node(1), "lists", key), "it was begun")
		require.Zero(t, must(list.Len(ctx)))
		_, err := space.TTL(ctx, key)
		require.ErrorIs(t, err, shoal.ErrNotFound)
		require.Empty(t, keysOf(t, take(t, to.Node(2))))
		time.Sleep(6 * time.Minute)
		require.False(t, rig.Holds(to.Node(1), "lists", key))

		file := &tap{Buffer: *bytes.NewBuffer(whole), each: func(megabyte int) {
			if assert.Zero(t, must(list.Len(ctx))); megabyte == 5 {
				to.Crash(1)
			}
		}}
		require.NoError(t, backup.Restore(ctx, to.Node(0), file))
		require.Equal(t, want, must(list.Range(ctx, 0, -1)))
		time.Sleep(6 * time.Minute)
		require.Equal(t, len(want), must(list.Len(ctx)), "only an unfinished one expires")
	})
}

func TestABlockThatIsLoadedTwiceAddsItsChunkOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := rig.New(t, 1, testcluster.Options{}).Node(0), rig.New(t, 2, testcluster.Options{}).Node(0)
		want, space := fillList(t, lists(from).At("list"), 3), lists(to)
		for cursor, first := "", true; first || cursor != ""; first = false {
			block, next, err := addon.Engine(from).Dump(t.Context(), "lists", cursor)
			require.NoError(t, err)
			for range 2 {
				require.Zero(t, must(addon.Engine(to).Load(t.Context(), 7, block)).Dropped)
			}
			cursor = next
		}
		require.Equal(t, want, must(space.At("list").Range(t.Context(), 0, -1)))
	})
}

func TestAWriteToACollectionThatIsBeingRestoredIsKeptAndReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := rig.New(t, 1, testcluster.Options{}).Node(0), rig.New(t, 1, testcluster.Options{}).Node(0)
		fillList(t, lists(from).At("list"), 6)
		list := lists(to).At("list")
		file := &tap{Buffer: *bytes.NewBuffer(take(t, from)), each: func(megabyte int) {
			if megabyte == 5 {
				must(list.PushBack(t.Context(), "mine"))
			}
		}}
		require.ErrorContains(t, backup.Restore(t.Context(), to, file), `key "list" of cache "lists"`)
		require.Equal(t, []string{"mine"}, must(list.Range(t.Context(), 0, -1)))
	})
}

func TestARestoreRevokesNearCopiesAndLeavesOtherKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx := rig.New(t, 3, testcluster.Options{}), t.Context()
		cache := rig.Cache[string](c, "values", shoal.CacheConfig{})(0)
		setAndRead := func(value string) {
			for i := range 50 {
				require.NoError(t, cache.Set(ctx, strconv.Itoa(i), value))
				for range 5 {
					must(cache.Get(ctx, strconv.Itoa(i)))
				}
			}
		}
		setAndRead("then")
		file := take(t, c.Node(1))
		setAndRead("now")
		require.NoError(t, cache.Set(ctx, "other", "stays"))
		require.Positive(t, c.Node(0).Stats().Caches[0].NearEntries)
		require.NoError(t, backup.Restore(ctx, c.Node(1), bytes.NewReader(file)))
		for i := range 50 {
			require.Equal(t, "then", must(cache.Get(ctx, strconv.Itoa(i))))
		}
		require.Equal(t, "stays", must(cache.Get(ctx, "other")))
	})
}

func TestARestoreLosesNothingToACrashOrADeploy(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		c, want := rig.New(t, 4, testcluster.Options{}), map[string]int{}
		file := &tap{each: func(megabyte int) {
			switch megabyte {
			case 2:
				c.Leave(1)
				c.Settle()
			case 4:
				c.Crash(2)
			}
		}}
		must(file.ReadFrom(fileOf(t, proto.Settings{Name: "values", MaxBytes: 64 << 20, Policy: evict.NoEviction}, 3000, func(i int) archive.Record {
			want["values/"+strconv.Itoa(i)] = 1
			return archive.Record{Key: strconv.Itoa(i), Value: padded(i)}
		})))
		require.NoError(t, backup.Restore(t.Context(), c.Node(0), file))
		require.Equal(t, want, keysOf(t, take(t, c.Node(3))))
	})
}

func TestACacheThatIsTooSmallIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log rig.Logbook
		c := rig.New(t, 2, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.Logger = log.Warnings() }})
		restore := func(name string, policy evict.Policy, n int, value func(int) string) error {
			return backup.Restore(t.Context(), c.Node(0), fileOf(t, proto.Settings{Name: name, MaxBytes: 1 << 20, Policy: policy}, n,
				func(i int) archive.Record { return archive.Record{Key: strconv.Itoa(i), Value: value(i)} }))
		}
		require.NoError(t, restore("roomy", evict.Adaptive, 100, padded))
		require.NotContains(t, log.Take(), "evicted")
		require.NoError(t, restore("evicting", evict.Adaptive, 1000, padded))
		require.Contains(t, log.Take(), "evicted entries during a restore")
		require.ErrorIs(t, restore("strict", evict.NoEviction, 1000, padded), shoal.ErrFull)

		err := restore("narrow", evict.Adaptive, 2, func(i int) string { return strings.Repeat("x", (1-i)<<21) })
		require.ErrorIs(t, err, shoal.ErrTooLarge)
		require.ErrorContains(t, err, `key "0" of cache "narrow"`)
		require.Contains(t, keysOf(t, take(t, c.Node(1))), "narrow/1")
	})
}

func TestKeysInNoOrderAreLoadedWithTheLastRecordOfEachWinning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := rig.New(t, 2, testcluster.Options{}).Node(0)
		l, want := must(archive.NewLoader(t.Context(), addon.Engine(n))), map[string]string{}
		for _, name := range []string{"a", "b"} {
			require.NoError(t, l.Add(&archive.Record{Cache: name, Settings: &proto.Settings{Name: name, MaxBytes: 1 << 26}}))
		}
		for i := range 1200 {
			r := archive.Record{Cache: "ab"[i%2 : i%2+1], Key: strconv.Itoa(i % 501), Kind: kind.Plain, Value: padded(i)}
			if want[r.Cache+r.Key] = r.Value; i == 7 {
				require.NoError(t, l.Flush())
			}
			require.NoError(t, l.Add(&r))
		}
		require.EqualValues(t, 1200, must(l.Close()).Stored)
		got := map[string]string{}
		require.NoError(t, archive.Walk(t.Context(), addon.Engine(n), must(addon.Engine(n).Caches(t.Context())), func(r *archive.Record) error {
			if r.EndsKey() {
				got[r.Cache+r.Key] = strings.Clone(r.Value)
			}
			return nil
		}))
		require.Equal(t, want, got)
	})
}

func TestARestoreReachesAMirroredRegionAndNamesWhatCannot(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		ctx, from := t.Context(), rig.New(t, 1, testcluster.Options{}).Node(0)
		sets := func(n *shoal.Node) *collection.Keyspace[collection.Set] {
			return must(collection.NewSets(n, "sets", shoal.CacheConfig{}))
		}
		want, space := map[string][]string{"small": {"a"}}, sets(from)
		for i := range 700 {
			want["large"] = append(want["large"], padded(1000+i))
		}
		for key, members := range want {
			must(space.At(key).Add(ctx, members...))
		}
		must(lists(from).At("queue").PushBack(ctx, "a"))

		regions := shoaltest.NewRegions(t, map[string]int{"east": 1, "west": 1}, map[string]region.Mode{"sets": region.Mirror, "lists": region.Mirror})
		east, west := regions.Cluster("east").Node(0), regions.Cluster("west").Node(0)
		spaces := []*collection.Keyspace[collection.Set]{sets(east), sets(west)}
		require.ErrorContains(t, backup.Restore(ctx, east, bytes.NewReader(take(t, from))), `1 of the keys could not be stored: key "queue"`)
		regions.WaitCaughtUp()
		for i, space := range spaces {
			for key, members := range want {
				got := slices.Sorted(slices.Values(must(space.At(key).Members(ctx))))
				require.True(t, slices.Equal(members, got), "region %d has %d members of %s", i, len(got), key)
			}
		}
		require.NoError(t, archive.Walk(ctx, addon.Engine(west), must(addon.Engine(west).Caches(ctx)), func(r *archive.Record) error {
			for member := range r.Items {
				require.Empty(t, member.Value, "a backup has no region's stamps")
			}
			return nil
		}))
	})
}

func TestLocksCannotBeLoaded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := rig.New(t, 1, testcluster.Options{}).Node(0)
		file := fileOf(t, proto.Settings{Name: proto.Reserved + "lock.jobs", MaxBytes: 1 << 20}, 0, nil)
		require.ErrorContains(t, backup.Restore(t.Context(), n, file), "is reserved")
		require.Empty(t, n.Stats().Caches)
	})
}

func TestAnInterruptedBackupIsNotTakenForWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := rig.New(t, 1, testcluster.Options{}).Node(0)
		fillList(t, lists(n).At("list"), 4)
		ctx, cancel := context.WithCancel(t.Context())
		file := &tap{each: func(int) { cancel() }}
		require.ErrorIs(t, backup.Write(ctx, n, file), context.Canceled)
		require.ErrorIs(t, backup.Restore(t.Context(), n, &file.Buffer), io.ErrUnexpectedEOF)

		require.NoError(t, n.Close())
		require.ErrorIs(t, backup.Write(t.Context(), n, io.Discard), shoal.ErrClosed)
	})
}

func TestARangeWithMoreKeysThanAWalkKeepsComesWhole(t *testing.T) {
	rig.Bulky(t)
	const keys = 70_000
	n := must(shoal.New(shoal.Config{Logger: slog.New(slog.DiscardHandler)}))
	defer func() { _ = n.Close() }()
	require.NoError(t, n.Start(t.Context()))
	key := func(i int) string { return "{a}" + strconv.Itoa(1e6+i) }
	require.NoError(t, backup.Restore(t.Context(), n, fileOf(t, proto.Settings{Name: "c", MaxBytes: 1 << 28}, keys, func(i int) archive.Record { return archive.Record{Key: key(i)} })))
	seen := 0
	require.NoError(t, archive.Walk(t.Context(), addon.Engine(n), must(addon.Engine(n).Caches(t.Context())), func(r *archive.Record) error {
		if r.Settings != nil {
			return nil
		} else if seen++; r.Key != key(seen-1) {
			return fmt.Errorf("key %d is %q", seen, r.Key)
		}
		return nil
	}))
	require.Equal(t, keys, seen)
}
