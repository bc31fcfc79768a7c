package persistence_test

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// moveOn kills machine 0 of a cluster. The others then change, delete and add
// keys. It returns what the cache held before and after.
func moveOn(f *fleet, machines ...int) (before, after map[string]string) {
	f.boot(machines...)
	same := items("same", 300, "v")
	before = f.set(0, union(same, items("changed", 300, "old"), items("deleted", 300, "old")))
	f.stop(killed, 0)
	f.Settle()
	require.NoError(f.t, f.values(1).DeleteMany(f.t.Context(), slices.Collect(maps.Keys(items("deleted", 300, "")))))
	after = union(same, f.set(1, union(items("changed", 300, "new"), items("added", 300, "new"))))
	return before, after
}

func TestAnOldDiskBringsNothingBackToARunningCluster(t *testing.T) {
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		_, want := moveOn(f, three...)
		f.start(0)
		requireSame(t, want, f.content(0))
		f.Settle()
		requireSame(t, want, f.content(0))

		f.stop(unplugged, three...)
		f.start(0) // what it dropped on joining stays dropped
		for key, value := range f.content(0) {
			require.Equal(t, want[key], value, key)
		}
	})
}

func TestNewerDisksWinOverAnOldOneThatStartsFirst(t *testing.T) {
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		before, want := moveOn(f, three...)
		f.stop(killed, 1, 2)
		f.boot(0)
		alone := f.content(0)
		require.NotEmpty(t, alone)
		require.Subset(t, before, alone)
		f.start(1)
		requireSame(t, want, f.content(0))
		f.boot(2)
		requireSame(t, want, f.content(2))
	})
}

func TestNewerDisksLoseOnlyTheKeysWrittenToAnOldOne(t *testing.T) {
	for name, c := range map[string]struct {
		machines []int
		restarts int
	}{"of three": {three, 0}, "that restarts again while alone": {[]int{0, 1}, 2}} {
		t.Run(name, func(t *testing.T) {
			withFleet(t, len(c.machines), func(t *testing.T, f *fleet) {
				_, want := moveOn(f, c.machines...)
				f.stop(killed, c.machines[1:]...)
				f.boot(0)
				// More writes than the newer disks have had.
				written := f.set(0, union(items("changed", 100, "meanwhile"), items("same", 50, "meanwhile"), items("own", 3000, "meanwhile")))
				require.NoError(t, f.values(0).Delete(t.Context(), "same299"))
				delete(want, "same299")
				for range c.restarts {
					f.stop(killed, 0)
					f.boot(0)
				}
				f.start(c.machines[1:]...)
				f.Settle()

				got := f.content(1)
				for key, value := range written {
					require.Contains(t, []string{"", value}, got[key], key)
					delete(got, key)
					delete(want, key)
				}
				requireSame(t, want, got)
			})
		})
	}
}

func TestAnOldDiskUndoesNoDeletePrefix(t *testing.T) {
	withFleet(t, 2, func(t *testing.T, f *fleet) {
		f.boot(0, 1)
		want := f.set(0, items("kept", 200, "v"))
		f.set(0, items("gone", 200, "v"))
		f.stop(killed, 0)
		require.NoError(t, f.values(1).DeletePrefix(t.Context(), "gone"))
		f.stop(killed, 1)
		f.start(0, 1)
		requireSame(t, want, f.content(0))
	})
}

// A node may hold less than its disk does. What a merge makes a miss must not
// return from that disk when there is room again.
func TestAMergeAlsoRemovesEntriesThatOnlyTheDiskStillHas(t *testing.T) {
	withFleet(t, 2, func(t *testing.T, f *fleet) {
		f.boot(0, 1)
		f.set(0, items("k", 300, "old"))
		f.stop(killed, 0)
		f.Settle()
		f.set(1, items("newer", 3000, "v"))
		f.stop(killed, 1)
		f.boot(0)
		f.set(0, items("k", 300, "meanwhile"))
		f.cache.MaxEntries = 500
		f.boot(1)
		synctest.Wait()

		f.stop(killed, 0, 1)
		f.cache.MaxEntries = 0
		f.start(1)
		for key, value := range f.content(1) {
			require.NotContains(t, value, "old", key)
		}
	})
}
