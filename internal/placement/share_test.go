package placement

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func weighted(members []member, weights ...float64) []member {
	members = slices.Clone(members)
	for i, w := range weights {
		members[i].Weight = w
	}
	return members
}

func TestCopiesAndOwnershipFollowTheWeights(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 1))
		members, total := shapes[seed%2].members(8+rng.IntN(10)), 0.0
		before := Plan(members, make(layout, ranges), 2)
		for i := range members {
			members[i].Weight = 1 + 5*rng.Float64()
			total += members[i].Weight
		}
		plan := Plan(members, before, 2)
		owned, held := loads(plan)
		_, was := loads(before)
		gained := 0
		for _, m := range members {
			require.InDelta(t, ranges*m.Weight/total, owned[m.ID], 1.5, "seed %d", seed)
			require.InDelta(t, 2*ranges*m.Weight/total, held[m.ID], 1.5, "seed %d", seed)
			gained += max(held[m.ID]-was[m.ID], 0)
		}
		copied, _ := changes(before, plan)
		require.LessOrEqual(t, copied, gained*21/20+2, "seed %d", seed)
		require.True(t, same(plan, Plan(members, plan, 2)), "seed %d: not a fixed point", seed)
	}
}

func TestWhatTheSpreadForcesOnMembersIsSharedByWeightToo(t *testing.T) {
	members := []member{at(1, "a", "h1"), at(2, "a", "h2"), at(3, "b", "h3"), at(4, "b", "h4"), at(5, "b", "h5"), at(6, "b", "h6")}
	_, held := loads(Plan(weighted(members, 7, 1, 7, 7, 7, 7), make(layout, ranges), 2))
	require.Equal(t, map[int]int{1: 896, 2: 128, 3: 256, 4: 256, 5: 256, 6: 256}, held)

	_, held = loads(Plan(weighted(shapes[1].members(3), 100, 7, 1), make(layout, ranges), 2))
	require.Equal(t, map[int]int{1: ranges, 2: 896, 3: 128}, held)
}

func TestAMemberWithNoWeightKeepsOnlyWhatNoOtherCanTake(t *testing.T) {
	for name, c := range map[string]struct {
		members      []member
		copies, held int
	}{
		"room elsewhere":    {shapes[1].members(4), 2, 0},
		"too few members":   {shapes[1].members(3), 3, ranges},
		"alone in its zone": {[]member{at(1, "a", "h1"), at(2, "b", "h2"), at(3, "b", "h3")}, 2, ranges},
	} {
		before := Plan(c.members, make(layout, ranges), c.copies)
		members := weighted(c.members, slices.Repeat([]float64{1}, len(c.members))...)
		members[0].Share = Share{Standby: true}
		plan := Plan(members, before, c.copies)
		owned, held := loads(plan)
		require.Zero(t, owned[1], name)
		require.Equal(t, c.held, held[1], name)
		require.LessOrEqual(t, gap(members[1:], owned), 1, name)
		require.True(t, same(plan, Plan(members, plan, c.copies)), name)
	}
}

func TestAStandbyWithWeightGivesUpOwnershipAndNothingIsCopied(t *testing.T) {
	members := weighted(shapes[1].members(4), 1, 1, 1, 1)
	before := Plan(members, make(layout, ranges), 2)
	members[0].Standby = true
	plan := Plan(members, before, 2)
	owned, _ := loads(plan)
	copied, handed := changes(before, plan)
	require.Zero(t, owned[1])
	require.Zero(t, copied)
	require.LessOrEqual(t, handed, ranges/4*11/10)
}
