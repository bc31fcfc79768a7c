package lua

import (
	"math"
)

const maxPackedDepth = 16 // deeper tables become nil, as in cmsgpack

func msgpackLibrary() Fields {
	return Library(map[string]Func{
		"pack": func(a Args) Value {
			a.check(len(a.Values) > 0, 0, "MessagePack pack needs input.")
			p := packer{buffer{m: a.Machine}}
			for _, v := range a.Values {
				p.value(v, 0)
			}
			return p.done()
		},
		"unpack":       func(a Args) Value { return unpackValues(a, 0, 0) },
		"unpack_one":   func(a Args) Value { return unpackValues(a, 1, optional(a, 2, Args.int, 0)) },
		"unpack_limit": func(a Args) Value { return unpackValues(a, a.int(2), optional(a, 3, Args.int, 0)) },
	}, Fields{"_NAME": String("cmsgpack"), "_VERSION": String("lua-cmsgpack 0.4.0")})
}

// integer adds the low size bytes of n.
func (w *buffer) integer(n uint64, size int, bigEndian bool) {
	for i := range size {
		if bigEndian {
			i = size - 1 - i
		}
		w.byte(byte(n >> (8 * i)))
	}
}

// integerOf undoes that. It extends the sign if there is one.
func integerOf(s string, bigEndian, signed bool) uint64 {
	var n uint64
	for i := range len(s) {
		if !bigEndian {
			i = len(s) - 1 - i
		}
		n = n<<8 | uint64(s[i])
	}
	if spare := 64 - 8*len(s); signed && spare > 0 {
		return uint64(int64(n<<spare) >> spare)
	}
	return n
}

type packer struct{ buffer }

// sized adds the shortest of the forms that start at tag, with size bytes and then twice
// as many each, in which a number of that magnitude fits.
func (p *packer) sized(tag byte, size int, n, magnitude uint64) {
	for ; size < 8 && magnitude>>(8*size) != 0; size *= 2 {
		tag++
	}
	p.byte(tag)
	p.integer(n, size, true)
}

// head adds a length, which is part of its tag if it is under few.
func (p *packer) head(n, few int, short, tag byte, size int) {
	if n < few {
		p.byte(short | byte(n))
	} else {
		p.sized(tag, size, uint64(n), uint64(n))
	}
}

func (p *packer) value(v Value, depth int) {
	p.m.Tick()
	switch x := v.(type) {
	case String:
		p.head(len(x), 32, 0xa0, 0xd9, 1)
		p.add(string(x))
	case Bool:
		p.byte(map[Bool]byte{false: 0xc2, true: 0xc3}[x])
	case Number:
		p.number(float64(x))
	case *Table:
		if depth < maxPackedDepth {
			p.table(x, depth+1)
			return
		}
		p.byte(0xc0)
	default:
		p.byte(0xc0)
	}
}

func (p *packer) number(f float64) {
	switch n := Truncate(f); {
	case float64(n) != f && float64(float32(f)) == f:
		p.sized(0xca, 4, uint64(math.Float32bits(float32(f))), 0)
	case float64(n) != f:
		p.sized(0xcb, 8, math.Float64bits(f), 0)
	case -32 <= n && n < 128:
		p.byte(byte(n))
	case n > 0:
		p.sized(0xcc, 1, uint64(n), uint64(n))
	default:
		p.sized(0xd0, 1, uint64(n), uint64(^n)<<1)
	}
}

func (p *packer) table(t *Table, depth int) {
	n, most := 0, 0
	for key := range t.All() {
		if n, most = n+1, max(most, listIndex(key)); listIndex(key) == 0 {
			most = math.MaxInt
		}
	}
	if most == n {
		p.head(n, 16, 0x90, 0xdc, 2)
		for i := range n {
			p.value(t.Item(i+1), depth)
		}
		return
	}
	p.head(n, 16, 0x80, 0xde, 2)
	for key, value := range t.All() {
		p.value(key, depth)
		p.value(value, depth)
	}
}

// unpackValues reads all the values, or else gives where it stopped and so many of them.
func unpackValues(a Args, limit, offset int) Value {
	s, all := a.string(1), limit == 0 && offset == 0
	if limit < 0 || offset < 0 {
		a.Fail("Invalid request to unpack with offset of %d and limit of %d.", offset, len(s))
	} else if offset > len(s) {
		a.Fail("Start offset %d greater than input length %d.", offset, len(s))
	}
	u := unpacker{a.Machine, s[offset:]}
	var values []Value
	for u.rest != "" && (all || len(values) < limit) {
		if values = append(values, u.value(0)); !a.fits(int64(len(values))) {
			a.Fail("stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)")
		}
	}
	if !all && u.rest == "" {
		a.Push(Number(-1))
	} else if !all {
		a.Push(Number(len(s) - len(u.rest)))
	}
	return a.results(values...)
}

type unpacker struct {
	m    *Machine
	rest string
}

func (u *unpacker) take(n uint64) string {
	if n > uint64(len(u.rest)) {
		u.m.Fail("Missing bytes in input.")
	}
	s := u.rest[:n]
	u.rest = u.rest[n:]
	return s
}

func (u *unpacker) unsigned(size uint64) uint64 { return integerOf(u.take(size), true, false) }

func (u *unpacker) value(depth int) Value {
	if u.m.Tick(); depth > maxEncoded {
		u.m.Fail("stack overflow (over %d nested values)", maxEncoded)
	}
	switch tag := u.take(1)[0]; {
	case tag < 0x80 || tag >= 0xe0:
		return Number(int8(tag))
	case tag < 0xa0:
		return u.table(uint64(tag&15), tag < 0x90, depth)
	case tag < 0xc0:
		return u.m.NewString(u.take(uint64(tag & 31)))
	case tag == 0xc0:
		return Nil()
	case tag == 0xc2 || tag == 0xc3:
		return Bool(tag == 0xc3)
	case tag == 0xca:
		return Number(math.Float32frombits(uint32(u.unsigned(4))))
	case tag == 0xcb:
		return Number(math.Float64frombits(u.unsigned(8)))
	case 0xcc <= tag && tag <= 0xcf:
		return Number(u.unsigned(1 << (tag - 0xcc)))
	case 0xd0 <= tag && tag <= 0xd3:
		return Number(int64(integerOf(u.take(1<<(tag-0xd0)), true, true)))
	case 0xd9 <= tag && tag <= 0xdb:
		return u.m.NewString(u.take(u.unsigned(1 << (tag - 0xd9))))
	case tag >= 0xdc:
		return u.table(u.unsigned(2<<(tag&1)), tag >= 0xde, depth)
	}
	u.m.Fail("Bad data format in input.")
	return nil
}

// table grows with what it reads, whatever length is claimed.
func (u *unpacker) table(n uint64, keyed bool, depth int) Value {
	t := u.m.NewTable(0, 0)
	for i := range n {
		key := Value(Number(i + 1))
		if keyed {
			key = u.value(depth + 1)
		}
		u.m.Set(t, key, u.value(depth+1))
	}
	return t
}
