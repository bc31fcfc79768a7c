package replicate_test

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/replicate"
)

// keysAfter lists the changes in a log whose record i has offset i+1.
func keysAfter(log []replicate.Fingerprint, offset replicate.Offset) replicate.Changes {
	return replicate.Changes{Keys: slices.Clone(log[offset:])}
}

func distinct(keys []replicate.Fingerprint) []replicate.Fingerprint {
	return slices.Compact(slices.Sorted(slices.Values(keys)))
}

func TestJournalNamesEveryKeyChangedSinceAMark(t *testing.T) {
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var j replicate.Journal
		var log []replicate.Fingerprint
		var marks []replicate.Offset // made, and not forgotten
		for range 120 {
			switch n := rng.IntN(40); {
			case n < 4:
				from := replicate.Offset(len(log) - rng.IntN(min(len(log), 10)+1))
				j.Mark(from, keysAfter(log, from))
				marks = append(marks, from)
			case n == 4:
				j.ForgetOldest()
				left := j.Marks()
				marks = slices.DeleteFunc(marks, func(m replicate.Offset) bool { return len(left) == 0 || m < left[0].From })
			case n == 5:
				var rebuilt replicate.Journal
				for _, m := range j.Marks() {
					rebuilt.Mark(m.From, m.Changes)
				}
				require.Equal(t, j.Marks(), rebuilt.Marks())
				j = rebuilt
			case n < 10:
				keys := []replicate.Fingerprint{replicate.Fingerprint(rng.IntN(300)), replicate.Fingerprint(rng.IntN(300))}
				j.RecordAll(replicate.Changes{Keys: keys})
				log = append(log, keys...)
			default:
				log = append(log, replicate.Fingerprint(rng.IntN(300)))
				j.Record(log[len(log)-1])
			}

			require.LessOrEqual(t, j.Depth(), 4)
			require.Equal(t, len(marks) > 0, j.Active())
			offset := replicate.Offset(rng.IntN(len(log) + 1))
			got, mark, ok := j.Since(offset)
			require.Equal(t, len(marks) > 0 && slices.Min(marks) <= offset, ok, "seed %d", seed)
			if ok {
				require.LessOrEqual(t, mark, offset)
				require.Contains(t, marks, mark)
				require.Equal(t, distinct(log[mark:]), distinct(got.Keys), "seed %d", seed)
			}
		}
	}
}

func TestJournalGrowsOnlyWithAMarkAndANewKey(t *testing.T) {
	var j replicate.Journal
	j.Record(7)
	j.RecordAll(replicate.Changes{All: true})
	j.Mark(5, replicate.Changes{})
	for range 100 {
		j.Record(1)
	}
	require.Equal(t, 1, j.Size())

	j.RecordAll(replicate.Changes{All: true})
	j.Record(2)
	require.Zero(t, j.Size())
	got, _, _ := j.Since(5)
	require.True(t, got.All)
}

func TestChangeSetFindsKeysAndPrefixesOfTheirOwnCache(t *testing.T) {
	var s replicate.ChangeSet
	require.False(t, s.Has(1, ""))
	s.Add(replicate.Changes{
		Keys:     []replicate.Fingerprint{replicate.FingerprintOf(1, "key")},
		Prefixes: []replicate.Prefix{{Cache: 1, Text: "user/"}, {Cache: 3}},
	})
	for _, c := range []struct {
		cache uint64
		key   string
		want  bool
	}{
		{1, "key", true}, {2, "key", false}, {1, "key2", false},
		{1, "user/", true}, {1, "user/7", true}, {1, "user", false}, {2, "user/7", false},
		{3, "anything", true},
	} {
		require.Equal(t, c.want, s.Has(c.cache, c.key), "%+v", c)
	}
}

func TestTooManyPrefixesStandForEverything(t *testing.T) {
	var s replicate.ChangeSet
	add := func(i int) { s.Add(replicate.Changes{Prefixes: []replicate.Prefix{{Cache: 1, Text: fmt.Sprint(i)}}}) }
	for i := range 200 {
		add(i % 64)
	}
	require.False(t, s.Has(2, "other"))
	add(64)
	require.True(t, s.Has(2, "other"))
}

// Fingerprints are saved to disk, so the function can never change.
func TestAFingerprintContinuesTheHashOfTheCachesName(t *testing.T) {
	h := fnv.New64a()
	_, _ = h.Write([]byte("users"))
	cache := h.Sum64()
	_, _ = h.Write([]byte("42"))
	require.Equal(t, replicate.Fingerprint(h.Sum64()^h.Sum64()>>32), replicate.FingerprintOf(cache, "42"))
}
