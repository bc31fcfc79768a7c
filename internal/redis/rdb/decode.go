package rdb

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// decoder reads values.
type decoder struct {
	input
	valkey    bool
	now       int64               // in Unix milliseconds: fields that expired before it are left out
	largest   int64               // collection that may be built; a larger one is ErrTooLarge
	templates map[uint64][]string // the fields that hashes share

	key      string // for errors
	assembly datatype.Assembly
	loss     Loss
	dropped  bool // the loss is of the whole value
}

// catch is deferred by whatever decodes.
func (d *decoder) catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case damage:
		*err = &FormatError{d.offset(), d.key, string(cause)}
	case failure:
		*err = cause.err
	default:
		panic(cause)
	}
}

func (d *decoder) lose(l Loss) { d.loss = cmp.Or(d.loss, l) }

func (d *decoder) drop(l Loss) {
	if !d.dropped {
		d.loss, d.dropped = l, true
	}
}

// room fails unless the collection may grow by n bytes.
func (d *decoder) room(n int64) {
	if d.assembly.Size()+n > d.largest {
		panic(failure{ErrTooLarge})
	}
}

// elements is where a collection's strings come from: the input, or a packed string.
type elements interface {
	more() bool
	text() string
}

// counted is groups of elements that follow their number.
type counted struct {
	d    *decoder
	left uint64
}

func (d *decoder) counted() *counted { return &counted{d, d.length()} }

func (c *counted) more() bool {
	c.left--
	return c.left != math.MaxUint64
}

func (c *counted) text() string { return c.d.element() }

func (d *decoder) element() string {
	s, ok := d.textUpTo(kind.MaxElement)
	if !ok {
		d.drop(LongValue)
	}
	return s
}

// packed takes a packed string. Only a huge element would make Redis write a huge one.
func (d *decoder) packed(p packing) *unpacker {
	s, ok := d.textUpTo(2 * kind.MaxElement)
	if !ok {
		d.drop(LongValue)
		return &unpacker{}
	}
	return unpack(p, s)
}

// each calls add until from has no more.
func (d *decoder) each(from elements, add func()) {
	for from.more() {
		add()
		d.room(0)
	}
}

func (d *decoder) members(from elements) { d.each(from, func() { d.assembly.Add(from.text()) }) }

func (d *decoder) fields(from elements) {
	d.each(from, func() { d.assembly.AddField(from.text(), from.text()) })
}

func (d *decoder) scored(from elements, score func() float64) {
	d.each(from, func() { d.assembly.AddScored(from.text(), score()) })
}

func (d *decoder) packedScored(p packing) {
	u := d.packed(p)
	d.scored(u, func() float64 { return parseScore(u.text()) })
}

func kindOf(valueType byte) kind.Kind {
	switch valueType {
	case typeList, typeListZiplist, typeQuicklist, typeQuicklist2:
		return kind.List
	case typeSet, typeSetIntset, typeSetListpack:
		return kind.Set
	case typeSortedText, typeSorted, typeSortedZiplist, typeSortedListpack:
		return kind.SortedSet
	case typeStream, typeStream2, typeStream3, typeStream4, typeStream5:
		return kind.Stream
	}
	return kind.Hash
}

// value takes a value. It is Missing if it is empty, or has been dropped.
func (d *decoder) value(valueType byte, maxString uint64) Value {
	if valueType == typeString {
		if s, ok := d.textUpTo(maxString); ok && !d.dropped {
			return Value{Kind: kind.Plain, Text: s}
		}
		d.drop(LongValue)
		return Value{}
	}
	k := kindOf(valueType)
	d.assembly.Begin(k)
	d.collection(valueType)
	d.room(0)
	root, err := d.assembly.Finish()
	switch {
	case errors.Is(err, datatype.ErrElementTooLarge):
		d.drop(LongValue)
	case errors.Is(err, datatype.ErrNameTooLong):
		d.drop(LongName)
	case errors.Is(err, datatype.ErrNaN):
		panic(damage("a score is not a number"))
	case err != nil && !d.dropped:
		panic(damage(err.Error()))
	}
	if d.dropped || root.Len() == 0 {
		return Value{}
	}
	return Value{Kind: k, Root: root}
}

func (d *decoder) collection(valueType byte) {
	if d.valkey && valueType > typeEarlyHashTTL {
		panic(unknownType(valueType))
	}
	switch valueType {
	case typeList, typeSet:
		d.members(d.counted())
	case typeListZiplist:
		d.members(d.packed(ziplist))
	case typeQuicklist:
		for range d.length() {
			d.members(d.packed(ziplist))
		}
	case typeQuicklist2:
		d.quicklist()
	case typeSetIntset:
		d.members(d.packed(intset))
	case typeSetListpack:
		d.members(d.packed(listpack))
	case typeSortedText:
		d.scored(d.counted(), d.textFloat)
	case typeSorted:
		d.scored(d.counted(), func() float64 { return math.Float64frombits(d.little(8)) })
	case typeSortedZiplist:
		d.packedScored(ziplist)
	case typeSortedListpack:
		d.packedScored(listpack)
	case typeHash:
		d.fields(d.counted())
	case typeHashZipmap:
		d.fields(d.packed(zipmap))
	case typeHashZiplist:
		d.fields(d.packed(ziplist))
	case typeHashListpack:
		d.fields(d.packed(listpack))
	case typeEarlyHashTTL, typeHashTTL:
		d.expiringFields(valueType)
	case typeEarlyPackedTTL, typeHashPackedTTL:
		if valueType == typeHashPackedTTL {
			d.millis() // the earliest deadline
		}
		u := d.packed(listpack)
		d.each(u, func() { d.expiringField(u.text(), u.text(), u.integer()) })
	case typeTemplatePacked, typeTemplatePackRef, typeTemplate, typeTemplateRef:
		d.templated(valueType)
	case typeStream, typeStream2, typeStream3, typeStream4, typeStream5:
		d.stream(valueType)
	case typeModule:
		d.drop(Loss("the module type " + moduleName(d.length())))
		d.skipModuleValue()
	case typeOldModule:
		panic(damage("only the module of the type " + moduleName(d.length()) + " can tell where this value ends; delete the key in Redis"))
	case typeArray:
		d.drop(Array)
		d.skipArray()
	default:
		panic(unknownType(valueType))
	}
}

func unknownType(valueType byte) damage {
	return damage(fmt.Sprintf("type %d is not known, so the data is damaged or uses a feature of a later release", valueType))
}

func (d *decoder) quicklist() {
	for range d.length() {
		node := d.length()
		require(node == nodePlain || node == nodePacked, "a list has a node of no known form")
		if node == nodePlain {
			d.members(&counted{d, 1})
		} else {
			d.members(d.packed(listpack))
		}
	}
}

func (d *decoder) expiringFields(valueType byte) {
	base := int64(1) // what a stored 1 means
	if valueType == typeHashTTL {
		base = d.millis()
	}
	d.each(d.counted(), func() {
		if d.valkey {
			d.expiringField(d.element(), d.element(), d.millis())
			return
		}
		deadline := int64(d.length())
		if deadline != 0 {
			deadline += base - 1
		}
		d.expiringField(d.element(), d.element(), deadline)
	})
}

func (d *decoder) expiringField(field, value string, deadline int64) {
	if deadline > 0 {
		if deadline < d.now {
			return
		}
		d.lose(FieldTTL)
	}
	d.assembly.AddField(field, value)
}

func (d *decoder) names(from elements) (names []string) {
	size := int64(0)
	for from.more() {
		name := from.text()
		names, size = append(names, name), size+int64(len(name))+16
		d.room(size)
	}
	return names
}

// templated takes a hash whose values are apart from its fields. A file lists the
// fields once for many hashes, and a payload has them in place.
func (d *decoder) templated(valueType byte) {
	var fields []string
	if valueType == typeTemplatePacked || valueType == typeTemplate {
		if d.length() == 0 {
			fields = d.names(d.packed(listpack))
		} else {
			fields = d.names(d.counted())
		}
	}
	var values elements = &counted{d: d}
	switch valueType {
	case typeTemplateRef:
		fields = d.templates[d.length()]
	case typeTemplatePacked, typeTemplatePackRef:
		u := d.packed(listpack)
		if d.dropped {
			return
		}
		if id := u.integer(); valueType == typeTemplatePackRef {
			fields = d.templates[uint64(id)]
		}
		values = u
	}
	require(len(fields) > 0, "a hash has no template")
	for _, field := range fields {
		d.assembly.AddField(field, values.text())
		d.room(0)
	}
	require(!values.more(), "a hash has more values than its template has fields")
}

// moduleName takes the nine letters from a type's ID, whose low bits are a version.
func moduleName(id uint64) string {
	const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	var name [9]byte
	for i := range name {
		name[i] = letters[id>>(58-6*i)&63]
	}
	return string(name[:])
}

func (d *decoder) skipModuleValue() {
	const end, signed, unsigned, float, double, text = 0, 1, 2, 3, 4, 5
	for {
		switch d.length() {
		case end:
			return
		case signed, unsigned:
			d.length()
		case float:
			d.skip(4)
		case double:
			d.skip(8)
		case text:
			d.skipText()
		default:
			panic(damage("a module's value has a part of no known form"))
		}
	}
}

func (d *decoder) skipArray() {
	const integer, float = 1, 2
	count := d.length()
	if d.length() != 0 {
		d.length() // where the next insert goes
	}
	for range count {
		d.length() // the index
		if tag := d.length(); tag == integer || tag == float {
			d.skip(8)
		} else {
			d.skipText()
		}
	}
}

// A stream's entries are in nodes, each an ID and a listpack:
//
//	live entries, deleted entries, n, n shared fields, 0
//	for each entry: flags, its ID less the node's, its values or else a number of
//	fields and values, and how many elements all that was
const (
	entryDeleted    = 1
	entrySameFields = 2
)

func (d *decoder) id() datatype.ID    { return datatype.ID{Time: d.length(), Seq: d.length()} }
func (d *decoder) rawID() datatype.ID { return datatype.ID{Time: d.big(8), Seq: d.big(8)} }

func (d *decoder) stream(valueType byte) {
	var s datatype.StreamState
	for range d.length() {
		d.streamNode(&s)
	}
	require(d.length() == uint64(s.Len) || d.dropped, "a stream has a false length")
	s.Last, s.Added = d.id(), s.Len
	if valueType >= typeStream2 {
		d.id() // the first
		s.Deleted, s.Added = d.id(), int64(d.length())
	}
	size := int64(0)
	for range d.length() {
		g := datatype.Group{Name: d.element(), Last: d.id()}
		if g.Read = s.ReadUpTo(g.Last); valueType >= typeStream2 {
			g.Read = int64(d.length())
		}
		d.group(&g, valueType, &size)
		s.Groups = append(s.Groups, g)
	}
	if valueType >= typeStream4 {
		d.skipProducers()
	}
	d.assembly.AddState(s)
}

func (d *decoder) streamNode(s *datatype.StreamState) {
	key := input{window: bytesOf(d.text())}
	require(len(key.window) == 16, "a stream has a node without an ID")
	base, u := datatype.ID{Time: key.big(8), Seq: key.big(8)}, d.packed(listpack)
	if d.dropped {
		return
	}
	u.integer()
	u.integer()
	var shared, fields []string
	for range u.integer() {
		shared = append(shared, u.text())
		d.room(16 * int64(len(shared)))
	}
	u.integer()
	d.each(u, func() {
		flags := u.integer()
		id := datatype.ID{Time: base.Time + uint64(u.integer()), Seq: base.Seq + uint64(u.integer())}
		if fields = fields[:0]; flags&entrySameFields != 0 {
			for _, field := range shared {
				fields = append(fields, field, u.text())
			}
		} else {
			for range u.integer() {
				fields = append(fields, u.text(), u.text())
				d.room(16 * int64(len(fields)))
			}
		}
		require(len(fields) > 0, "a stream has an entry without fields")
		if u.integer(); flags&entryDeleted == 0 {
			if s.Len++; s.Len == 1 {
				s.First = id
			}
			d.assembly.AddEntry(id, fields)
		}
	})
}

// group takes a group's pending entries and consumers, and adds to size what they
// will take once they are stored, each with the names that it belongs under.
func (d *decoder) group(g *datatype.Group, valueType byte, size *int64) {
	grow := func(names int) {
		*size += int64(names) + 64
		d.room(*size)
	}
	grow(len(g.Name))
	unowned := map[datatype.ID]int{}
	for range d.length() {
		p := datatype.Pending{ID: d.rawID(), Time: d.millis(), Count: int64(d.length())}
		unowned[p.ID], g.Pending = len(g.Pending), append(g.Pending, p)
		grow(2 * len(g.Name))
	}
	own := func(consumer string) {
		id := d.rawID()
		i, found := unowned[id]
		require(found, "a consumer has an entry that is not pending in its group")
		delete(unowned, id)
		g.Pending[i].Consumer = consumer
		grow(2 * len(consumer))
	}
	nameless := false
	for range d.length() {
		c := datatype.Consumer{Name: d.element(), Seen: d.millis()}
		if valueType >= typeStream3 {
			d.millis() // when it last got an entry
		}
		for range d.length() {
			own(c.Name)
		}
		g.Consumers, nameless = append(g.Consumers, c), nameless || c.Name == ""
		grow(len(g.Name) + len(c.Name))
	}
	if valueType >= typeStream5 {
		// Every pending entry needs an owner here, so these get one with no name.
		for range d.length() {
			own("")
			if d.lose(Released); !nameless {
				g.Consumers, nameless = append(g.Consumers, datatype.Consumer{}), true
			}
		}
	}
	require(len(unowned) == 0, "a group has a pending entry that no consumer has")
}

func (d *decoder) skipProducers() {
	d.skipLengths(2) // how long and how many are remembered
	for range d.length() {
		d.skipText()
		for range d.length() {
			d.lose(Producers)
			d.skipText()
			d.id()
		}
	}
	d.skipLengths(2) // counters
}

// skipKeyMeta passes over what modules have attached to a key.
func (d *decoder) skipKeyMeta() {
	for range d.length() {
		d.lose(ModuleData)
		d.skip(4)
		d.skipModuleValue()
	}
}
