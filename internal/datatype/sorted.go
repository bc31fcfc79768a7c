package datatype

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A sorted set has two items for each member, so each half of the tree is an index:
//
//	'm' member → score
//	's' score member → nothing
//
// A score is 8 bytes that sort as the numbers do. Negative zero is stored as zero.
const (
	byMember = "m"
	byScore  = "s"
)

// Scored is a member of a sorted set.
type Scored struct {
	Member string
	Score  float64
}

// Compare orders members as a sorted set does.
func (s Scored) Compare(other Scored) int {
	if order := cmp.Compare(s.Score, other.Score); order != 0 {
		return order
	}
	return strings.Compare(s.Member, other.Member)
}

func ordered(score float64) uint64 {
	if score < 0 {
		return ^math.Float64bits(score)
	}
	return math.Float64bits(score) | 1<<63
}

func decodeScore(s string) float64 {
	bits := binary.BigEndian.Uint64(bytesOf(s))
	if bits < 1<<63 {
		return math.Float64frombits(^bits)
	}
	return math.Float64frombits(bits &^ (1 << 63))
}

// keyBuffer keeps the keys of most members off the heap. A key that it returns is
// good until the next.
type keyBuffer [96]byte

func (b *keyBuffer) member(member string) string {
	return view(append(append(b[:0], byMember...), member...))
}

func (b *keyBuffer) scored(score uint64, member string) string {
	return view(append(binary.BigEndian.AppendUint64(append(b[:0], byScore...), score), member...))
}

// scoredOf reads an item of either half.
func scoredOf(it tree.Item) Scored {
	if it.Value != "" {
		return Scored{it.Key[1:], decodeScore(it.Value)}
	}
	return Scored{it.Key[9:], decodeScore(it.Key[1:])}
}

func (w *writer) scored(m Scored) {
	w.text(m.Member)
	w.float(m.Score)
}

type sorted struct{ tree.Root }

func (c *call) sorted(i int) sorted { return sorted{c.read(i, kind.SortedSet)} }

func (z sorted) len() int { return z.Len() / 2 }

// standing is what a sorted set has of a member.
type standing struct {
	exists bool
	score  float64
	index  int // of its item in the half that is by member
}

func (z sorted) standing(member string) (s standing) {
	var buf keyBuffer
	var value string
	if s.index, value, s.exists = z.Find(buf.member(member)); s.exists {
		s.score = decodeScore(value)
	}
	return s
}

func (z sorted) score(member string) (float64, bool) {
	s := z.standing(member)
	return s.score, s.exists
}

// indexOf returns where in the tree a score and a member are, or would be.
func (z sorted) indexOf(score uint64, member string) int {
	var buf keyBuffer
	index, _ := z.Rank(buf.scored(score, member))
	return index
}

// score takes a number, which must be one.
func (c *call) score() float64 {
	score := c.args.Float()
	require(!math.IsNaN(score), ErrNaN)
	return score
}

// AddFlags are the options of Redis's ZADD. The numbers travel.
type AddFlags int

// They may be combined.
const (
	OnlyNew      AddFlags = 1
	OnlyExisting AddFlags = 2
	OnlyHigher   AddFlags = 4
	OnlyLower    AddFlags = 8
	CountChanged AddFlags = 16 // and not just those added
)

// rescore gives a member a new score if the flags allow. It changes items by index
// where it can, which spares each copy of the tree a search.
func rescore(z *edit, flags AddFlags, m Scored, old standing) (allowed bool) {
	if old.exists && (flags&OnlyNew != 0 || flags&OnlyHigher != 0 && m.Score <= old.score || flags&OnlyLower != 0 && m.Score >= old.score) ||
		!old.exists && flags&OnlyExisting != 0 {
		return false
	}
	if old.exists && m.Score == old.score {
		return true
	}
	var scoreKey, memberKey keyBuffer
	key := scoreKey.scored(ordered(m.Score), m.Member)
	if old.exists {
		z.Replace(old.index, tree.Item{Key: memberKey.member(m.Member), Value: key[1:9]})
		at := sorted{z.View()}.indexOf(ordered(old.score), m.Member)
		z.Cut(at, at+1)
	} else {
		z.Put(memberKey.member(m.Member), key[1:9])
	}
	z.Put(key, "")
	return true
}

// addScored takes flags, and then members by calling next.
func (c *call) addScored(next func() Scored) {
	z, flags, count := c.edit(0, kind.SortedSet), AddFlags(c.args.Int()), 0
	for c.args.More() {
		m := next()
		old := sorted{z.View()}.standing(m.Member)
		if rescore(z, flags, m, old) && (!old.exists || flags&CountChanged != 0 && m.Score != old.score) {
			count++
		}
	}
	c.out.int(count)
}

func sortedAdd(c *call) {
	c.addScored(func() Scored { return Scored{Score: c.score(), Member: c.element()} })
}

func sortedIncr(c *call) {
	z, flags := c.edit(0, kind.SortedSet), AddFlags(c.args.Int())
	m := Scored{Score: c.score(), Member: c.element()}
	old := sorted{z.View()}.standing(m.Member)
	if old.exists {
		m.Score += old.score
	}
	require(!math.IsNaN(m.Score) || flags&OnlyNew != 0, ErrNaN)
	if rescore(z, flags, m, old) {
		c.out.float(m.Score)
	} else {
		c.out.nil()
	}
}

func sortedRemove(c *call) {
	z, removed := c.edit(0, kind.SortedSet), 0
	for c.args.More() {
		member := c.args.Text()
		if score, found := (sorted{z.View()}).score(member); found {
			var buf keyBuffer
			z.Delete(buf.member(member))
			z.Delete(buf.scored(ordered(score), member))
			removed++
		}
	}
	c.out.int(removed)
}

// eachScore takes members, and writes an array with nil for those that are missing.
func (c *call) eachScore(write func(score float64)) {
	z := c.sorted(0)
	c.out.array(func() {
		for c.args.More() {
			if score, found := z.score(c.args.Text()); found {
				write(score)
			} else {
				c.out.nil()
			}
		}
	})
}

func sortedScore(c *call) { c.eachScore(c.out.float) }

func sortedRank(c *call) {
	z, descending, member := c.sorted(0), c.args.Bool(), c.args.Text()
	switch score, found := z.score(member); {
	case !found:
		c.out.nil()
	case descending:
		c.out.int(z.Len() - 1 - z.indexOf(ordered(score), member))
	default:
		c.out.int(z.indexOf(ordered(score), member) - z.len())
	}
}

// The kinds of selection.
const (
	selectRank  = 0
	selectScore = 1
	selectLex   = 2
)

// Edge says where a selection by member ends. The numbers travel.
type Edge int

// The member is ignored with the last two.
const (
	Included Edge = 0
	Excluded Edge = 1
	Lowest   Edge = 2
	Highest  Edge = 3
)

// ByRank appends a selection. In a descending read, rank 0 is the highest score.
func (b Builder) ByRank(start, stop int) Builder { return b.Int(selectRank).Int(start).Int(stop) }

// ByScore appends a selection.
func (b Builder) ByScore(low float64, excludeLow bool, high float64, excludeHigh bool) Builder {
	return b.Int(selectScore).Float(low).Bool(excludeLow).Float(high).Bool(excludeHigh)
}

// ByLex appends a selection by member, which is read in that order whatever the scores.
func (b Builder) ByLex(low string, lowEdge Edge, high string, highEdge Edge) Builder {
	return b.Int(selectLex).Text(low).Int(int(lowEdge)).Text(high).Int(int(highEdge))
}

// selection takes one, and returns its indexes in one half of the tree or the other.
func (c *call) selection(z sorted, descending bool) (from, to int) {
	switch c.choice(3) {
	case selectRank:
		if from, to = c.span(z.len()); descending {
			return z.Len() - to, z.Len() - from
		}
		return z.len() + from, z.len() + to
	case selectScore:
		from = z.indexOf(ordered(c.score())+uint64(c.choice(2)), "")
		to = z.indexOf(ordered(c.score())+1-uint64(c.choice(2)), "")
	default:
		from, to = c.lexEdge(z, Excluded), c.lexEdge(z, Included)
	}
	return from, max(from, to)
}

// lexEdge takes a member and an edge. With the edge past, the index is after the member.
func (c *call) lexEdge(z sorted, past Edge) int {
	index, found := z.Rank(byMember + c.args.Text())
	switch edge := Edge(c.choice(4)); {
	case edge == Lowest:
		return 0
	case edge == Highest:
		return z.len()
	case found && edge == past:
		return index + 1
	}
	return index
}

// selectRange takes the arguments of SortedRange, and yields its members.
func (c *call) selectRange(z sorted, yield func(Scored) bool) {
	descending := c.args.Bool()
	from, to := c.selection(z, descending)
	offset, limit := c.args.Int(), c.limit()
	if offset < 0 || offset >= to-from {
		return
	}
	if count := min(limit, to-from-offset); descending {
		from, to = to-offset-count, to-offset
	} else {
		from, to = from+offset, from+offset+count
	}
	z.Walk(from, to, descending, func(it tree.Item) bool { return yield(scoredOf(it)) })
}

func sortedRange(c *call) {
	c.out.array(func() {
		c.selectRange(c.sorted(0), func(m Scored) bool {
			c.out.scored(m)
			return true
		})
	})
}

func sortedRangeStore(c *call) {
	c.storeSorted(gather(func(yield func(Scored) bool) { c.selectRange(c.sorted(1), yield) }, ErrWriteTooLarge))
}

// storeSorted overwrites the first key with members, and writes their number.
func (c *call) storeSorted(members []Scored) {
	result := appender{c: c, e: c.overwrite(kind.SortedSet)}
	slices.SortFunc(members, func(a, b Scored) int { return strings.Compare(a.Member, b.Member) })
	for _, m := range members {
		result.add(byMember+m.Member, view(binary.BigEndian.AppendUint64(nil, ordered(m.Score))))
	}
	slices.SortFunc(members, Scored.Compare)
	for _, m := range members {
		result.add(new(keyBuffer).scored(ordered(m.Score), m.Member), "")
	}
	result.flush()
	c.out.int(len(members))
}

func sortedCount(c *call) {
	from, to := c.selection(c.sorted(0), false)
	c.out.int(to - from)
}

// cutSorted removes the members at some indexes of one half, and from the other
// half too. before is z's tree before any change.
func cutSorted(z *edit, before tree.Root, from, to int) int {
	if 2*(to-from) == before.Len() {
		return z.Cut(0, before.Len()) / 2
	}
	z.Cut(from, to)
	var buf keyBuffer
	for it := range before.Ascend(from, to) {
		if m := scoredOf(it); it.Value == "" {
			z.Delete(buf.member(m.Member))
		} else {
			z.Delete(buf.scored(ordered(m.Score), m.Member))
		}
	}
	return to - from
}

func sortedCut(c *call) {
	z := c.sorted(0)
	from, to := c.selection(z, false)
	c.out.int(cutSorted(c.edit(0, kind.SortedSet), z.Root, from, to))
}

func sortedPop(c *call) {
	highest, count := c.args.Bool(), c.args.Int()
	c.popFirst(kind.SortedSet, func(e *edit) {
		z := c.sorted(e.index)
		from, to := atEnd(z.len(), count, highest)
		z.Walk(z.len()+from, z.len()+to, highest, func(it tree.Item) bool {
			c.out.scored(scoredOf(it))
			return true
		})
		cutSorted(e, z.Root, z.len()+from, z.len()+to)
	})
}

func sortedSample(c *call) {
	z := c.sorted(0)
	c.out.array(func() { c.sample(z.len(), func(i int) { c.out.scored(scoredOf(z.At(z.len() + i))) }) })
}

func sortedScan(c *call) {
	z := c.sorted(0)
	c.scan(z.Root, byMember, z.len(), func(it tree.Item) { c.out.scored(scoredOf(it)) })
}

func sortedScanByScore(c *call) {
	z := c.sorted(0)
	c.scan(z.Root, byScore, z.Len(), func(it tree.Item) { c.out.scored(scoredOf(it)) })
}
