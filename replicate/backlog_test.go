package replicate_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/replicate"
)

func TestBacklogAgreesWithAWholeLog(t *testing.T) {
	type record struct {
		offset replicate.Offset
		size   int64
	}
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var b replicate.Backlog[replicate.Offset]
		var log []record
		var last, trimmed replicate.Offset
		held := func(after replicate.Offset) (records []record, size int64) {
			for _, r := range log {
				if r.offset > max(after, trimmed) {
					records, size = append(records, r), size+r.size
				}
			}
			return records, size
		}
		anyOffset := func() replicate.Offset {
			if len(log) == 0 {
				return 0
			}
			return log[len(log)-1-rng.IntN(min(len(log), 12))].offset - replicate.Offset(rng.IntN(2))
		}
		for range 200 {
			if rng.IntN(4) > 0 {
				if last++; rng.IntN(20) == 0 {
					last = replicate.FirstOf(last.Epoch() + 1)
				}
				log = append(log, record{last, rng.Int64N(100)})
				b.Append(last, log[len(log)-1].size, last)
			} else {
				to := anyOffset()
				_, before := held(0)
				trimmed = max(trimmed, to)
				_, after := held(0)
				require.Equal(t, before-after, b.Trim(to), "seed %d", seed)
			}

			from := anyOffset()
			var got []record
			for offset, size := range b.After(from) {
				got = append(got, record{offset, size})
			}
			want, _ := held(from)
			_, total := held(0)
			require.True(t, slices.Equal(want, got), "seed %d: %v, not %v", seed, got, want)
			require.Equal(t, total, b.Bytes(), "seed %d", seed)
			require.Equal(t, from >= trimmed, b.Covers(from), "seed %d", seed)
		}
	}
}

func TestAWalkOfTheBacklogMayStopEarly(t *testing.T) {
	var b replicate.Backlog[string]
	b.Append(1, 1, "a")
	b.Append(2, 1, "b")
	var got []string
	b.After(0)(func(r string, _ int64) bool {
		got = append(got, r)
		return false
	})
	require.Equal(t, []string{"a"}, got)
}

func TestABacklogThatKeepsUpAllocatesNothing(t *testing.T) {
	var b replicate.Backlog[int]
	var offset replicate.Offset
	require.Zero(t, testing.AllocsPerRun(100, func() {
		offset++
		b.Append(offset, 1, 0)
		b.Trim(offset)
	}))
}

func TestALaterEpochOutranksEveryOffsetOfAnEarlierOne(t *testing.T) {
	last := replicate.FirstOf(7) + 1<<40 - 1
	require.Equal(t, uint32(7), last.Epoch())
	require.Equal(t, replicate.FirstOf(8), last+1)
}
