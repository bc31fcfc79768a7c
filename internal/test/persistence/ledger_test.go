package persistence_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
)

// ledger knows what each key may hold: its last acknowledged value, or that of
// a later write whose outcome is unknown. "" stands for no value.
type ledger struct {
	mu      sync.Mutex
	allowed map[string][]string
	serial  int
	acked   int
	sealed  bool // the disks may have been imaged, so no acknowledgement counts
}

func newLedger(known map[string]string) *ledger {
	l := &ledger{allowed: map[string][]string{}}
	for key, value := range known {
		l.allowed[key] = []string{value}
	}
	return l
}

// begin returns the next value for key, or false if the writers should stop.
func (l *ledger) begin(key string, remove bool) (value string, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.serial++; !remove {
		value = fmt.Sprint("v", l.serial)
	}
	if l.allowed[key] == nil {
		l.allowed[key] = []string{""}
	}
	l.allowed[key] = append(l.allowed[key], value)
	return value, !l.sealed
}

func (l *ledger) acknowledge(key, value string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.sealed {
		l.allowed[key] = []string{value}
		l.acked++
	}
}

func (l *ledger) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.acked
}

func (l *ledger) seal(sealed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sealed = sealed
}

// check compares found with the ledger, and takes it as the new truth.
func (l *ledger) check(t *testing.T, found map[string]string) {
	t.Helper()
	for key := range found {
		require.Contains(t, l.allowed, key)
	}
	for key, allowed := range l.allowed {
		require.True(t, slices.Contains(allowed, found[key]), "%s is %q, not one of %q", key, found[key], allowed)
		l.allowed[key] = []string{found[key]}
	}
}

// underWrites sets and deletes keys through the machines while during runs and
// for a while after, and then calls end with writes still in flight.
func (f *fleet) underWrites(l *ledger, machines []int, during, end func()) {
	f.t.Helper()
	const writers, keysEach, more = 9, 20, 300
	l.seal(false)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer l.seal(true)
	for w := range writers {
		cache, rng := f.values(machines[w%len(machines)]), rand.New(rand.NewPCG(uint64(w), uint64(l.count())))
		wg.Go(func() {
			for {
				key := fmt.Sprint("w", w, "/", rng.IntN(keysEach))
				value, ok := l.begin(key, rng.IntN(4) == 0)
				var err error
				switch {
				case !ok:
					return
				case value == "":
					err = cache.Delete(f.t.Context(), key)
				default:
					err = cache.Set(f.t.Context(), key, value)
				}
				if err == nil {
					l.acknowledge(key, value)
				}
				time.Sleep(time.Duration(rng.IntN(2000)) * time.Microsecond)
			}
		})
	}
	during()
	goal := l.count() + more
	rig.Until(f.t, "more writes are acknowledged", func() bool { return l.count() >= goal })
	l.seal(true)
	end()
}
