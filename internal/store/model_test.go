package store

import (
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/slot"
)

func TestStoreBehavesLikeAMap(t *testing.T) {
	for seed := range uint64(len(allPolicies)) {
		synctest.Test(t, func(t *testing.T) { checkAgainstMap(t, seed) })
	}
}

func checkAgainstMap(t *testing.T, seed uint64) {
	type place struct {
		part Part
		key  string
	}
	r := rand.New(rand.NewPCG(seed, 1))
	limits := Limits{MaxBytes: 200_000, MaxEntries: 1200, Policy: allPolicies[seed]}
	h := newHost(limits)
	model := map[place]*Entry{}
	h.evicted = func(p Part, e *Entry) {
		if !p.IsNear() && h.Pinned(e) && !e.Gone(h.clock.Now()) {
			t.Errorf("seed %d: evicted pinned key %q", seed, e.Key())
		}
		delete(model, place{p, e.Key()})
	}
	parts := []Part{Data(0), Data(0), Data(0), Data(0), Data(slot.Ranges - 1), Near(0), Near(slot.Ranges - 1)}
	padding := strings.Repeat("x", 20_000)

	for step := range 12_000 {
		at := place{parts[r.IntN(len(parts))], name("k", r.IntN(1500))}
		switch op := r.IntN(4000); {
		case op < 2400:
			var a Attrs
			if r.IntN(3) > 0 {
				a.Deadline, a.Grace = h.clock.Now().Add(time.Duration(r.IntN(60))*time.Second), time.Duration(r.IntN(2))*time.Second
			}
			size := r.IntN(100)
			if op < 4 {
				size = r.IntN(len(padding))
			}
			e := NewEntry(at.key, padding[:size], a, r.IntN(4) == 0)
			e.SetVersion(uint64(step))
			if err := h.put(at.part, e); err == nil {
				model[at] = e
			} else if !at.part.IsNear() && h.attainable(Need(model[at], e)) {
				t.Fatalf("seed %d, step %d: %v", seed, step, err)
			}
		case op < 2900:
			require.True(t, model[at].Same(h.remove(at.part, at.key)))
			delete(model, at)
		case op < 3980:
			if e := model[at]; e != nil {
				h.Touch(e, h.clock.Now())
				h.Attach(e, unsafe.Pointer(new(int)), 64)
			}
		case op < 3988:
			time.Sleep(time.Second)
		case op < 3992:
			time.Sleep(10 * time.Millisecond) // longer than a table of this size rests
			now := h.clock.Now()
			h.expire(now)
			maps.DeleteFunc(model, func(_ place, e *Entry) bool { return e.Gone(now) })
		case op < 3996:
			h.SetReplica(at.part.Range(), r.IntN(2) == 0)
		case op < 3997:
			h.Clear(at.part)
			maps.DeleteFunc(model, func(other place, _ *Entry) bool { return other.part == at.part })
		case op < 3998:
			limits.Policy = allPolicies[r.IntN(len(allPolicies))]
			h.Configure(limits)
		}
		u := h.Usage()
		if !model[at].Same(h.Get(at.part, at.key)) || u.Entries != len(model) || u.Entries > u.MaxEntries || h.taken.bytes.Load() > u.MaxBytes {
			t.Fatalf("seed %d, step %d, %v: the map has %d entries, the store %+v", seed, step, at, len(model), u)
		}
	}
	for at, e := range model {
		require.True(t, e.Same(h.Get(at.part, at.key)))
	}
	h.audit(t)
}

func TestScanSeesEachLastingKeyExactlyOnce(t *testing.T) {
	for seed, limit := range []int{1, 7, 60, 500} {
		r := rand.New(rand.NewPCG(uint64(seed), 2))
		h := newHost(Limits{})
		p := partOf("{a}")
		lasting := 50 + limit*4
		h.fill(t, "{a}lasting", lasting, 0)

		seen := map[string]int{}
		others, steps := 0, 0
		for cursor, first := uint64(0), true; first || cursor != 0; first = false {
			n := 0
			cursor = h.Scan(p, cursor, limit, func(e *Entry) { seen[e.Key()]++; n++ })
			require.LessOrEqual(t, n, 2*limit+12)

			// Swing the table between one segment and many.
			target := others
			if steps++; steps%(1+60/limit) == 0 {
				target = r.IntN(2) * r.IntN(3000)
			}
			for ; others < target; others++ {
				require.NoError(t, h.set(name("{a}other", others), "", 0))
			}
			for ; others > target; others-- {
				h.remove(p, name("{a}other", others-1))
			}
			require.NoError(t, h.set(name("{a}lasting", r.IntN(lasting)), "again", 0))
		}
		for i := range lasting {
			require.Equal(t, 1, seen[name("{a}lasting", i)])
		}
		for key, n := range seen {
			require.Equal(t, 1, n, key)
		}
	}
}

func TestIndexGrowsAndShrinksInBoundedSegments(t *testing.T) {
	const n = 20_000
	h := newHost(Limits{Policy: evict.NoEviction})
	p := partOf("{a}")
	h.fill(t, "{a}", n, 0)
	require.Equal(t, n, h.count("{a}", n))
	root := h.roots[p].Load()
	require.GreaterOrEqual(t, len(root.children), n/(maxGroups*groupSlots))
	for i := range root.children {
		require.LessOrEqual(t, int(root.children[i].Load().width), maxGroups)
	}

	for i := 3; i < n; i++ {
		require.NotNil(t, h.remove(p, name("{a}", i)))
	}
	require.Equal(t, 3, h.count("{a}", n))
	require.Nil(t, h.roots[p].Load().children)
	require.LessOrEqual(t, int(h.roots[p].Load().width), 2)
	h.audit(t)
}
