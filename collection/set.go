package collection

import (
	"context"
	"iter"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
)

// Set is a set of strings. Members are returned in order.
//
// Union, Intersect and Diff are atomic for sets of one keyspace and one slot. Any
// others are paged to the caller, each as [Set.All] would. The methods that write
// to one set from others need them all in one keyspace and slot, or else return
// [shoal.ErrCrossSlot].
type Set struct{ handle }

// NewSets declares a keyspace of sets.
func NewSets(n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[Set], error) {
	return declare[string](n, name, cfg, func(h handle) Set { return Set{h} })
}

// Add adds members, and returns how many of them were new.
func (s Set) Add(ctx context.Context, members ...string) (added int, err error) {
	return s.do(ctx, datatype.New(datatype.SetAdd).Text(members...)).int()
}

// Has reports whether member is in the set.
func (s Set) Has(ctx context.Context, member string) (bool, error) {
	return s.do(ctx, datatype.New(datatype.SetHas).Text(member)).first().bool()
}

// Remove removes members, and returns how many of them were there.
func (s Set) Remove(ctx context.Context, members ...string) (int, error) {
	return s.do(ctx, datatype.New(datatype.SetRemove).Text(members...)).int()
}

// Members returns every member.
func (s Set) Members(ctx context.Context) ([]string, error) { return s.Union(ctx) }

// Random returns up to count different members, chosen at random.
func (s Set) Random(ctx context.Context, count int) ([]string, error) {
	return s.do(ctx, datatype.New(datatype.SetSample).Int(max(count, 0))).texts()
}

// Pop removes a random member and returns it, or [shoal.ErrNotFound].
func (s Set) Pop(ctx context.Context) (string, error) {
	return s.do(ctx, datatype.New(datatype.SetPop).Int(1)).first().text()
}

// MoveTo moves a member to another set in one step, and reports whether s had it.
func (s Set) MoveTo(ctx context.Context, to Set, member string) (bool, error) {
	return doAll(ctx, []handle{s.handle, to.handle}, datatype.New(datatype.SetMove).Text(member)).bool()
}

// Len returns the number of members.
func (s Set) Len(ctx context.Context) (int, error) {
	return s.do(ctx, datatype.New(datatype.SetLen)).int()
}

// All yields the members. One that is there throughout comes exactly once.
func (s Set) All(ctx context.Context) iter.Seq2[string, error] {
	return scan(ctx, s.handle, datatype.SetScan, 1, (*reply).Text)
}

func (s Set) combine(ctx context.Context, how datatype.Combination, others []Set) ([]string, error) {
	all := handles(s.handle, others)
	if together(all) {
		return doAll(ctx, all, datatype.New(datatype.SetCombine).Int(int(how))).texts()
	}
	found, err := combineHere(ctx, how, all, datatype.SetScan, 1, func(r *reply) Scored { return Scored{Member: r.Text()} })
	if err != nil {
		return nil, err
	}
	members := make([]string, len(found))
	for i, m := range found {
		members[i] = m.Member
	}
	return members, nil
}

// Union returns the members that are in s or any of the others.
func (s Set) Union(ctx context.Context, others ...Set) ([]string, error) {
	return s.combine(ctx, datatype.Union, others)
}

// Intersect returns the members of s that are in all the others.
func (s Set) Intersect(ctx context.Context, others ...Set) ([]string, error) {
	return s.combine(ctx, datatype.Intersection, others)
}

// Diff returns the members of s that are in none of the others.
func (s Set) Diff(ctx context.Context, others ...Set) ([]string, error) {
	return s.combine(ctx, datatype.Difference, others)
}

func (s Set) store(ctx context.Context, how datatype.Combination, first Set, others []Set) (int, error) {
	return doAll(ctx, handles(s.handle, append([]Set{first}, others...)), datatype.New(datatype.SetStore).Int(int(how))).int()
}

// StoreUnion replaces s with first.Union(others), and returns its length.
func (s Set) StoreUnion(ctx context.Context, first Set, others ...Set) (int, error) {
	return s.store(ctx, datatype.Union, first, others)
}

// StoreIntersect replaces s with first.Intersect(others), and returns its length.
func (s Set) StoreIntersect(ctx context.Context, first Set, others ...Set) (int, error) {
	return s.store(ctx, datatype.Intersection, first, others)
}

// StoreDiff replaces s with first.Diff(others), and returns its length.
func (s Set) StoreDiff(ctx context.Context, first Set, others ...Set) (int, error) {
	return s.store(ctx, datatype.Difference, first, others)
}
