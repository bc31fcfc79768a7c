package majority

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Nodes join, leave and crash, and the partition moves, between any two messages.
func TestTwoSidesNeverBothHaveAQuorum(t *testing.T) {
	changes, recovered := 0, 0
	for seed := range uint64(400) {
		r, w := rand.New(rand.NewPCG(seed, 0)), &world{now: 1e9}
		for i := range 3 + r.IntN(4) {
			w.start(strconv.Itoa(i), 0).mayFound = i == 0
		}
		w.settle()
		w.nodes[0].mayFound = false
		chosen := map[uint64][]Voter{}
		for range 250 {
			live := w.live()
			a, b := live[r.IntN(len(live))], live[r.IntN(len(live))]
			switch roll := r.IntN(100); {
			case roll < 4 && len(live) < 7:
				w.start(strconv.Itoa(len(w.nodes)), r.IntN(2))
			case roll == 4 && len(live) > 2:
				a.dead = true
			case roll < 7 && len(live) > 2:
				w.leave(a, func() bool { return r.IntN(4) > 0 })
			case roll < 17:
				a.side = 1 - a.side
			case roll < 30:
				w.now = w.now.Add(time.Duration(r.Int64N(int64(patience))))
			case roll < 60:
				both := w.ping(a) && w.ping(b)
				require.False(t, both && a.side != b.side, "seed %d: nodes %d and %d", seed, a.ID, b.ID)
			default:
				w.tell(a, b)
			}
			if e := b.record.Agreed; chosen[e.Version] == nil && r.IntN(2) == 0 {
				// The worst moment: only b knows what has been agreed, and it keeps a bare majority.
				for _, n := range live {
					n.side = 1
				}
				b.side = 0
				for _, v := range e.Voters[:min(len(e.Voters)/2+1, len(e.Voters))] {
					w.nodes[v.ID-1].side = 0
				}
				serves := w.ping(b)
				for _, n := range live {
					require.False(t, serves && n.side != b.side && !n.dead && w.ping(n), "seed %d: nodes %d and %d", seed, n.ID, b.ID)
				}
			}
			for _, n := range []*node{a, b} {
				if e := n.record.Agreed; chosen[e.Version] == nil {
					chosen[e.Version] = e.Voters
				} else {
					require.Equal(t, chosen[e.Version], e.Voters, "seed %d: version %d", seed, e.Version)
				}
			}
		}
		changes += len(chosen) - 1

		// Once healed, either nobody serves, or everyone does and is a voter.
		var all []Voter
		for _, n := range w.live() {
			n.side, all = 0, append(all, n.Voter)
		}
		w.settle()
		for _, serving := range w.live() {
			if !serving.record.Quorate {
				continue
			}
			for _, n := range w.live() {
				require.True(t, n.record.Quorate, "seed %d", seed)
				require.Equal(t, all, n.record.Agreed.Voters, "seed %d", seed)
			}
			recovered++
			break
		}
	}
	require.Greater(t, changes, 400, "too few electorates were chosen to show anything")
	require.Greater(t, recovered, 40)
}
