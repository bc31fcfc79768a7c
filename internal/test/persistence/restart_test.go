package persistence_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
)

var three = []int{0, 1, 2}

func TestAcknowledgedWritesSurviveTheDeathOfEveryNode(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	torn := func(fs *disktest.FS) *disktest.FS { return fs.PowerCut(rng) }
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		f.boot(three...)
		l := newLedger(f.set(0, items("warm", 500, "v")))
		for _, round := range []struct {
			left  image
			order []int // nil for all at once
		}{{killed, []int{2, 0, 1}}, {unplugged, nil}, {torn, []int{1, 2, 0}}, {unplugged, []int{0, 2, 1}}} {
			f.slowSyncs()
			f.underWrites(l, three, func() {}, func() { f.stop(round.left, three...) })
			if round.order == nil {
				f.boot(three...)
			}
			f.start(round.order...)
			l.check(t, f.content(0))
			f.Settle()
			l.check(t, f.content(1))
		}
	})
}

func TestNodesThatReturnLongAfterEachOtherLoseNothing(t *testing.T) {
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		f.config = func(cfg *shoal.Config) { cfg.FailAfter = time.Second }
		f.boot(three...)
		f.slowSyncs()
		l := newLedger(f.set(0, items("warm", 500, "v")))
		f.underWrites(l, three, func() {}, func() { f.stop(unplugged, three...) })
		for _, m := range []int{1, 0, 2} {
			f.boot(m) // which starts the missing slots empty
		}
		l.check(t, f.content(2))
	})
}

func TestTheOtherDisksMakeUpForOneThatIsLost(t *testing.T) {
	withFleet(t, 3, func(t *testing.T, f *fleet) {
		f.boot(three...)
		f.slowSyncs()
		l := newLedger(nil)
		f.underWrites(l, three, func() {}, func() { f.stop(unplugged, three...) })
		f.disks[0] = disktest.New()
		f.start(three...)
		f.Settle()
		l.check(t, f.content(0))
	})
}

func TestEachFsyncSettingKeepsWhatItPromises(t *testing.T) {
	for name, c := range map[string]struct {
		fsync shoal.Fsync
		wait  time.Duration
		left  image
	}{
		"always, power cut at once":        {shoal.FsyncAlways, 0, unplugged},
		"every second, power cut after it": {shoal.FsyncEverySecond, 1100 * time.Millisecond, unplugged},
		"every second, killed soon":        {shoal.FsyncEverySecond, 10 * time.Millisecond, killed},
		"never, killed soon":               {shoal.FsyncNever, 10 * time.Millisecond, killed},
	} {
		t.Run(name, func(t *testing.T) {
			withFleet(t, 1, func(t *testing.T, f *fleet) {
				f.config = func(cfg *shoal.Config) { cfg.Fsync = c.fsync }
				f.start(0)
				f.slowSyncs()
				want := f.set(0, items("k", 100, "v"))
				time.Sleep(c.wait)
				f.stop(c.left, 0)
				f.start(0)
				requireSame(t, want, f.content(0))
			})
		})
	}
}

func TestConcurrentWritesShareSyncs(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		const callers, each = 64, 10
		f.start(0)
		f.slowSyncs()
		cache, before := f.values(0), f.disk(0).Syncs
		var wg sync.WaitGroup
		for c := range callers {
			wg.Go(func() {
				for range each {
					if err := cache.Set(t.Context(), fmt.Sprint(c), "v"); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		syncs := f.disk(0).Syncs - before
		require.GreaterOrEqual(t, syncs, uint64(each))
		require.Less(t, syncs, uint64(callers*each/10))
	})
}

func TestAFunctionsWritesReturnTogetherOrNotAtAll(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		keys := []string{"{a}1", "{a}2", "{a}3"}
		var stamp *shoal.Func[string, bool]
		var other *shoal.Cache[string]
		f.setup = func(node int, n *shoal.Node) {
			values := rig.Cache[string](f.Cluster, "values", f.cache)(node)
			other = rig.Cache[string](f.Cluster, "other", f.cache)(node)
			var err error
			stamp, err = shoal.NewFunc(n, "stamp", func(tx *shoal.Tx, v string) (bool, error) {
				for _, key := range keys {
					if err := values.In(tx).Set(key, v); err != nil {
						return false, err
					}
				}
				return true, other.In(tx).Set(keys[0], v)
			})
			require.NoError(t, err)
		}
		call := func(v string) {
			_, err := stamp.Call(t.Context(), keys, v)
			require.NoError(t, err)
		}
		f.start(0)
		call("old")
		f.snapshot(0)
		path, before := onlyFile(t, f.disks[0], ".log")
		call("new")
		f.stop(killed, 0)
		whole := f.disks[0]
		_, log := onlyFile(t, whole, ".log")

		seen := map[string]bool{}
		for end := len(log); end >= len(before); end -= 12 {
			f.disks[0] = whole.Kill()
			f.disks[0].Put(path, log[:end])
			f.start(0)
			v := contentOf(t, other)[keys[0]]
			require.Equal(t, map[string]string{keys[0]: v, keys[1]: v, keys[2]: v}, f.content(0))
			seen[v] = true
			f.stop(killed, 0)
		}
		require.Equal(t, map[string]bool{"old": true, "new": true}, seen)
	})
}

func TestDeletedPrefixesStayDeleted(t *testing.T) {
	withFleet(t, 2, func(t *testing.T, f *fleet) {
		f.boot(0, 1)
		kept := f.set(0, items("kept/", 200, "v"))
		f.set(0, items("gone/", 200, "v"))
		f.snapshot(0)
		f.slowSyncs()
		require.NoError(t, f.values(1).DeletePrefix(t.Context(), "gone/"))
		later := f.set(0, items("gone/", 20, "later"))
		f.stop(unplugged, 0, 1)
		for m := range 2 { // each disk is enough
			f.start(m)
			requireSame(t, union(kept, later), f.content(m))
			require.NoError(t, f.values(m).DeletePrefix(t.Context(), ""))
			f.stop(unplugged, m)
		}
		f.start(0)
		require.Empty(t, f.content(0))
	})
}

func TestAPrefixDeletesEntriesThatOnlyTheDiskStillHas(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.start(0)
		f.set(0, items("k", 500, "v"))
		f.stop(killed, 0)
		f.cache.MaxEntries = 50
		f.disks[0].SetHook(func(_ disktest.Op, path string) error {
			if strings.HasSuffix(path, ".tmp") {
				return errors.New("a snapshot would leave those entries out")
			}
			return nil
		})
		f.start(0)
		require.NoError(t, f.values(0).DeletePrefix(t.Context(), "k"))
		f.stop(killed, 0)
		f.cache.MaxEntries = 0
		f.start(0)
		require.Empty(t, f.content(0))
	})
}

func TestAClusterThatWasShutDownComesBackWhole(t *testing.T) {
	inTurn := func(f *fleet) {
		for _, m := range three {
			f.Leave(f.nodes[m])
		}
	}
	atOnce := func(f *fleet) {
		f.atOnce(three, func(node int) error { return f.Shutdown(rig.Context(f.t), node) })
	}
	for name, shutDown := range map[string]func(*fleet){"in turn": inTurn, "at once": atOnce} {
		t.Run(name, func(t *testing.T) {
			withFleet(t, 3, func(t *testing.T, f *fleet) {
				f.config = func(cfg *shoal.Config) { cfg.Fsync = shoal.FsyncNever }
				f.boot(three...)
				f.set(0, items("k", 600, "old"))
				want := f.set(1, items("k", 600, "new"))
				require.NoError(t, f.values(2).Delete(t.Context(), "k7"))
				delete(want, "k7")
				shutDown(f)
				f.stop(unplugged, three...)
				f.start(three...) // the first to leave has the least on its disk
				f.Settle()
				requireSame(t, want, f.content(0))
			})
		})
	}
}

func TestLargeAndOddEntriesComeBack(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		f.start(0)
		want := f.set(0, map[string]string{"": "no key", "no value": "", "\x00\xff": "\x00", strings.Repeat("k", 1<<16-1): strings.Repeat("v", 300<<10)})
		for range 2 { // from the log, and then from a snapshot
			f.stop(unplugged, 0)
			f.start(0)
			require.Len(t, f.content(0), len(want))
			requireSame(t, want, f.content(0))
			f.snapshot(0)
		}
	})
}
