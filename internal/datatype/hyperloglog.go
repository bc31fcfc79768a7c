package datatype

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A HyperLogLog, a sketch for short, has Redis's hash and its 16,384 registers, in
// blocks of 256:
//
//	nothing → nothing, so that an empty sketch exists
//	a block's number, one byte → its registers
//
// A block is 192 bytes of packed registers or, while that is shorter, two bytes for
// each that is not zero: its place and its value. A block of only zeroes has no item.
const (
	indexBits    = 14
	numRegisters = 1 << indexBits
	maxRegister  = 64 - indexBits + 1
	blockLen     = 256
	packedBlock  = blockLen * 6 / 8
)

type registers [numRegisters]byte

// pack appends registers of 6 bits each, lowest bit first.
func pack(b, regs []byte) []byte {
	for four := range slices.Chunk(regs, 4) {
		b = append(b, four[0]|four[1]<<6, four[1]>>2|four[2]<<4, four[2]>>4|four[3]<<2)
	}
	return b
}

func packedAt(packed string, i int) byte {
	three := packed[i/4*3:]
	return byte((uint32(three[0])|uint32(three[1])<<8|uint32(three[2])<<16)>>(i%4*6)) & 63
}

// mergeBlock raises regs to a stored block's values.
func mergeBlock(regs []byte, block string) {
	if len(block) == packedBlock {
		for i := range blockLen {
			regs[i] = max(regs[i], packedAt(block, i))
		}
		return
	}
	for ; block != ""; block = block[2:] {
		regs[block[0]] = max(regs[block[0]], block[1])
	}
}

// storeBlock reports whether the block has changed.
func storeBlock(e *tree.Editor, number int, regs []byte) bool {
	block := make([]byte, 0, 2*blockLen)
	for i, v := range regs {
		if v > 0 {
			block = append(block, byte(i), v)
		}
	}
	if len(block) >= packedBlock {
		block = pack(block[:0], regs)
	}
	key := string([]byte{byte(number)})
	if old, _ := e.View().Get(key); old == view(block) {
		return false
	}
	e.Put(key, view(block))
	return true
}

func (regs *registers) merge(r tree.Root) *registers {
	for it := range r.Ascend(1, r.Len()) {
		mergeBlock(regs[int(it.Key[0])*blockLen:], it.Value)
	}
	return regs
}

func registersOf(r tree.Root) *registers { return new(registers).merge(r) }

// store writes regs over a sketch whose own are no higher.
func (regs *registers) store(e *tree.Editor) {
	if e.View().Len() == 0 {
		e.Put("", "")
	}
	for number := range numRegisters / blockLen {
		storeBlock(e, number, regs[number*blockLen:][:blockLen])
	}
}

// murmur is Austin Appleby's MurmurHash64A, with Redis's seed.
func murmur(s string) uint64 {
	const seed, multiplier, shift = 0xadc83b19, 0xc6a4a7935bd1e995, 47
	h := seed ^ uint64(len(s))*multiplier
	for ; len(s) >= 8; s = s[8:] {
		k := binary.LittleEndian.Uint64(bytesOf(s)) * multiplier
		h = (h ^ (k^k>>shift)*multiplier) * multiplier
	}
	if s != "" {
		var tail [8]byte
		copy(tail[:], s)
		h = (h ^ binary.LittleEndian.Uint64(tail[:])) * multiplier
	}
	h = (h ^ h>>shift) * multiplier
	return h ^ h>>shift
}

func sketchAdd(c *call) {
	e := c.edit(0, kind.HyperLogLog)
	changed := e.View().Len() == 0 && e.Put("", "")
	// A few elements touch a block each. Many are cheaper to gather first.
	var all *registers
	for n := 0; c.args.More(); n++ {
		h := murmur(c.args.Text())
		index, v := int(h%numRegisters), byte(bits.TrailingZeros64(h>>indexBits|1<<(maxRegister-1))+1)
		if n == 128 {
			all = registersOf(e.View())
		}
		if all != nil {
			changed = changed || v > all[index]
			all[index] = max(all[index], v)
			continue
		}
		block, _ := e.View().Get(string([]byte{byte(index / blockLen)}))
		if len(block) < packedBlock || packedAt(block, index%blockLen) < v {
			var regs [blockLen]byte
			regs[index%blockLen] = v
			mergeBlock(regs[:], block)
			changed = storeBlock(&e.Editor, index/blockLen, regs[:]) || changed
		}
	}
	if all != nil {
		all.store(&e.Editor)
	}
	c.out.bool(changed)
}

// estimate is the improved estimator of Otmar Ertl's "New cardinality estimation
// algorithms for HyperLogLog sketches", which Redis also uses.
func (regs *registers) estimate() int64 {
	const m = numRegisters
	var histogram [64]int
	for _, v := range regs {
		histogram[v&63]++
	}
	z := m * tau(1-float64(histogram[maxRegister])/m)
	for v := maxRegister - 1; v > 0; v-- {
		z = (z + float64(histogram[v])) / 2
	}
	z += m * sigma(float64(histogram[0])/m)
	return int64(min(math.Round(m*m/(2*math.Ln2)/z), 1<<62))
}

// sigma is x + Σ x^(2^k)·2^(k-1), for k from 1.
func sigma(x float64) float64 {
	if x == 1 {
		return math.Inf(1)
	}
	sum := x
	for weight, before := 1.0, -1.0; sum != before; weight *= 2 {
		x *= x
		before, sum = sum, sum+x*weight
	}
	return sum
}

// tau is (1 - x - Σ (1 - x^(2^-k))²·2^-k) / 3, for k from 1.
func tau(x float64) float64 {
	if x == 0 || x == 1 {
		return 0
	}
	sum := 1 - x
	for weight, before := 0.5, -1.0; sum != before; weight /= 2 {
		x = math.Sqrt(x)
		before, sum = sum, sum-(1-x)*(1-x)*weight
	}
	return sum / 3
}

func (c *call) unionOfSketches() *registers {
	regs := new(registers)
	for i := range c.keys {
		regs.merge(c.read(i, kind.HyperLogLog))
	}
	return regs
}

func sketchCount(c *call) { c.out.int64(c.unionOfSketches().estimate()) }

func sketchMerge(c *call) {
	regs := c.unionOfSketches()
	for c.args.More() {
		for i, v := range unmarshalRegisters(c.args.Text()) {
			regs[i] = max(regs[i], v)
		}
	}
	regs.store(&c.edit(0, kind.HyperLogLog).Editor)
	c.out.nil()
}

func sketchBytes(c *call) {
	if r := c.read(0, kind.HyperLogLog); r.Len() > 0 {
		c.out.text(registersOf(r).marshal())
	} else {
		c.out.nil()
	}
}

// Redis's form is a header, and then either packed registers or runs:
//
//	00nnnnnn           n+1 zeroes
//	01nnnnnn nnnnnnnn  n+1 zeroes
//	1vvvvvnn           n+1 registers of the value v+1
//
// The header is "HYLL", a byte that is 1 for runs, three spare, and a cached count of
// eight, whose last bit marks it as out of date.
const (
	denseHeader    = "HYLL\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"
	sparseHeader   = "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"
	headerLen      = len(denseHeader)
	maxSparse      = 3000
	maxSketchBytes = 16 + 2*numRegisters
)

func (regs *registers) marshal() string {
	b := []byte(sparseHeader)
	for i := 0; i < numRegisters; {
		v, n := regs[i], 1
		for i+n < numRegisters && regs[i+n] == v && (v == 0 || n < 4) {
			n++
		}
		switch i += n; {
		case v > 0:
			b = append(b, 0x80|(v-1)<<2|byte(n-1))
		case n > 64:
			b = append(b, 0x40|byte((n-1)>>8), byte(n-1))
		default:
			b = append(b, byte(n-1))
		}
		if v > 32 || len(b) > maxSparse {
			return view(pack([]byte(denseHeader), regs[:]))
		}
	}
	return view(b)
}

func unmarshalRegisters(s string) *registers {
	require(len(s) >= headerLen && s[:4] == denseHeader[:4] && s[4] <= 1, ErrNotHyperLogLog)
	regs, dense, s := new(registers), s[4] == 0, s[headerLen:]
	if dense {
		require(len(s) == numRegisters*6/8, ErrNotHyperLogLog)
		for i := range regs {
			regs[i] = packedAt(s, i)
		}
		return regs
	}
	filled := 0
	for ; s != ""; s = s[1:] {
		v, n := byte(0), int(s[0]&63)+1
		if s[0] >= 0x80 {
			v, n = s[0]>>2&31+1, int(s[0]&3)+1
		} else if s[0] >= 0x40 {
			require(len(s) > 1, ErrBadHyperLogLog)
			n, s = (n-1)<<8+int(s[1])+1, s[1:]
		}
		require(filled+n <= numRegisters, ErrBadHyperLogLog)
		for range n {
			regs[filled] = v
			filled++
		}
	}
	require(filled == numRegisters, ErrBadHyperLogLog)
	return regs
}
