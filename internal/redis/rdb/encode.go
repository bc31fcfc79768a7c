package rdb

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// Up to these sizes Redis 7.0 packs a collection, unless it is told otherwise.
const (
	packedCount   = 128
	packedElement = 64
	intsetCount   = 512
	listNodeBytes = 8 << 10
	streamEntries = 100
	streamBytes   = 4 << 10
)

// encoder writes values.
type encoder struct {
	b   []byte
	out io.Writer // takes b whenever that is long. If it is nil, b takes everything
	sum uint64    // of what out has taken

	pack       packer
	compressor *compressor
	compressed []byte
}

// catch is deferred by whatever encodes.
func (e *encoder) catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case failure:
		*err = cause.err
	default:
		*err = fmt.Errorf("%w (%v)", datatype.ErrDamaged, cause)
	}
}

func (e *encoder) flush() {
	if _, err := e.out.Write(e.b); err != nil {
		panic(failure{err})
	}
	e.sum, e.b = checksum(e.sum, e.b), e.b[:0]
}

func (e *encoder) byte(b byte)        { e.b = append(e.b, b) }
func (e *encoder) millis(ms int64)    { e.b = appendLittle(e.b, ms, 8) }
func (e *encoder) count(n int)        { e.length(uint64(n)) }
func (e *encoder) id(id datatype.ID)  { e.length(id.Time); e.length(id.Seq) }
func (e *encoder) raw(id datatype.ID) { e.b = appendID(e.b, id) }

func appendID(b []byte, id datatype.ID) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, id.Time), id.Seq)
}

func (e *encoder) length(n uint64) {
	switch {
	case n < 1<<6:
		e.b = append(e.b, byte(n))
	case n < 1<<14:
		e.b = append(e.b, 0x40|byte(n>>8), byte(n))
	case n <= math.MaxUint32:
		e.b = binary.BigEndian.AppendUint32(append(e.b, length32), uint32(n))
	default:
		e.b = binary.BigEndian.AppendUint64(append(e.b, length64), n)
	}
}

func (e *encoder) text(s string) {
	if v, ok := Integer(s); ok {
		for form, width := range [...]int{1, 2, 4} {
			if fits(v, 8*width) {
				e.b = appendLittle(append(e.b, stringInt8+byte(form)), v, width)
				return
			}
		}
	}
	if e.shrinks(s) {
		e.byte(stringLZF)
		e.count(len(e.compressed))
		e.count(len(s))
		e.b = append(e.b, e.compressed...)
	} else {
		e.count(len(s))
		e.b = append(e.b, s...)
	}
	if e.out != nil && len(e.b) >= 256<<10 {
		e.flush()
	}
}

func (e *encoder) shrinks(s string) bool {
	if len(s) <= 20 {
		return false
	}
	if e.compressor == nil {
		e.compressor = new(compressor)
	}
	e.compressed = e.compressor.append(e.compressed[:0], s)
	return len(e.compressed) < len(s)-4
}

// typeOf chooses how v is written.
func typeOf(v Value) byte {
	all := func(most int, ok func(tree.Item) bool) bool {
		every := v.Root.Len() <= most
		v.Root.Walk(0, most, false, func(it tree.Item) bool {
			every = every && ok(it)
			return every
		})
		return every
	}
	short := func(it tree.Item) bool { return len(it.Key) <= packedElement && len(it.Value) <= packedElement }
	switch v.Kind {
	case kind.Plain, kind.Bitmap, kind.HyperLogLog:
		return typeString
	case kind.List:
		return typeQuicklist2
	case kind.Stream:
		return typeStream2
	case kind.Hash:
		if all(packedCount, short) {
			return typeHashListpack
		}
		return typeHash
	case kind.SortedSet:
		if all(2*packedCount, short) {
			return typeSortedListpack
		}
		return typeSorted
	case kind.Set:
		if all(intsetCount, func(it tree.Item) bool { _, ok := Integer(it.Key); return ok }) {
			return typeSetIntset
		}
		return typeSet
	}
	panic(failure{fmt.Errorf("Redis has no type for a value of kind %d", v.Kind)}) //nolint:staticcheck // a name
}

func (e *encoder) value(valueType byte, v Value) {
	items := v.Root.Ascend(0, v.Root.Len())
	switch valueType {
	case typeString:
		if v.Kind != kind.Plain {
			v.Text = datatype.StringOf(v.Kind, v.Root)
		}
		e.text(v.Text)
	case typeQuicklist2:
		e.list(v.Root)
	case typeStream2:
		e.stream(v.Root)
	case typeSetIntset:
		e.intset(v.Root)
	case typeHash, typeSet:
		e.count(v.Root.Len())
		for it := range items {
			if e.text(it.Key); valueType == typeHash {
				e.text(it.Value)
			}
		}
	case typeHashListpack:
		for it := range items {
			e.pack.text(it.Key)
			e.pack.text(it.Value)
		}
		e.text(e.pack.finish())
	case typeSorted:
		n, members := datatype.ScoredOf(v.Root)
		e.count(n)
		for m := range members {
			e.text(m.Member)
			e.b = binary.LittleEndian.AppendUint64(e.b, math.Float64bits(m.Score))
		}
	case typeSortedListpack:
		_, members := datatype.ScoredOf(v.Root)
		for m := range members {
			e.pack.text(m.Member)
			e.pack.text(formatScore(m.Score))
		}
		e.text(e.pack.finish())
	}
}

func formatScore(score float64) string {
	switch {
	case math.IsInf(score, 1):
		return "inf"
	case math.IsInf(score, -1):
		return "-inf"
	}
	return strconv.FormatFloat(score, 'g', 17, 64)
}

func (e *encoder) intset(r tree.Root) {
	numbers, width := make([]int64, 0, r.Len()), 2
	for it := range r.Ascend(0, r.Len()) {
		v, _ := Integer(it.Key)
		for numbers = append(numbers, v); !fits(v, 8*width); {
			width *= 2
		}
	}
	slices.Sort(numbers)
	b := appendLittle(appendLittle(nil, int64(width), 4), int64(len(numbers)), 4)
	for _, v := range numbers {
		b = appendLittle(b, v, width)
	}
	e.text(view(b))
}

// nodes parts elements into the nodes of a list or a stream, whose number is written
// before them.
type nodes struct {
	counts []int // of each node's elements
	bytes  int   // in the last
}

func (n *nodes) add(size, maxBytes, maxCount int) {
	if last := len(n.counts) - 1; last < 0 || n.bytes+size > maxBytes || n.counts[last] == maxCount {
		n.counts, n.bytes = append(n.counts, 0), 0
	}
	n.counts[len(n.counts)-1]++
	n.bytes += size
}

func (e *encoder) list(r tree.Root) {
	var n nodes
	for it := range r.Ascend(0, r.Len()) {
		n.add(len(it.Value)+4, listNodeBytes, math.MaxInt)
	}
	e.count(len(n.counts))
	from := 0
	for _, count := range n.counts {
		if first := r.At(from).Value; disputed(longHead + len(first)) { // so long an element is alone
			e.count(nodePlain)
			e.text(first)
		} else {
			for it := range r.Ascend(from, from+count) {
				e.pack.text(it.Value)
			}
			e.count(nodePacked)
			e.text(e.pack.finish())
		}
		from += count
	}
}

func (e *encoder) stream(r tree.Root) {
	var n nodes
	for _, fields := range datatype.EntriesOf(r) {
		size := 0
		for _, s := range fields {
			size += len(s) + 2
		}
		n.add(size, streamBytes, streamEntries)
	}
	e.count(len(n.counts))
	var base datatype.ID
	var shared []string
	left := 0
	for id, fields := range datatype.EntriesOf(r) {
		if left == 0 {
			base, left, n.counts = id, n.counts[0], n.counts[1:]
			shared = e.beginNode(shared[:0], left, fields)
		}
		e.entry(datatype.ID{Time: id.Time - base.Time, Seq: id.Seq - base.Seq}, fields, shared)
		if left--; left == 0 {
			e.text(view(appendID(nil, base)))
			e.text(e.pack.finish())
		}
	}
	s := datatype.StateOf(r)
	e.length(uint64(s.Len))
	e.id(s.Last)
	e.id(s.First)
	e.id(s.Deleted)
	e.length(uint64(s.Added))
	e.count(len(s.Groups))
	for _, g := range s.Groups {
		e.group(g)
	}
}

// beginNode appends to shared the fields of the node's first entry.
func (e *encoder) beginNode(shared []string, entries int, first []string) []string {
	e.pack.integer(int64(entries))
	e.pack.integer(0)
	e.pack.integer(int64(len(first) / 2))
	for pair := range slices.Chunk(first, 2) {
		e.pack.text(pair[0])
		shared = append(shared, pair[0])
	}
	e.pack.integer(0)
	return shared
}

func (e *encoder) entry(delta datatype.ID, fields, shared []string) {
	same := len(fields) == 2*len(shared)
	for i := 0; same && i < len(shared); i++ {
		same = fields[2*i] == shared[i]
	}
	before, flags := e.pack.count, int64(0)
	if same {
		flags = entrySameFields
	}
	e.pack.integer(flags)
	e.pack.integer(int64(delta.Time))
	if e.pack.integer(int64(delta.Seq)); !same {
		e.pack.integer(int64(len(fields) / 2))
	}
	for i, s := range fields {
		if !same || i%2 == 1 {
			e.pack.text(s)
		}
	}
	e.pack.integer(int64(e.pack.count - before))
}

func (e *encoder) group(g datatype.Group) {
	e.text(g.Name)
	e.id(g.Last)
	e.length(uint64(g.Read))
	e.count(len(g.Pending))
	owned := map[string][]datatype.ID{}
	for _, p := range g.Pending {
		e.raw(p.ID)
		e.millis(p.Time)
		e.length(uint64(p.Count))
		owned[p.Consumer] = append(owned[p.Consumer], p.ID)
	}
	e.count(len(g.Consumers))
	for _, c := range g.Consumers {
		e.text(c.Name)
		e.millis(c.Seen)
		e.count(len(owned[c.Name]))
		for _, id := range owned[c.Name] {
			e.raw(id)
		}
	}
}
