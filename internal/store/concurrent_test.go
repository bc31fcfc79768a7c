package store

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
)

func TestReadersNeverMissOrGoBackDuringResizes(t *testing.T) {
	const keys = 50
	h := newHost(Limits{})
	p := partOf("{a}")
	for i := range keys {
		require.NoError(t, h.set(name("{a}kept", i), "0", 0))
	}
	var done atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		var latest [keys]int
		for i := 0; !done.Load(); i = (i + 1) % keys {
			e := h.Get(p, name("{a}kept", i))
			if e == nil {
				t.Error("missed a key that was never removed")
				return
			}
			h.Touch(e, 1)
			n, _ := strconv.Atoi(e.Value())
			if n < latest[i] {
				t.Errorf("read %d after %d", n, latest[i])
			}
			latest[i] = n
		}
	})
	for round := range 10 {
		h.fill(t, "{a}other", 2000, 0)
		for i := range 2000 {
			h.remove(p, name("{a}other", i))
			assert.NoError(t, h.set(name("{a}kept", i%keys), strconv.Itoa(round*2000+i), 0))
		}
	}
	done.Store(true)
	wg.Wait()
}

func TestConcurrentWritersStayInBudgetAndAreNeverRefused(t *testing.T) {
	padding := strings.Repeat("x", 90_000)
	forEach(t, evictingPolicies, func(t *testing.T, p evict.Policy) {
		for _, limits := range []Limits{{MaxEntries: 3, Policy: p}, {MaxEntries: 200, MaxBytes: 100_000, Policy: p}} {
			h := newHost(limits)
			var wg sync.WaitGroup
			for seed := range uint64(16) {
				wg.Go(func() {
					r := rand.New(rand.NewPCG(seed, 3))
					for range 150 {
						size := r.IntN(200)
						if r.IntN(100) == 0 {
							size = 60_000 + r.IntN(30_000)
						}
						err := h.set(name("k", r.IntN(600)), padding[:size], time.Hour)
						if u := h.Usage(); err != nil || !h.budget().Covers(h.taken.load()) || u.Entries > u.MaxEntries {
							t.Errorf("error %v with %+v", err, u)
						}
					}
				})
			}
			wg.Wait()
			h.audit(t)
		}
	})
}

func TestAccountsSurviveEverythingAtOnce(t *testing.T) {
	limits := Limits{MaxEntries: 900, MaxBytes: 120_000}
	h := newHost(limits)
	var wg sync.WaitGroup
	for seed := range uint64(8) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, 4))
			for range 6000 {
				p, key := []Part{Data(1), Data(1), Data(2), Near(1)}[r.IntN(4)], name("k", r.IntN(700))
				lock := &h.locks[p.Range()]
				switch op := r.IntN(2000); {
				case op < 1000:
					deadline := h.clock.Now().Add(time.Duration(r.IntN(50)) * time.Millisecond)
					if err := h.put(p, NewEntry(key, key, Attrs{Deadline: deadline}, op%2 == 0)); !p.IsNear() {
						assert.NoError(t, err)
					}
				case op < 1800:
					if e := h.Get(p, key); e != nil {
						assert.Equal(t, key, e.Value())
						h.Touch(e, h.clock.Now())
						h.Attach(e, unsafe.Pointer(new(int)), 100)
					}
				case op < 1990:
					h.remove(p, key)
				case op < 1993:
					h.expire(h.clock.Now())
				case op < 1996:
					lock.Lock()
					h.SetReplica(p.Range(), r.IntN(2) == 0)
					lock.Unlock()
				case op < 1997:
					lock.Lock()
					h.Clear(p)
					lock.Unlock()
				default:
					h.Configure(Limits{limits.MaxBytes, 300 + r.IntN(600), evictingPolicies[r.IntN(len(evictingPolicies))]})
					h.Shrink()
				}
			}
		})
	}
	wg.Wait()
	h.audit(t)
}

func TestReserveWaitsForOtherReservations(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(Limits{MaxBytes: 100_000})
		h.fill(t, "small", 100, 0)
		large := h.entry("large", strings.Repeat("x", 60_000), 0)
		room := Need(nil, large)
		require.NoError(t, h.Reserve(room))

		var wg sync.WaitGroup
		wg.Go(func() { assert.NoError(t, h.set("second", large.Value(), 0)) })
		synctest.Wait()
		require.Equal(t, 100, h.count("small", 100), "evicted in vain")

		time.Sleep(time.Second)
		h.locks[0].Lock()
		h.Put(Data(0), large, &room)
		h.locks[0].Unlock()
		wg.Wait()
		require.True(t, h.read("second"))
		h.audit(t)
	})
}

func TestReserveGivesUpOnRoomThatIsNeverReleased(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(Limits{MaxBytes: 1000})
		require.NoError(t, h.Reserve(Room{Bytes: 900}))
		start := time.Now()
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.ErrorIs(t, h.Reserve(Room{Bytes: 500}), ErrFull) })
		}
		wg.Wait()
		require.Less(t, time.Since(start), 3*patience)
		h.Release(Room{Bytes: 900})
		h.audit(t)
	})
}
