package cache_test

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// The default codec refuses an interface with methods.
func stringerCodec() shoal.Codec {
	return shoal.CodecOf(
		func(v fmt.Stringer) ([]byte, error) {
			if v == nil {
				return nil, nil
			}
			return []byte(v.String()), nil
		},
		func(data []byte) (fmt.Stringer, error) {
			if len(data) == 0 {
				return nil, nil
			}
			return netip.ParseAddr(string(data))
		})
}

func TestCodecOfServesCachesAndFunctions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[fmt.Stringer](t, 2, shoal.CacheConfig{Codec: stringerCodec()})
		addr := netip.MustParseAddr("192.0.2.1")
		var next [2]*shoal.Func[fmt.Stringer, fmt.Stringer]
		errNone := errors.New("no address")
		for i := range next {
			var err error
			next[i], err = shoal.NewFuncWith(c.Node(i), "next", func(_ *shoal.Tx, arg fmt.Stringer) (fmt.Stringer, error) {
				if arg == nil {
					return nil, errNone
				}
				return arg.(netip.Addr).Next(), nil
			}, shoal.FuncConfig{ArgCodec: stringerCodec(), ResultCodec: stringerCodec(), Errors: []error{errNone}})
			require.NoError(t, err)
		}
		for i := range next {
			for _, v := range []fmt.Stringer{addr, nil} {
				require.NoError(t, on(i).Set(t.Context(), "k", v))
				requireValue(t, on(1-i), "k", v)
			}
			got, err := next[i].Call(t.Context(), []string{"k"}, addr)
			require.NoError(t, err)
			require.Equal(t, addr.Next(), got)
			require.ErrorIs(t, errOf(next[i].Call(t.Context(), []string{"k"}, nil)), errNone)
		}
	})
}

func TestACodecOfThatCannotWorkIsRefusedUpFront(t *testing.T) {
	node := newNode(t, shoal.Config{})
	_, err := shoal.NewCache[string](node, name, shoal.CacheConfig{Codec: stringerCodec()})
	require.ErrorContains(t, err, "is for fmt.Stringer, not string")
	_, err = shoal.NewCache[string](node, name, shoal.CacheConfig{Codec: shoal.CodecOf[string](nil, nil)})
	require.ErrorContains(t, err, "nil function")
	_, err = shoal.NewFuncWith(node, "f", func(*shoal.Tx, int) (int, error) { return 0, nil }, shoal.FuncConfig{ResultCodec: stringerCodec()})
	require.ErrorContains(t, err, "is for fmt.Stringer, not int")
}

func TestIncrReportsErrOverflow(t *testing.T) {
	decimal := shoal.CodecOf(
		func(n int64) ([]byte, error) { return strconv.AppendInt(nil, n, 10), nil },
		func(data []byte) (int64, error) { return strconv.ParseInt(string(data), 10, 64) })
	for _, codec := range []shoal.Codec{nil, decimal} {
		synctest.Test(t, func(t *testing.T) {
			c, on := cluster[int64](t, 2, shoal.CacheConfig{Codec: codec})
			var add [2]*shoal.Func[int, int]
			for i := range add {
				var err error
				add[i], err = shoal.NewFunc(c.Node(i), "add", func(*shoal.Tx, int) (int, error) { return 0, fmt.Errorf("adding: %w", shoal.ErrOverflow) })
				require.NoError(t, err)
			}
			for i, limit := range []int64{math.MaxInt64, math.MinInt64} {
				require.NoError(t, on(i).Set(t.Context(), "k", limit))
				require.ErrorIs(t, errOf(shoal.Incr(t.Context(), on(i), "k", limit)), shoal.ErrOverflow)
				requireValue(t, on(i), "k", limit)
				require.ErrorIs(t, errOf(add[i].Call(t.Context(), []string{"k"}, 0)), shoal.ErrOverflow)
			}
		})
	}
}
