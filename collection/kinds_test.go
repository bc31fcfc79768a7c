package collection_test

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

func TestHash(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, h := t.Context(), s.profiles.At(key)
		got(h.GetAll(ctx)).is(t, map[string]job{})
		got(h.Get(ctx, "a")).fails(t, shoal.ErrNotFound)
		require.NoError(t, h.Set(ctx, "a", job{"one", 1}))
		require.NoError(t, h.SetMany(ctx, map[string]job{"": {}, "b": {"two", 2}}))
		got(h.SetIfAbsent(ctx, "a", job{})).is(t, false)
		got(h.Get(ctx, "a")).is(t, job{"one", 1})
		got(h.GetMany(ctx, "z", "b")).is(t, map[string]job{"b": {"two", 2}})
		got(h.Has(ctx, "")).is(t, true)
		got(h.Has(ctx, "z")).is(t, false)
		got(h.Fields(ctx)).is(t, []string{"", "a", "b"})
		got(h.Remove(ctx, "", "z")).is(t, 1)
		got(h.Len(ctx)).is(t, 2)
		got(h.GetAll(ctx)).is(t, map[string]job{"a": {"one", 1}, "b": {"two", 2}})
		all(h.All(ctx)).is(t, []collection.Field[job]{{Name: "a", Value: job{"one", 1}}, {Name: "b", Value: job{"two", 2}}})

		cart, prices := s.carts.At(key), s.prices.At(key)
		require.NoError(t, cart.Set(ctx, "mug", -5))
		got(collection.IncrField(ctx, cart, "mug", 7)).is(t, 2)
		got(collection.IncrField(ctx, cart, "mug", math.MaxInt64)).fails(t, shoal.ErrOverflow)
		got(cart.Get(ctx, "mug")).is(t, 2)
		require.NoError(t, prices.Set(ctx, "mug", 1e-30))
		got(collection.IncrFieldFloat(ctx, prices, "mug", 1e-30)).is(t, 2e-30)
		got(prices.Get(ctx, "mug")).is(t, 2e-30)
	})
}

func TestList(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, l, taken := t.Context(), s.queues.At(key), s.queues.At(key+"taken")
		got(l.PopFront(ctx)).fails(t, shoal.ErrNotFound)
		got(l.PushBack(ctx, 3, 6, 7, 3)).is(t, 4)
		got(l.PushFront(ctx, 2, 1)).is(t, 6)
		got(l.Insert(ctx, 3, 4, 5)).is(t, 8)
		got(l.Insert(ctx, 9, 0)).fails(t, shoal.ErrNotFound)
		got(l.Range(ctx, 0, -1)).is(t, []int{1, 2, 3, 4, 5, 6, 7, 3})
		got(l.IndexOf(ctx, 3)).is(t, 2)
		got(l.IndexOf(ctx, 9)).fails(t, shoal.ErrNotFound)
		got(l.Remove(ctx, 3, -1)).is(t, 1)
		require.NoError(t, l.Set(ctx, -2, 60))
		require.ErrorIs(t, l.Set(ctx, 7, 0), shoal.ErrNotFound)
		got(l.Get(ctx, 5)).is(t, 60)
		got(l.Get(ctx, 7)).fails(t, shoal.ErrNotFound)
		got(l.PopBack(ctx)).is(t, 7)
		got(l.WaitPopBack(ctx)).is(t, 60)
		got(l.MoveTo(ctx, taken)).is(t, 1)
		got(l.WaitMoveTo(ctx, taken)).is(t, 2)
		got(l.MoveTo(ctx, s.queues.At("elsewhere"))).fails(t, shoal.ErrCrossSlot)
		got(l.RemoveRange(ctx, 1, 1)).is(t, 1)
		require.NoError(t, l.Trim(ctx, -1, -1))
		got(l.Len(ctx)).is(t, 1)
		got(l.PopFront(ctx)).is(t, 5)
		all(taken.All(ctx)).is(t, []int{1, 2})
	})
}

func TestSet(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, a, b, c := t.Context(), s.sets.At(key+"a"), s.sets.At(key+"b"), s.sets.At(key+"c")
		got(a.Pop(ctx)).fails(t, shoal.ErrNotFound)
		got(a.Add(ctx, "z", "x", "y", "x", "w")).is(t, 4)
		got(b.Add(ctx, "y")).is(t, 1)
		got(a.MoveTo(ctx, b, "z")).is(t, true)
		got(a.Remove(ctx, "w", "z")).is(t, 1)
		got(a.Has(ctx, "x")).is(t, true)
		got(a.Has(ctx, "z")).is(t, false)
		got(a.Members(ctx)).is(t, []string{"x", "y"})
		require.Len(t, must(a.Random(ctx, 1)), 1)
		got(c.StoreUnion(ctx, a, b)).is(t, 3)
		got(c.StoreIntersect(ctx, c, b)).is(t, 2)
		got(c.StoreDiff(ctx, c, a)).is(t, 1)
		got(c.StoreDiff(ctx, s.sets.At("elsewhere"))).fails(t, shoal.ErrCrossSlot)
		got(c.Pop(ctx)).is(t, "z")
		got(c.Len(ctx)).is(t, 0)
	})
}

func TestCombinationsAreTheSameAcrossSlots(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		ctx, s := t.Context(), c.on(0)
		var results [2][]any
		for i, keys := range [][]string{{"{t}2", "{t}3", "{t}5"}, {"2", "3", "5"}} {
			var sets []collection.Set
			var boards []collection.SortedSet
			var counts []collection.HyperLogLog
			for j, step := range []int{2, 3, 5} {
				var members []string
				var scored []collection.Scored
				for n := 0; n < 9000; n += step {
					members = append(members, fmt.Sprint(n))
					scored = append(scored, collection.Scored{Member: fmt.Sprint(n), Score: float64(n % 7 * step)})
				}
				sets, boards, counts = append(sets, s.sets.At(keys[j])), append(boards, s.boards.At(keys[j])), append(counts, s.visitors.At(keys[j]))
				must(sets[j].Add(ctx, members...))
				must(boards[j].Add(ctx, scored...))
				must(counts[j].Add(ctx, members...))
			}
			results[i] = []any{
				must(sets[0].Union(ctx, sets[1:]...)), must(sets[0].Intersect(ctx, sets[1:]...)), must(sets[0].Diff(ctx, sets[1:]...)),
				must(boards[0].Union(ctx, boards[1:]...)), must(boards[0].Intersect(ctx, boards[1:]...)), must(boards[0].Diff(ctx, boards[1:]...)),
				must(counts[0].Count(ctx, counts[1:]...)),
			}
			for j, want := range []int{6600, 300, 2400, 6600, 300, 2400} {
				require.Len(t, results[i][j], want)
			}
			require.InEpsilon(t, 6600, results[i][6], 0.03)
			require.NoError(t, counts[0].Merge(ctx, counts[1:]...))
			got(counts[0].Count(ctx)).is(t, results[i][6].(int64))
			got(sets[0].Intersect(ctx, s.sets.At("missing"))).is(t, []string{})
		}
		require.Equal(t, results[0], results[1])
	})
}

// scored reads "a1 b2" as members and their scores.
func scored(text string) []collection.Scored {
	members := []collection.Scored{}
	for word := range strings.FieldsSeq(text) {
		members = append(members, collection.Scored{Member: word[:1], Score: float64(word[1] - '0')})
	}
	return members
}

func TestSortedSet(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, z, other := t.Context(), s.boards.At(key), s.boards.At(key+"other")
		got(z.PopMin(ctx)).fails(t, shoal.ErrNotFound)
		got(z.Add(ctx, scored("e1 d2 c3 b3")...)).is(t, 4)
		got(z.AddIfAbsent(ctx, scored("e9 a9")...)).is(t, 1)
		got(z.AddIfHigher(ctx, scored("e0 b4")...)).is(t, 1)
		got(z.AddIfLower(ctx, scored("e9 a3")...)).is(t, 1)
		got(z.Incr(ctx, "a", 2)).is(t, 5)
		_, err := z.Add(ctx, collection.Scored{Member: "f"}, collection.Scored{Member: "g", Score: math.NaN()})
		require.ErrorContains(t, err, "not a number")
		got(z.Score(ctx, "b")).is(t, 4)
		got(z.Score(ctx, "f")).fails(t, shoal.ErrNotFound)
		got(z.Rank(ctx, "d")).is(t, 1)
		got(z.RankDesc(ctx, "d")).is(t, 3)
		got(z.Rank(ctx, "f")).fails(t, shoal.ErrNotFound)
		got(z.Range(ctx, 1, -3)).is(t, scored("d2 c3"))
		got(z.RangeDesc(ctx, 0, 1)).is(t, scored("a5 b4"))
		got(z.RangeByScore(ctx, 4, math.Inf(1))).is(t, scored("b4 a5"))
		got(z.PageByScore(ctx, 2, 5, 1, 2)).is(t, scored("c3 b4"))
		got(z.PageByScoreDesc(ctx, 2, 5, 1, 2)).is(t, scored("b4 c3"))
		got(z.RangeByMember(ctx, "b", "d", 0)).is(t, scored("b4 c3"))
		got(z.RangeByMember(ctx, "c", "", 2)).is(t, scored("c3 d2"))
		got(z.CountByScore(ctx, 2, 4)).is(t, 3)
		all(z.All(ctx)).is(t, scored("e1 d2 c3 b4 a5"))
		got(other.StoreUnion(ctx, z, z)).is(t, 5)
		got(z.PopMin(ctx)).is(t, scored("e1")[0])
		got(z.WaitPopMax(ctx)).is(t, scored("a5")[0])
		got(other.StoreIntersect(ctx, other, z)).is(t, 3)
		got(z.Remove(ctx, "c", "f")).is(t, 1)
		got(z.RemoveByScore(ctx, 4, 4)).is(t, 1)
		got(other.StoreDiff(ctx, other, z)).is(t, 2)
		got(other.RemoveRange(ctx, -1, -1)).is(t, 1)
		got(other.PopMax(ctx)).is(t, scored("c9")[0])
		got(z.Len(ctx)).is(t, 1)
		got(z.WaitPopMin(ctx)).is(t, scored("d2")[0])
	})
}

func addEntries(t *testing.T, s collection.Stream[int], n int) (added []collection.Entry[int]) {
	for v := range n {
		added = append(added, collection.Entry[int]{ID: must(s.Add(t.Context(), v)), Value: v})
	}
	return added
}

func TestStream(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, log, none := t.Context(), s.logs.At(key), collection.ID{}
		got(log.LastID(ctx)).is(t, none)
		e := addEntries(t, log, 6)
		require.EqualValues(t, time.Now().UnixMilli(), e[5].ID.Time)
		require.Equal(t, -1, e[4].ID.Compare(e[5].ID))
		got(collection.ParseID(e[5].ID.String())).is(t, e[5].ID)
		got(log.LastID(ctx)).is(t, e[5].ID)
		got(log.Range(ctx, none, none, 0)).is(t, e)
		got(log.Range(ctx, e[1].ID, e[4].ID, 2)).is(t, e[1:3])
		got(log.RangeDesc(ctx, e[1].ID, e[4].ID, 1)).is(t, e[4:5])
		got(log.Read(ctx, e[2].ID, 2)).is(t, e[3:5])
		got(log.Remove(ctx, e[5].ID, none)).is(t, 1)
		got(log.TrimBefore(ctx, e[1].ID)).is(t, 1)
		got(log.Trim(ctx, 3)).is(t, 1)
		all(log.All(ctx)).is(t, e[2:5])
		must(log.AddCapped(ctx, 6, 2))
		got(log.Len(ctx)).is(t, 2)
	})
}

func TestAGroupRedeliversWhatWasNotAcknowledged(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, log := t.Context(), s.logs.At(key)
		g := log.Group("workers")
		got(g.Read(ctx, "ann", 1)).fails(t, shoal.ErrNotFound)
		require.NoError(t, g.Create(ctx, collection.ID{}))
		e := addEntries(t, log, 40)
		got(g.Read(ctx, "ann", 30)).is(t, e[:30])
		got(g.Read(ctx, "bob", 3)).is(t, e[30:33])
		require.NoError(t, g.Create(ctx, collection.ID{}))
		got(g.Ack(ctx, e[30].ID, e[39].ID)).is(t, 1)
		unread, pending, err := g.Backlog(ctx)
		got([]int{unread, pending}, err).is(t, []int{7, 32})

		got(g.Claim(ctx, "cat", 5*time.Second, 10)).is(t, nil)
		time.Sleep(5 * time.Second)
		got(log.Remove(ctx, e[0].ID)).is(t, 1)
		got(g.Reread(ctx, "ann", 1)).is(t, e[1:2])
		got(g.Reread(ctx, "ann", 0)).is(t, e[1:30])
		got(g.Claim(ctx, "cat", 5*time.Second, 1)).is(t, e[31:32]) // past more busy ones than one call looks at
		time.Sleep(time.Second)
		require.Equal(t, collection.Delivery{ID: e[31].ID, Consumer: "cat", Idle: time.Second, Count: 2}, must(g.Pending(ctx, 0))[29])
		got(g.RemoveConsumer(ctx, "bob")).is(t, 1)

		require.NoError(t, g.Delete(ctx))
		_, _, err = g.Backlog(ctx)
		require.ErrorIs(t, err, shoal.ErrNotFound)
	})
}

func TestBitmap(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, a, b, c := t.Context(), s.bitmaps.At(key+"a"), s.bitmaps.At(key+"b"), s.bitmaps.At(key+"c")
		got(a.Bytes(ctx)).is(t, nil)
		got(a.Next(ctx, 5, false)).is(t, 5)
		got(a.SetBit(ctx, 1, true)).is(t, false)
		got(a.SetBit(ctx, 1, true)).is(t, true)
		got(a.SetField(ctx, 4, 8, 0xf0)).is(t, 0)
		got(a.IncrField(ctx, 4, 8, 1)).is(t, 0xf1)
		got(a.IncrField(ctx, 4, 8, 15)).fails(t, shoal.ErrOverflow)
		got(a.Field(ctx, 0, 12)).is(t, 0x4f1)
		got(a.Bytes(ctx)).is(t, []byte{0x4f, 0x10})
		got(a.CountRange(ctx, 2, 6)).is(t, 3)
		got(a.Next(ctx, 4, false)).is(t, 8)
		got(a.Next(ctx, 12, true)).fails(t, shoal.ErrNotFound)
		require.NoError(t, b.SetBytes(ctx, []byte{0x0f}))
		require.NoError(t, b.SetBytesAt(ctx, 1, []byte{0x01}))
		for want, store := range map[string]func() error{
			"\x0f\x00": func() error { return c.StoreAnd(ctx, a, b) },
			"\x4f\x11": func() error { return c.StoreOr(ctx, a, b) },
			"\x40\x11": func() error { return c.StoreXor(ctx, a, b) },
			"\xb0\xef": func() error { return c.StoreNot(ctx, a) },
		} {
			require.NoError(t, store())
			got(c.Bytes(ctx)).is(t, []byte(want))
		}

		got(a.SetBit(ctx, math.MaxUint32, true)).is(t, false)
		_, err := a.SetBit(ctx, math.MaxUint32+1, true)
		require.ErrorContains(t, err, "offset")
		got(a.Bit(ctx, math.MaxUint32)).is(t, true)
		got(a.Next(ctx, 12, true)).is(t, math.MaxUint32)
		got(a.Count(ctx)).is(t, 7)
		got(a.Bytes(ctx)).fails(t, shoal.ErrTooLarge)
		got(a.BytesRange(ctx, -1, -1)).is(t, []byte{1})
	})
}

func TestHyperLogLog(t *testing.T) {
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, a, b := t.Context(), s.visitors.At(key+"a"), s.visitors.At(key+"b")
		got(a.Count(ctx)).is(t, 0)
		got(a.Add(ctx, "x", "y", "z")).is(t, true)
		got(a.Add(ctx, "y")).is(t, false)
		got(b.Add(ctx, "w")).is(t, true)
		require.NoError(t, b.MergeBytes(ctx, must(a.Bytes(ctx))))
		require.ErrorIs(t, b.MergeBytes(ctx, []byte("text")), shoal.ErrDecode)
		got(b.Count(ctx)).is(t, 4)
	})
}

func TestGeoSet(t *testing.T) {
	place := func(member string, longitude, latitude float64) collection.Place {
		return collection.Place{Member: member, Position: collection.Position{Longitude: longitude, Latitude: latitude}}
	}
	everywhere(t, func(t *testing.T, s *service, key string) {
		ctx, g, paris := t.Context(), s.places.At(key), place("Paris", 2.3522, 48.8566)
		got(g.Add(ctx, paris, place("London", -0.1276, 51.5072), place("Rome", 12.4964, 41.9028))).is(t, 3)
		_, err := g.Add(ctx, place("Pole", 0, 90))
		require.ErrorContains(t, err, "latitude")
		require.InDelta(t, paris.Latitude, must(g.Position(ctx, "Paris")).Latitude, 1e-5)
		require.InDelta(t, paris.Longitude, all(g.All(ctx)).value[1].Longitude, 1e-5)
		got(g.Position(ctx, "Pole")).fails(t, shoal.ErrNotFound)
		got(g.Distance(ctx, "Paris", "Pole")).fails(t, shoal.ErrNotFound)
		distance := must(g.Distance(ctx, "Paris", "London"))
		require.InDelta(t, 344_000, distance, 1000)

		near := must(g.Search(ctx, collection.Area{Center: paris.Position, Radius: 400_000}, 0))
		require.Len(t, near, 2)
		require.Equal(t, collection.Place{Member: "London", Position: must(g.Position(ctx, "London"))}, near[1].Place)
		require.InDelta(t, distance, near[1].Distance, 1)
		require.Len(t, must(g.Search(ctx, collection.Area{Center: paris.Position, Width: 4e6, Height: 1e5}, 0)), 1)
		got(g.Remove(ctx, "Rome")).is(t, 1)
		got(g.Len(ctx)).is(t, 2)
	})
}

func TestAllYieldsEachLastingElementOnceWhileTheCollectionChanges(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		ctx, queue, set := t.Context(), c.on(0).queues.At("k"), c.on(0).sets.At("k")
		var members []string
		for n := range 2500 {
			members = append(members, fmt.Sprintf("m%04d", n))
		}
		must(queue.PushBack(ctx, upTo(2500)...))
		must(set.Add(ctx, members...))

		var numbers []int
		for n, err := range queue.All(ctx) {
			if numbers = append(numbers, must(n, err)); n%10 == 0 {
				must(queue.PopFront(ctx))
			}
		}
		require.Equal(t, upTo(2500), numbers)
		var seen []string
		for m, err := range set.All(ctx) {
			if seen = append(seen, must(m, err)); len(seen)%10 == 0 {
				must(set.Remove(ctx, m))
			}
		}
		require.True(t, slices.Equal(members, seen))
	})
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func TestACodecIsForTheElements(t *testing.T) {
	inCluster(t, setting{cache: shoal.CacheConfig{Codec: jsonCodec{}}}, func(t *testing.T, c *cluster) {
		ctx, s := t.Context(), c.on(0)
		require.NoError(t, s.profiles.At("k").Set(ctx, "f", job{"one", 1}))
		got(c.on(1).profiles.At("k").Get(ctx, "f")).is(t, job{"one", 1})
		require.ErrorContains(t, s.prices.At("k").Set(ctx, "f", math.NaN()), "json")
		_, err := collection.IncrField(ctx, s.carts.At("k"), "f", 1)
		require.ErrorContains(t, err, "Codec")
	})
}

func TestMisuseIsAnError(t *testing.T) {
	ctx := t.Context()
	require.ErrorContains(t, collection.Hash[int]{}.Set(ctx, "f", 1), "Keyspace.At")
	require.ErrorContains(t, got(collection.List[int]{}.PopFront(ctx)).err, "Keyspace.At")
	require.ErrorContains(t, got(collection.Set{}.Union(ctx, collection.Set{})).err, "Keyspace.At")
	require.ErrorContains(t, got(collection.NewSets(nil, "sets", shoal.CacheConfig{})).err, "node")
	require.ErrorContains(t, got(collection.NewLists[func()](nil, "lists", shoal.CacheConfig{})).err, "cannot store")
	require.ErrorContains(t, got(collection.ParseID("12")).err, "not an ID")
}
