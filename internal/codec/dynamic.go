package codec

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// dynamicTypes lists what an interface may hold. A type's index is part of the
// stored format: only ever append.
var dynamicTypes = newTypeTable(slices.Concat(
	family[any](), family[bool](), family[string](),
	family[int](), family[int8](), family[int16](), family[int32](), family[int64](),
	family[uint](), family[uint8](), family[uint16](), family[uint32](), family[uint64](),
	family[float32](), family[float64](),
	family[time.Time](), family[time.Duration](), family[netip.Addr](), family[*big.Int](),
	family[[]any](), family[[]byte](), family[[]string](), family[[]int](), family[[]float64](),
	family[map[string]any](), family[map[string]string](),
	family[map[any]any](), family[map[int]any](), family[map[int]string](), family[map[int]int](),
))

func family[T any]() []reflect.Type {
	return []reflect.Type{reflect.TypeFor[T](), reflect.TypeFor[[]T](), reflect.TypeFor[map[string]T]()}
}

type typeTable struct {
	plans []*plan
	index map[reflect.Type]byte
	// unmarked gives the type that each class of msgpack has with no markType.
	unmarked [classMap + 1]*plan
}

func newTypeTable(types []reflect.Type) *typeTable {
	table := &typeTable{index: map[reflect.Type]byte{}}
	c := compiler{plans: map[reflect.Type]*plan{}}
	for i, t := range types {
		pl, _ := c.plan(t) // a test shows that every listed type compiles
		table.plans = append(table.plans, pl)
		if _, listed := table.index[t]; !listed {
			table.index[t] = byte(i)
		}
	}
	for class, sample := range map[class]any{
		classFloat32: float32(0), classBinary: []byte(nil), classExtension: time.Time{},
		classArray: []any(nil), classMap: map[string]any(nil),
	} {
		table.unmarked[class] = c.plans[reflect.TypeOf(sample)]
	}
	return table
}

// dynamic appends the content of an interface so that its Go type is restored.
func (e *encoder) dynamic(b []byte, v any) ([]byte, error) {
	switch v := v.(type) {
	case nil:
		return append(b, msgpcode.Nil), nil
	case string:
		return encodeString(b, v)
	case int:
		return appendInt(b, int64(v)), nil
	}
	value := reflect.ValueOf(v)
	index, ok := dynamicTypes.index[value.Type()]
	if !ok {
		if data, ok := marshalRegistered(value); ok {
			return append(append(b, markType...), data...), room(b, len(data))
		}
		return b, fmt.Errorf("a %T inside an interface would not come back as that type; "+
			"give the field or the cache a concrete type, convert the value to built-in types"+orCodec, v)
	}
	pl := dynamicTypes.plans[index]
	plain := pl.form == formBool || pl.form == formFloat || pl.form == formTime ||
		slices.Contains(dynamicTypes.unmarked[:], pl) && !value.IsNil()
	if !plain {
		b = append(append(b, markType...), index)
	}
	return e.value(b, pl, addressOfCopy(value))
}

// dynamic reads the content of an interface that is not nil.
func (d *decoder) dynamic() (any, error) {
	if d.accept(markType) {
		if d.left() > 0 && d.data[d.pos] >= registeredValue {
			return unmarshalRegistered(&d.reader)
		}
		// Index 0 is the interface type itself, which no value has.
		if d.left() == 0 || d.data[d.pos] == 0 || int(d.data[d.pos]) >= len(dynamicTypes.plans) {
			return nil, errors.New("found a type inside an interface that this release does not know")
		}
		return d.boxed(dynamicTypes.plans[d.take(1)[0]])
	}
	start := d.pos
	c, n, err := d.header()
	if err != nil {
		return nil, err
	}
	switch c {
	case classBool:
		return n == 1, nil
	case classString:
		return d.clone(d.take(n)), nil
	case classFloat64:
		return math.Float64frombits(n), nil
	case classUint, classNegative:
		// One that is no int comes from a typed field, or from a wider machine.
		if c == classUint && n > math.MaxInt64 {
			return n, nil
		}
		if int64(int(n)) != int64(n) {
			return int64(n), nil
		}
		return int(n), nil
	}
	d.pos = start
	return d.boxed(dynamicTypes.unmarked[c])
}

func (d *decoder) boxed(pl *plan) (any, error) {
	held := reflect.New(pl.typ)
	if err := d.value(pl, held.UnsafePointer()); err != nil {
		return nil, err
	}
	return held.Elem().Interface(), nil
}
