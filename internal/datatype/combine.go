package datatype

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// Combination is a way to make one set of several.
type Combination int

// The numbers travel.
const (
	Union        Combination = 0
	Intersection Combination = 1
	Difference   Combination = 2 // the first, less all the others
)

// Aggregate is a way to make one score of a member's several.
type Aggregate int

// The numbers travel.
const (
	Sum Aggregate = 0
	Min Aggregate = 1
	Max Aggregate = 2
)

// Input is a set or a sorted set, here or on another node, that is read once in
// the order of its members.
type Input interface {
	// Seek returns the first member that is not below the given one, or with after,
	// that is above it. It is never asked to go back.
	Seek(member string, after bool) (Scored, bool)
}

// Combine yields a combination of one or more inputs, in the order of its members.
// An intersection skips ahead, so it costs no more than its smallest input does.
func Combine(how Combination, aggregate Aggregate, inputs []Input) iter.Seq[Scored] {
	return func(yield func(Scored) bool) {
		next := []func([]Input, Aggregate, string, bool) (Scored, bool){nextOfUnion, nextOfIntersection, nextOfDifference}[how]
		m, ok := next(inputs, aggregate, "", false)
		for ok && yield(m) {
			m, ok = next(inputs, aggregate, m.Member, true)
		}
	}
}

func nextOfUnion(inputs []Input, aggregate Aggregate, member string, after bool) (lowest Scored, found bool) {
	for _, in := range inputs {
		switch m, ok := in.Seek(member, after); {
		case !ok:
		case !found || m.Member < lowest.Member:
			lowest, found = m, true
		case m.Member == lowest.Member:
			lowest.Score = aggregate.of(lowest.Score, m.Score)
		}
	}
	return lowest, found
}

func nextOfIntersection(inputs []Input, aggregate Aggregate, member string, after bool) (Scored, bool) {
	candidate, ok := inputs[0].Seek(member, after)
	for i := 1; ok && i < len(inputs); i++ {
		var m Scored
		if m, ok = inputs[i].Seek(candidate.Member, false); ok && m.Member == candidate.Member {
			candidate.Score = aggregate.of(candidate.Score, m.Score)
		} else if ok {
			candidate, ok = inputs[0].Seek(m.Member, false)
			i = 0
		}
	}
	return candidate, ok
}

func nextOfDifference(inputs []Input, _ Aggregate, member string, after bool) (Scored, bool) {
	candidate, ok := inputs[0].Seek(member, after)
	for ok && slices.ContainsFunc(inputs[1:], func(in Input) bool {
		m, ok := in.Seek(candidate.Member, false)
		return ok && m.Member == candidate.Member
	}) {
		candidate, ok = inputs[0].Seek(candidate.Member, true)
	}
	return candidate, ok
}

func (a Aggregate) of(x, y float64) float64 {
	switch {
	case a == Sum:
		return zeroForNaN(x + y)
	case a == Min && y < x, a == Max && y > x:
		return y
	}
	return x
}

// zeroForNaN is Redis's answer to infinities that cancel in a combination.
func zeroForNaN(x float64) float64 {
	if math.IsNaN(x) {
		return 0
	}
	return x
}

// treeInput is an Input on this node.
type treeInput struct {
	root    tree.Root
	prefix  string // "" for a set
	weight  float64
	keepNaN bool // Redis leaves it to the aggregate, for all but the first of an intersection
	len     int
	index   int // of head
	head    Scored
}

func (in *treeInput) Seek(member string, after bool) (Scored, bool) {
	if in.index < in.len && (in.index < 0 || in.head.Member < member) {
		index, _ := in.root.Rank(in.prefix + member)
		in.moveTo(index)
	}
	if after && in.index < in.len && in.head.Member == member {
		in.moveTo(in.index + 1)
	}
	return in.head, in.index < in.len
}

func (in *treeInput) moveTo(index int) {
	if in.index = index; index >= in.len {
		return
	}
	if it := in.root.At(index); in.prefix == "" {
		in.head = Scored{it.Key, in.weight}
	} else {
		in.head = scoredOf(it)
		if in.head.Score *= in.weight; !in.keepNaN {
			in.head.Score = zeroForNaN(in.head.Score)
		}
	}
}

func (c *call) combination() Combination { return Combination(c.choice(3)) }

// inputs opens the keys from first on. Where k is a sorted set, a set will also do.
func (c *call) inputs(first int, k kind.Kind) []Input {
	inputs := make([]Input, 0, len(c.keys))
	for i := first; i < len(c.keys); i++ {
		in := &treeInput{root: c.keys[i].Root, len: c.keys[i].Root.Len(), weight: 1, index: -1}
		if c.keys[i].Kind != kind.Set {
			in.prefix, in.len = byMember, c.read(i, k).Len()/2
		}
		inputs = append(inputs, in)
	}
	return inputs
}

func intersectCount(c *call, k kind.Kind) {
	count, limit := 0, c.limit()
	for range Combine(Intersection, Sum, c.inputs(0, k)) {
		if count == limit {
			break
		}
		count++
	}
	c.out.int(count)
}

// recipe takes a recipe, and yields its result for the keys from first on.
func (c *call) recipe(first int) iter.Seq[Scored] {
	how, aggregate, inputs := c.combination(), Aggregate(c.choice(3)), c.inputs(first, kind.SortedSet)
	if c.args.More() {
		for _, in := range inputs {
			in.(*treeInput).weight = c.score()
		}
	}
	if how != Difference { // Redis adds from the smallest up, and a sum depends on its order
		slices.SortStableFunc(inputs, func(a, b Input) int { return cmp.Compare(a.(*treeInput).len, b.(*treeInput).len) })
	}
	for _, in := range inputs[1:] {
		in.(*treeInput).keepNaN = how == Intersection
	}
	return Combine(how, aggregate, inputs)
}

// gather collects members, and fails with err once they are too many for a message.
func gather(members iter.Seq[Scored], err Error) (all []Scored) {
	size := 0
	for m := range members {
		size += len(m.Member) + 11
		require(size <= kind.MaxReply, err)
		all = append(all, m)
	}
	return all
}

func sortedCombine(c *call) {
	all := gather(c.recipe(0), ErrReplyTooLarge)
	slices.SortFunc(all, Scored.Compare)
	c.out.array(func() {
		for _, m := range all {
			c.out.scored(m)
		}
	})
}

func sortedStore(c *call) { c.storeSorted(gather(c.recipe(1), ErrWriteTooLarge)) }
