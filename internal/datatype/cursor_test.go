package datatype_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// members makes a set whose members differ only after more bytes than a cursor has.
func members(t *testing.T, n int) (*holder, []string) {
	h, all := new(holder), make([]string, n)
	for i := range all {
		all[i] = fmt.Sprintf("tenant:0001:session:%06d", 2*i)
	}
	h.do(t, dt.New(dt.SetAdd).Text(all...))
	return h, all
}

// scanSet returns all the pages of a scan, and calls between after each.
func scanSet(t *testing.T, h *holder, count int, between func(page []string)) (seen []string) {
	for cursor, pages := int64(0), 0; ; pages++ {
		require.Less(t, pages, 10_000, "the scan does not end")
		r := h.do(t, dt.New(dt.KeyScan).Int(int(kind.Set)).Int64(cursor).Int(count))
		r.Array()
		page := texts(r)
		if seen, cursor = append(seen, page...), r.Int64(); cursor == 0 {
			return seen
		}
		require.Equal(t, cursor, int64(float64(cursor)), "some clients keep a cursor in a double")
		between(page)
	}
}

func TestANumericScanGivesEachElementOnce(t *testing.T) {
	h, all := members(t, 10_000)
	require.Equal(t, all, scanSet(t, h, 10, func(page []string) { require.Len(t, page, 10) }))
	require.Equal(t, all, scanSet(t, h, 700, func(page []string) { h.do(t, dt.New(dt.SetRemove).Text(page...)) }), "while its pages are deleted")
}

func TestANumericScanMissesNothingWhileOtherElementsComeAndGo(t *testing.T) {
	for seed := range uint64(6) {
		random := rand.New(rand.NewPCG(seed, 0))
		h, all := members(t, 1000)
		passing := func() string { return fmt.Sprintf("tenant:0001:session:%06d", 2*random.IntN(len(all))+1) }
		seen := scanSet(t, h, 1+random.IntN(30), func([]string) {
			for range 1 << seed {
				h.do(t, dt.New(dt.SetAdd).Text(passing()))
				h.do(t, dt.New(dt.SetRemove).Text(passing()))
			}
		})
		slices.Sort(seen)
		for _, member := range all {
			_, found := slices.BinarySearch(seen, member)
			require.True(t, found, member)
		}
	}
}

func TestANumericScanEndsThoughItsPlaceIsAlwaysDeleted(t *testing.T) {
	h, all := members(t, 5000)
	seen := scanSet(t, h, 10, func(page []string) {
		next := slices.Index(all, page[len(page)-1]) + 1
		h.do(t, dt.New(dt.SetRemove).Text(all[next]))
		all = slices.Delete(all, next, next+1)
	})
	require.Equal(t, all, seen[len(seen)-len(all):])
}
