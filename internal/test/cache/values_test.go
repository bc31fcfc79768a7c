package cache_test

import (
	"context"
	"encoding/json"
	"math"
	"math/big"
	"net"
	"net/netip"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// requireEverywhere stores in, and checks that the owner, a replica, a remote
// read and a near copy all give want.
func requireEverywhere[V any](t *testing.T, cfg shoal.CacheConfig, in, want V) {
	synctest.Test(t, func(t *testing.T) {
		lagging := cfg
		lagging.ReadReplicas = true
		c, on := mixed[V](t, cfg, lagging, cfg)
		key := placed(c, "k")
		require.NoError(t, on(outsider).Set(t.Context(), key, in, shoal.WaitReplicas(1)))
		for read := range 3 * 6 {
			requireValue(t, on(read%3), key, want)
		}
		require.Positive(t, figures(c.Node(replica)).Hits.Replica)
		require.Positive(t, figures(c.Node(outsider)).Hits.Remote)
		require.Positive(t, figures(c.Node(outsider)).Hits.Near)
	})
}

func anything() map[string]any {
	return map[string]any{
		"int": 1, "int8": int8(-2), "int16": int16(3), "int32": int32(4), "int64": int64(math.MinInt64),
		"uint": uint(5), "uint8": uint8(6), "uint64": uint64(math.MaxUint64), "float32": float32(1.5), "float64": 2.0,
		"bytes": []byte{0, 255}, "text": "\xff", "nil": nil, "list": []any{int8(1), "two", []int{3}},
		"nested": map[string]any{"time": time.Unix(1, 2).UTC(), "wait": time.Second}, "counts": map[string]uint16{"a": 1},
	}
}

func TestInterfacesKeepTheirGoTypesOnEveryCopy(t *testing.T) {
	type envelope struct {
		Body  any
		Parts []any
	}
	requireEverywhere(t, shoal.CacheConfig{}, anything(), anything())
	value := envelope{Body: uint16(7), Parts: []any{anything(), float32(0)}}
	requireEverywhere(t, shoal.CacheConfig{Immutable: true}, value, value)
}

func TestLibraryTypesComeBackEqual(t *testing.T) {
	type record struct {
		At       time.Time
		Hidden   string `json:"-"`
		Big      big.Int
		Addr     netip.Addr
		IP       net.IP
		URL      url.URL
		Absent   *record
		Nil      []int
		Empty    []int
		Embedded struct{ *big.Int }
	}
	value := record{
		At: time.Date(2024, 2, 29, 1, 2, 3, 4, time.UTC), Hidden: "kept", Big: *new(big.Int).Lsh(big.NewInt(-1), 100),
		Addr: netip.MustParseAddr("fd00::1"), IP: net.IPv4(10, 0, 0, 1), URL: url.URL{Scheme: "https", Host: "a.test", Path: "/b"}, Empty: []int{},
	}
	requireEverywhere(t, shoal.CacheConfig{}, value, value)
}

func TestWhatChangesDoesSoOnEveryCopy(t *testing.T) {
	type flat struct {
		At      time.Time
		Skipped int `msgpack:"-"`
		private int
	}
	at := time.Unix(1, 0)
	requireEverywhere(t, shoal.CacheConfig{}, flat{at.In(time.FixedZone("east", 3600)), 1, 2}, flat{At: at.UTC()})
	requireEverywhere(t, shoal.CacheConfig{}, nil, []byte{})
}

func TestAValueThatCouldNotBeRestoredIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type point struct{ X int }
		cycle := map[string]any{}
		cycle["self"] = cycle
		c, on := cluster[map[string]any](t, 2, shoal.CacheConfig{})
		key := c.KeyOn(0, "k")
		require.NoError(t, on(0).Set(t.Context(), key, anything()))
		for i := range 2 {
			for _, value := range []map[string]any{{"p": point{1}}, {"p": []any{&point{1}}}, {"f": func() {}}, cycle} {
				require.Error(t, on(i).Set(t.Context(), key, value))
				require.Error(t, on(i).SetMany(t.Context(), map[string]map[string]any{key: nil, "other": value}))
			}
			requireValue(t, on(i), key, anything())
		}
	})
}

func TestChangingAValueNeverChangesTheCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, raw := cluster[[]byte](t, 2, shoal.CacheConfig{})
		lists := rig.Cache[[]int](c, "lists", shoal.CacheConfig{})
		key := c.KeyOn(0, "k")
		for i := range 2 {
			requireIsolated(t, raw(i), key)
			requireIsolated(t, lists(i), key)
		}
	})
}

func requireIsolated[E byte | int](t *testing.T, cache *shoal.Cache[[]E], key string) {
	ctx := t.Context()
	for _, write := range []func([]E) error{
		func(v []E) error { return cache.Set(ctx, key, v) },
		func(v []E) error { return cache.SetMany(ctx, map[string][]E{key: v}) },
		func(v []E) error {
			return errOf(cache.Update(ctx, key, func([]E, bool) ([]E, error) { return v, nil }))
		},
		func(v []E) error {
			return errOf(cache.GetOrLoad(ctx, key, func(context.Context) ([]E, error) { return v, nil }))
		},
	} {
		require.NoError(t, cache.Delete(ctx, key))
		value := []E{1, 2}
		require.NoError(t, write(value))
		clear(value)
		for range 8 {
			one, err := cache.Get(ctx, key)
			require.NoError(t, err)
			require.Equal(t, []E{1, 2}, one)
			clear(one)
			many, err := cache.GetMany(ctx, []string{key})
			require.NoError(t, err)
			require.Equal(t, []E{1, 2}, many[key])
			clear(many[key])
		}
	}
}

func TestTwoVersionsOfAStructShareACache(t *testing.T) {
	type before struct {
		ID      int32
		Name    string
		Removed bool
	}
	type after struct {
		Added []string
		Name  string
		ID    int64
	}
	type retyped struct {
		ID   string
		Name string
	}
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[before](t, 1, shoal.CacheConfig{})
		old := on(0)
		next := rig.Cache[after](c, name, shoal.CacheConfig{})(c.Join())
		odd := rig.Cache[retyped](c, name, shoal.CacheConfig{TTL: time.Hour})(c.Join())
		c.Settle()
		for i := range 3 {
			ctx, key := t.Context(), c.KeyOn(i, "k")
			require.NoError(t, old.Set(ctx, key, before{7, "Ada", true}))
			for range 5 {
				requireValue(t, old, key, before{7, "Ada", true})
				requireValue(t, next, key, after{ID: 7, Name: "Ada"})
				assertOnly(t, errOf(odd.Get(ctx, key)), shoal.ErrDecode, "Get")
			}
			assertOnly(t, errOf(odd.GetMany(ctx, []string{key})), shoal.ErrDecode, "GetMany")
			require.NoError(t, next.Set(ctx, key, after{[]string{"x"}, "Bob", 8}))
			requireValue(t, old, key, before{ID: 8, Name: "Bob"})
			require.NoError(t, next.Set(ctx, key, after{ID: 1 << 40}))
			assertOnly(t, errOf(old.Get(ctx, key)), shoal.ErrDecode, "Get of a number that does not fit")

			loads := 0
			for range 5 {
				got, err := odd.GetOrLoad(ctx, key, func(context.Context) (retyped, error) {
					loads++
					return retyped{"9", "Cy"}, nil
				})
				require.NoError(t, err)
				require.Equal(t, retyped{"9", "Cy"}, got)
			}
			require.Equal(t, 1, loads)
		}
	})
}

func TestForeignBytesGiveErrDecode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, raw := cluster[string](t, 1, shoal.CacheConfig{})
		typed := rig.Cache[map[string][]int](c, name, shoal.CacheConfig{})(c.Join())
		c.Settle()
		for i := range 2 {
			key := c.KeyOn(i, "k")
			// The last three claim four billion elements or bytes.
			for _, junk := range []string{"", "text", "\xc1", "\xdf\xff\xff\xff\xff", "\x81\xa1k\xdd\xff\xff\xff\xff", "\x81\xdb\xff\xff\xff\xff"} {
				require.NoError(t, raw(0).Set(t.Context(), key, junk))
				assertOnly(t, errOf(typed.Get(t.Context(), key)), shoal.ErrDecode, junk)
			}
		}
	})
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func TestACustomCodecAloneDecidesWhatSurvives(t *testing.T) {
	type record struct {
		Body   any
		Hidden string `json:"-"`
	}
	cfg := shoal.CacheConfig{Codec: jsonCodec{}}
	requireEverywhere(t, cfg, record{struct{ X int }{1}, "lost"}, record{Body: map[string]any{"X": 1.0}})
	requireEverywhere(t, cfg, "\xff", "\ufffd")
}
