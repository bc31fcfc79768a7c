package collection

import (
	"context"
	"iter"
	"slices"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// SortedSet is a set of strings in the order of their scores, and of the strings
// among equal scores. A score may be infinite. One that is not a number is refused.
//
// Bounds on scores are both included; [math.Nextafter] leaves one out. Union,
// Intersect, Diff and the Store methods reach other keys as those of a [Set] do.
type SortedSet struct{ handle }

// Scored is a member of a sorted set.
type Scored struct {
	Member string
	Score  float64
}

// NewSortedSets declares a keyspace of sorted sets.
func NewSortedSets(n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[SortedSet], error) {
	return declare[string](n, name, cfg, func(h handle) SortedSet { return SortedSet{h} })
}

const (
	ascending  = false
	descending = true
)

func readScored(r *reply) Scored { return Scored{r.Text(), r.Float()} }

func (z SortedSet) add(ctx context.Context, flags datatype.AddFlags, members []Scored) (int, error) {
	b := datatype.New(datatype.SortedAdd).Int(int(flags))
	for _, m := range members {
		b = b.Float(m.Score).Text(m.Member)
	}
	return z.do(ctx, b).int()
}

// Add adds members or sets their scores, and returns how many of them were new.
func (z SortedSet) Add(ctx context.Context, members ...Scored) (added int, err error) {
	return z.add(ctx, 0, members)
}

// AddIfAbsent is [SortedSet.Add], but leaves the scores of present members as they are.
func (z SortedSet) AddIfAbsent(ctx context.Context, members ...Scored) (added int, err error) {
	return z.add(ctx, datatype.OnlyNew, members)
}

// AddIfHigher adds members or raises their scores, and returns how many it changed.
func (z SortedSet) AddIfHigher(ctx context.Context, members ...Scored) (changed int, err error) {
	return z.add(ctx, datatype.OnlyHigher|datatype.CountChanged, members)
}

// AddIfLower adds members or lowers their scores, and returns how many it changed.
func (z SortedSet) AddIfLower(ctx context.Context, members ...Scored) (changed int, err error) {
	return z.add(ctx, datatype.OnlyLower|datatype.CountChanged, members)
}

// Incr adds delta to a member's score, which starts at 0, and returns the sum.
func (z SortedSet) Incr(ctx context.Context, member string, delta float64) (float64, error) {
	return z.do(ctx, datatype.New(datatype.SortedIncr).Int(0).Float(delta).Text(member)).float()
}

// Score returns a member's score, or [shoal.ErrNotFound].
func (z SortedSet) Score(ctx context.Context, member string) (float64, error) {
	return z.do(ctx, datatype.New(datatype.SortedScore).Text(member)).first().float()
}

// Rank returns a member's index, where 0 is the lowest score, or [shoal.ErrNotFound].
func (z SortedSet) Rank(ctx context.Context, member string) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedRank).Bool(ascending).Text(member)).found().int()
}

// RankDesc is [SortedSet.Rank], where 0 is the highest score.
func (z SortedSet) RankDesc(ctx context.Context, member string) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedRank).Bool(descending).Text(member)).found().int()
}

func selecting(order bool) datatype.Builder { return datatype.New(datatype.SortedRange).Bool(order) }

func (z SortedSet) selected(ctx context.Context, b datatype.Builder, offset, limit int) ([]Scored, error) {
	return array(z.do(ctx, b.Int(max(offset, 0)).Int(orAll(limit))), 2, readScored)
}

// Range returns the members from start to stop, where 0 is the lowest score.
func (z SortedSet) Range(ctx context.Context, start, stop int) ([]Scored, error) {
	return z.selected(ctx, selecting(ascending).ByRank(start, stop), 0, 0)
}

// RangeDesc is [SortedSet.Range], where 0 is the highest score.
func (z SortedSet) RangeDesc(ctx context.Context, start, stop int) ([]Scored, error) {
	return z.selected(ctx, selecting(descending).ByRank(start, stop), 0, 0)
}

// RangeByScore returns the members with scores from low to high.
func (z SortedSet) RangeByScore(ctx context.Context, low, high float64) ([]Scored, error) {
	return z.PageByScore(ctx, low, high, 0, 0)
}

// PageByScore is [SortedSet.RangeByScore], less the first offset, and up to limit.
func (z SortedSet) PageByScore(ctx context.Context, low, high float64, offset, limit int) ([]Scored, error) {
	return z.selected(ctx, selecting(ascending).ByScore(low, false, high, false), offset, limit)
}

// PageByScoreDesc is [SortedSet.PageByScore], starting at the highest score.
func (z SortedSet) PageByScoreDesc(ctx context.Context, low, high float64, offset, limit int) ([]Scored, error) {
	return z.selected(ctx, selecting(descending).ByScore(low, false, high, false), offset, limit)
}

// RangeByMember returns up to limit members that are at least from and below to, in
// the order of the strings, whatever their scores. An empty to is no bound.
func (z SortedSet) RangeByMember(ctx context.Context, from, to string, limit int) ([]Scored, error) {
	end := datatype.Excluded
	if to == "" {
		end = datatype.Highest
	}
	return z.selected(ctx, selecting(ascending).ByLex(from, datatype.Included, to, end), 0, limit)
}

// CountByScore returns the number of members with scores from low to high.
func (z SortedSet) CountByScore(ctx context.Context, low, high float64) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedCount).ByScore(low, false, high, false)).int()
}

// Remove removes members, and returns how many of them were there.
func (z SortedSet) Remove(ctx context.Context, members ...string) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedRemove).Text(members...)).int()
}

// RemoveRange removes what [SortedSet.Range] would return, and returns how many.
func (z SortedSet) RemoveRange(ctx context.Context, start, stop int) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedCut).ByRank(start, stop)).int()
}

// RemoveByScore removes the members with scores from low to high, and returns how many.
func (z SortedSet) RemoveByScore(ctx context.Context, low, high float64) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedCut).ByScore(low, false, high, false)).int()
}

func (z SortedSet) pop(ctx context.Context, order bool, flags byte) (Scored, error) {
	r := z.do(ctx, datatype.New(datatype.SortedPop).With(flags).Bool(order).Int(1)).popped()
	return result(readScored(&r), &r)
}

// PopMin removes the first member and returns it, or [shoal.ErrNotFound].
func (z SortedSet) PopMin(ctx context.Context) (Scored, error) { return z.pop(ctx, ascending, 0) }

// PopMax removes the last member and returns it, or [shoal.ErrNotFound].
func (z SortedSet) PopMax(ctx context.Context) (Scored, error) { return z.pop(ctx, descending, 0) }

// WaitPopMin is [SortedSet.PopMin], but waits as [List.WaitPopFront] does.
func (z SortedSet) WaitPopMin(ctx context.Context) (Scored, error) {
	return z.pop(ctx, ascending, kind.FlagWaits)
}

// WaitPopMax is [SortedSet.PopMax], but waits as [List.WaitPopFront] does.
func (z SortedSet) WaitPopMax(ctx context.Context) (Scored, error) {
	return z.pop(ctx, descending, kind.FlagWaits)
}

// Len returns the number of members.
func (z SortedSet) Len(ctx context.Context) (int, error) {
	return z.do(ctx, datatype.New(datatype.SortedLen)).int()
}

// All yields the members, lowest score first. One that is there throughout, with
// the same score, comes exactly once.
func (z SortedSet) All(ctx context.Context) iter.Seq2[Scored, error] {
	return scan(ctx, z.handle, datatype.SortedScanByScore, 2, readScored)
}

func recipe(op datatype.Op, how datatype.Combination) datatype.Builder {
	return datatype.New(op).Int(int(how)).Int(int(datatype.Sum))
}

func (z SortedSet) combine(ctx context.Context, how datatype.Combination, others []SortedSet) ([]Scored, error) {
	all := handles(z.handle, others)
	if together(all) {
		return array(doAll(ctx, all, recipe(datatype.SortedCombine, how)), 2, readScored)
	}
	members, err := combineHere(ctx, how, all, datatype.SortedScan, 2, readScored)
	slices.SortFunc(members, func(a, b Scored) int { return datatype.Scored(a).Compare(datatype.Scored(b)) })
	return members, err
}

// Union returns the members that are in z or any of the others, with the sums of their scores.
func (z SortedSet) Union(ctx context.Context, others ...SortedSet) ([]Scored, error) {
	return z.combine(ctx, datatype.Union, others)
}

// Intersect returns the members of z that are in all the others, with the sums of their scores.
func (z SortedSet) Intersect(ctx context.Context, others ...SortedSet) ([]Scored, error) {
	return z.combine(ctx, datatype.Intersection, others)
}

// Diff returns the members of z that are in none of the others.
func (z SortedSet) Diff(ctx context.Context, others ...SortedSet) ([]Scored, error) {
	return z.combine(ctx, datatype.Difference, others)
}

func (z SortedSet) store(ctx context.Context, how datatype.Combination, first SortedSet, others []SortedSet) (int, error) {
	return doAll(ctx, handles(z.handle, append([]SortedSet{first}, others...)), recipe(datatype.SortedStore, how)).int()
}

// StoreUnion replaces z with first.Union(others), and returns its length.
func (z SortedSet) StoreUnion(ctx context.Context, first SortedSet, others ...SortedSet) (int, error) {
	return z.store(ctx, datatype.Union, first, others)
}

// StoreIntersect replaces z with first.Intersect(others), and returns its length.
func (z SortedSet) StoreIntersect(ctx context.Context, first SortedSet, others ...SortedSet) (int, error) {
	return z.store(ctx, datatype.Intersection, first, others)
}

// StoreDiff replaces z with first.Diff(others), and returns its length.
func (z SortedSet) StoreDiff(ctx context.Context, first SortedSet, others ...SortedSet) (int, error) {
	return z.store(ctx, datatype.Difference, first, others)
}
