package placement

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

const ranges = 1024

type (
	member = Member[int]
	layout = []Range[int]
)

// shape says where the member with a given ID runs.
type shape struct {
	name  string
	place func(id int) (zone, host string)
	// even means that the spread never stands in the way of equal loads.
	even bool
}

var shapes = []shape{
	{"one host", func(int) (string, string) { return "", "h" }, true},
	{"own hosts", func(id int) (string, string) { return "", fmt.Sprint("h", id) }, true},
	{"two per host", func(id int) (string, string) { return "", fmt.Sprint("h", (id-1)/2) }, false},
	{"two zones", func(id int) (string, string) { return fmt.Sprint("z", id%2), fmt.Sprint("h", id%2, id/4) }, false},
	{"three zones", func(id int) (string, string) { return fmt.Sprint("z", id%3), fmt.Sprint("h", id) }, false},
	{"one large zone", func(id int) (string, string) { return fmt.Sprint("z", max(id%8, 5)), fmt.Sprint("h", id) }, false},
}

func (s shape) member(id int) member {
	zone, host := s.place(id)
	return at(id, zone, host)
}

func at(id int, zone, host string) member { return member{ID: id, Zone: zone, Host: host} }

func (s shape) members(n int) (members []member) {
	for id := 1; id <= n; id++ {
		members = append(members, s.member(id))
	}
	return members
}

func holders(r Range[int]) []int { return append([]int{r.Owner}, r.Replicas...) }

func loads(plan layout) (owned, held map[int]int) {
	owned, held = map[int]int{}, map[int]int{}
	for _, r := range plan {
		owned[r.Owner]++
		for _, id := range holders(r) {
			held[id]++
		}
	}
	return owned, held
}

// gap returns the difference between the members' highest and lowest counts.
func gap(members []member, counts map[int]int) int {
	var all []int
	for _, m := range members {
		all = append(all, counts[m.ID])
	}
	return slices.Max(all) - slices.Min(all)
}

// changes counts the copies that must be made, and the ranges that change owner.
func changes(before, after layout) (copied, handed int) {
	for r := range after {
		for _, id := range holders(after[r]) {
			if !slices.Contains(holders(before[r]), id) {
				copied++
			}
		}
		if before[r].Owner != after[r].Owner {
			handed++
		}
	}
	return copied, handed
}

// leastCopied is a lower bound on the copies that any plan with after's loads
// makes when member 1 leaves. Its places must be filled, and a host that is to
// gain more ranges than it could take of those must displace other holders.
func leastCopied(s shape, members []member, before, after layout) int {
	_, was := loads(before)
	_, now := loads(after)
	gain, gained := map[string]int{}, 0
	for _, m := range members {
		gain[m.Host] += now[m.ID] - was[m.ID]
		gained += max(now[m.ID]-was[m.ID], 0)
	}
	least := was[1]
	if len(gain) < len(holders(after[0])) {
		return max(least, gained) // a host may hold a range twice
	}
	for _, r := range before {
		if ids := holders(r); slices.Contains(ids, 1) {
			for host := range gain {
				if !slices.ContainsFunc(ids, func(id int) bool { return id != 1 && s.member(id).Host == host }) {
					gain[host]--
				}
			}
		}
	}
	for _, n := range gain {
		least += max(n, 0)
	}
	return max(least, gained)
}

// checked makes a plan and checks what must hold of every plan.
func checked(t *testing.T, members []member, current layout, copies int) layout {
	t.Helper()
	plan := Plan(members, current, copies)
	require.Len(t, plan, len(current))

	zoneOf, hostOf := map[int]string{}, map[int]string{}
	for _, m := range members {
		zoneOf[m.ID], hostOf[m.ID] = m.Zone, m.Host
		if m.Zone == "" {
			zoneOf[m.ID] = m.Host
		}
	}
	distinct := func(names map[int]string, ids []int) int {
		var all []string
		for _, id := range ids {
			all = append(all, names[id])
		}
		slices.Sort(all)
		return len(slices.Compact(all))
	}
	everyone := slices.Collect(maps.Keys(zoneOf))
	want := [3]int{min(copies, len(members)), min(copies, distinct(zoneOf, everyone)), min(copies, distinct(hostOf, everyone))}
	for r := range plan {
		ids := holders(plan[r])
		slices.Sort(ids)
		got := [3]int{len(slices.Compact(slices.Clone(ids))), distinct(zoneOf, ids), distinct(hostOf, ids)}
		if got != want || len(ids) != want[0] || slices.ContainsFunc(ids, func(id int) bool { return hostOf[id] == "" }) {
			t.Fatalf("range %d is on %v: its members, zones and hosts number %v, not %v", r, ids, got, want)
		}
	}

	owned, held := loads(plan)
	require.LessOrEqual(t, gap(members, owned), 1, "owned ranges")
	onHost := map[string][]member{}
	for _, m := range members {
		onHost[m.Host] = append(onHost[m.Host], m)
	}
	for host, alike := range onHost {
		if gap(alike, held) > 1 {
			t.Fatalf("the members on %s hold unequal numbers of copies", host)
		}
	}
	require.True(t, same(plan, Plan(members, plan, copies)), "not a fixed point")
	return plan
}

func same(a, b layout) bool {
	return slices.EqualFunc(a, b, func(x, y Range[int]) bool { return x.Owner == y.Owner && slices.Equal(x.Replicas, y.Replicas) })
}

func TestJoinsAndLeavesMoveLittleMoreThanTheirShare(t *testing.T) {
	for _, s := range shapes {
		for i, n := range []int{3, 4, 5, 6, 9, 12, 25, 100, 341, 500} {
			copies := 2 + i%2
			t.Run(fmt.Sprintf("%s/%d members/%d copies", s.name, n, copies), func(t *testing.T) {
				members := s.members(n + 1)
				first := checked(t, members[:n], make(layout, ranges), copies)

				joined := checked(t, members, first, copies)
				owned, held := loads(joined)
				copied, handed := changes(first, joined)
				require.LessOrEqual(t, copied, held[n+1]*21/20+2, "copies for a join")
				require.LessOrEqual(t, handed, owned[n+1]*11/10+6, "hand-overs for a join")
				if s.even {
					require.LessOrEqual(t, gap(members, held), 1)
				}

				left := checked(t, members[1:], joined, copies)
				copied, _ = changes(joined, left)
				require.LessOrEqual(t, copied, leastCopied(s, members[1:], joined, left)*11/10+2, "copies for a leave")
			})
		}
	}
}

func TestRandomChurnKeepsSpreadAndBalance(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			zones, hostsPerZone := rng.IntN(5), 1+rng.IntN(6)
			var members []member
			plan, next := make(layout, ranges), 1
			for range 8 {
				for range rng.IntN(4) {
					if len(members) > 0 {
						i := rng.IntN(len(members))
						members = slices.Delete(members, i, i+1)
					}
				}
				for range 1 + rng.IntN(1+int(seed)) {
					m := member{ID: next}
					if zones > 0 {
						m.Zone = fmt.Sprint("z", min(rng.IntN(zones), rng.IntN(zones)))
					}
					m.Host = fmt.Sprint(m.Zone, "h", rng.IntN(hostsPerZone))
					members, next = append(members, m), next+1
				}
				plan = checked(t, members, plan, 1+rng.IntN(4))
			}
		})
	}
}

func TestReplanningDuringAJoinWastesLittle(t *testing.T) {
	for _, s := range shapes {
		members := s.members(7)
		current := Plan(members[:6], make(layout, ranges), 2)
		rng := rand.New(rand.NewPCG(3, 4))
		copied := 0
		for round := 0; ; round++ {
			require.Less(t, round, 40, "%s: the moves do not end", s.name)
			plan := Plan(members, current, 2)
			if same(plan, current) {
				break
			}
			// A move first adds the new holders, and later drops the old ones.
			for r := range plan {
				if round < 8 && rng.IntN(3) > 0 {
					continue
				}
				missing := slices.DeleteFunc(holders(plan[r]), func(id int) bool { return slices.Contains(holders(current[r]), id) })
				copied += len(missing)
				current[r].Replicas = append(current[r].Replicas, missing...)
				if len(missing) == 0 {
					current[r] = plan[r]
				}
			}
		}
		_, held := loads(current)
		require.LessOrEqual(t, copied, held[7]*11/10, s.name)
	}
}

func TestAnOwnersReplicasAreScattered(t *testing.T) {
	const n = 8
	members := shapes[1].members(n)
	grown := make(layout, ranges)
	for size := 1; size <= n; size++ {
		grown = Plan(members[:size], grown, 2)
	}
	for _, plan := range []layout{grown, Plan(members, make(layout, ranges), 2)} {
		backs := map[[2]int]int{}
		for _, r := range plan {
			backs[[2]int{r.Owner, r.Replicas[0]}]++
		}
		require.Len(t, backs, n*(n-1))
		require.LessOrEqual(t, slices.Max(slices.Collect(maps.Values(backs))), 2*ranges/(n*(n-1)))
	}
}

func TestANewZoneTakesACopyOfEverything(t *testing.T) {
	members := []member{at(1, "a", "h1"), at(2, "a", "h2"), at(3, "a", "h3"), at(4, "b", "h4")}
	before := checked(t, members[:3], make(layout, ranges), 2)
	after := checked(t, members, before, 2)
	_, held := loads(after)
	copied, _ := changes(before, after)
	require.Equal(t, ranges, held[4])
	require.Equal(t, ranges, copied)
}

func TestAMemberWithNoZoneIsInItsHostsZone(t *testing.T) {
	members := []member{at(1, "a", "h1"), at(2, "", "h1"), at(3, "", "h2")}
	_, held := loads(Plan(members, make(layout, ranges), 2))
	require.Equal(t, map[int]int{1: ranges / 2, 2: ranges / 2, 3: ranges}, held)
}

func TestFewerCopiesCopyNothing(t *testing.T) {
	members := shapes[4].members(7)
	before := checked(t, members, make(layout, ranges), 3)
	copied, handed := changes(before, checked(t, members, before, 2))
	require.Zero(t, copied)
	require.LessOrEqual(t, handed, ranges/50)
}

func TestThePlanIgnoresOrderAndLeavesItsInputAlone(t *testing.T) {
	members := shapes[2].members(9)
	current := Plan(members[:7], make(layout, ranges), 2)
	want := Plan(members, current, 2)

	slices.Reverse(members)
	require.Equal(t, want, Plan(append(slices.Clone(members), members[0]), current, 2))
	require.Equal(t, want, Plan(members, current, 2))
	require.Equal(t, 9, members[0].ID)
	require.Equal(t, Plan(members[2:], make(layout, ranges), 2), current)
}

func TestUntidyInputIsRepaired(t *testing.T) {
	members := shapes[1].members(3)
	current := layout{{}, {Owner: 9, Replicas: []int{8, 2}}, {Owner: 1, Replicas: []int{1, 3, 3, 2}}}
	plan := checked(t, members, current, 2)
	require.Contains(t, holders(plan[1]), 2)

	require.Equal(t, make(layout, 3), Plan(nil, current, 2))
	require.Empty(t, Plan(members, nil, 2))
	require.Empty(t, Plan(members, current, 0)[2].Replicas)
	checked(t, members, current, 99)
}

func BenchmarkPlan(b *testing.B) {
	for _, s := range []shape{shapes[1], shapes[3], shapes[5]} {
		for _, n := range []int{3, 12, 500} {
			members := s.members(n + 1)
			empty := make(layout, ranges)
			settled, alone := Plan(members[:n], empty, 2), Plan(members[:1], empty, 2)
			run := func(event string, members []member, current layout) {
				b.Run(fmt.Sprintf("%s/%d/%s", s.name, n, event), func(b *testing.B) {
					for b.Loop() {
						Plan(members, current, 2)
					}
				})
			}
			run("settled", members[:n], settled)
			run("join", members, settled)
			run("leave", members[1:n], settled)
			run("all join", members, alone)
		}
	}
}
