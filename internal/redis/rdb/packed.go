package rdb

import (
	"encoding/binary"
	"math"
	"math/bits"
	"strings"
)

// Redis packs a small collection into one string, in one of four ways.
type packing uint8

const (
	listpack packing = iota
	ziplist
	zipmap
	intset
)

const (
	packedEnd    = 0xff
	uncounted    = math.MaxUint16 // stands for any count from there on
	longHead     = 5              // before a listpack's element of 4 KiB or more
	listpackHead = 6              // its size in 4 bytes, and its count in 2
)

// unpacker gives the elements of a packed string, numbers as decimal text.
type unpacker struct {
	packing packing
	rest    string
	left    int64 // elements by the header's count; negative if it has none
	width   int   // of an intset's numbers
	isValue bool  // a zipmap's next element is one
}

func unpack(p packing, s string) *unpacker {
	u := &unpacker{packing: p, rest: s, left: -1}
	if p == intset {
		width, count := unsigned(u.take(4)), unsigned(u.take(4))
		require((width == 2 || width == 4 || width == 8) && width*count == uint64(len(u.rest)), "an intset has a false header")
		u.width = int(width)
		return u
	}
	require(len(s) >= 2 && s[len(s)-1] == packedEnd, "a packed collection has no end")
	if u.rest = s[:len(s)-1]; p == zipmap {
		u.take(1)
		return u
	}
	require(unsigned(u.take(4)) == uint64(len(s)), "a packed collection has a false size")
	if p == ziplist {
		u.take(4) // where its last element is
	}
	if count := unsigned(u.take(2)); count != uncounted {
		u.left = int64(count)
	}
	return u
}

func (u *unpacker) take(n uint64) (s string) {
	require(n <= uint64(len(u.rest)), "a packed collection is cut short")
	s, u.rest = u.rest[:n], u.rest[n:]
	return s
}

func (u *unpacker) byte() uint64 { return uint64(u.take(1)[0]) }

func (u *unpacker) more() bool {
	require(u.rest != "" || u.left <= 0, "a packed collection has a false count")
	return u.rest != ""
}

func (u *unpacker) text() string {
	require(u.left != 0, "a packed collection has a false count")
	u.left--
	switch u.packing {
	case listpack:
		before := len(u.rest)
		s := u.listpackElement()
		n := before - len(u.rest)
		if disputed(n) && strings.HasPrefix(u.rest, "\x00") {
			u.take(1)
		}
		u.take(uint64(backLen(n)))
		return s
	case ziplist:
		return u.ziplistElement()
	case zipmap:
		return u.zipmapElement()
	}
	return u.number(uint64(u.width))
}

func (u *unpacker) integer() int64 {
	v, ok := Integer(u.text())
	require(ok, "a packed collection has text in the place of a number")
	return v
}

func (u *unpacker) number(width uint64) string { return decimal(signed(u.take(width))) }

func (u *unpacker) listpackElement() string {
	switch b := u.byte(); {
	case b < 0x80:
		return decimal(int64(b))
	case b < 0xc0:
		return u.take(b & 63)
	case b < 0xe0:
		return decimal(int64((b<<8|u.byte())<<51) >> 51)
	case b < 0xf0:
		return u.take(b&15<<8 | u.byte())
	case b == 0xf0:
		return u.take(unsigned(u.take(4)))
	case b <= 0xf3:
		return u.number(b - 0xf1 + 2)
	case b == 0xf4:
		return u.number(8)
	}
	panic(damage("a listpack has an element of no known form"))
}

// backLen returns the width of the length that follows an element of n bytes.
func backLen(n int) int { return (bits.Len(uint(n)) + 6) / 7 }

// disputed reports whether Redis 7.0 puts a zero before the length that follows an
// element of n bytes. Redis 8.8 and Valkey 9.1 do not, and neither reads the other's form.
func disputed(n int) bool { return n == 1<<14-1 || n == 1<<21-1 }

func (u *unpacker) ziplistElement() string {
	if u.byte() == 254 { // the length of the element before
		u.take(4)
	}
	switch b := u.byte(); {
	case b < 0x40:
		return u.take(b)
	case b < 0x80:
		return u.take(b&63<<8 | u.byte())
	case b < 0xc0:
		return u.take(uint64(binary.BigEndian.Uint32(bytesOf(u.take(4)))))
	case b == 0xc0 || b == 0xd0 || b == 0xe0:
		return u.number(2 << (b >> 4 & 3))
	case b == 0xf0:
		return u.number(3)
	case b == 0xfe:
		return u.number(1)
	case b > 0xf0 && b < 0xfe:
		return decimal(int64(b - 0xf1))
	}
	panic(damage("a ziplist has an element of no known form"))
}

func (u *unpacker) zipmapElement() string {
	n, spare := u.byte(), uint64(0)
	if n == 254 {
		n = unsigned(u.take(4))
	}
	if u.isValue {
		spare = u.byte()
	}
	u.isValue = !u.isValue
	return u.take(n + spare)[:n]
}

// packer builds a listpack. The zero value is empty.
type packer struct {
	b     []byte
	count int
	// disputed is set once an element has been written in a form that is only Redis 7.0's.
	disputed bool
}

func (p *packer) text(s string) {
	if v, ok := Integer(s); ok {
		p.integer(v)
		return
	}
	start := p.begin()
	switch n := len(s); {
	case n < 1<<6:
		p.b = append(p.b, 0x80|byte(n))
	case n < 1<<12:
		p.b = append(p.b, 0xe0|byte(n>>8), byte(n))
	default:
		p.b = appendLittle(append(p.b, 0xf0), int64(n), 4)
	}
	p.b = append(p.b, s...)
	p.end(start)
}

func fits(v int64, bits int) bool { return v == v<<(64-bits)>>(64-bits) }

func (p *packer) integer(v int64) {
	start := p.begin()
	switch {
	case v >= 0 && v < 0x80:
		p.b = append(p.b, byte(v))
	case fits(v, 13):
		p.b = append(p.b, 0xc0|byte(v>>8)&31, byte(v))
	case fits(v, 16):
		p.b = appendLittle(append(p.b, 0xf1), v, 2)
	case fits(v, 24):
		p.b = appendLittle(append(p.b, 0xf2), v, 3)
	case fits(v, 32):
		p.b = appendLittle(append(p.b, 0xf3), v, 4)
	default:
		p.b = appendLittle(append(p.b, 0xf4), v, 8)
	}
	p.end(start)
}

func (p *packer) begin() int {
	if p.count++; p.count == 1 {
		p.b = append(p.b[:0], make([]byte, listpackHead)...)
	}
	return len(p.b)
}

// end appends the element's length, to be read backwards.
func (p *packer) end(start int) {
	n, mark := len(p.b)-start, byte(0)
	if disputed(n) {
		p.b, mark, p.disputed = append(p.b, 0), 128, true
	}
	for i := backLen(n) - 1; i >= 0; i-- {
		p.b, mark = append(p.b, byte(n>>(7*i))&127|mark), 128
	}
}

// finish returns the listpack, which is good until the next element. There must be one.
func (p *packer) finish() string {
	p.b = append(p.b, packedEnd)
	binary.LittleEndian.PutUint32(p.b, uint32(len(p.b)))
	binary.LittleEndian.PutUint16(p.b[4:], uint16(min(p.count, uncounted)))
	p.count = 0
	return view(p.b)
}
