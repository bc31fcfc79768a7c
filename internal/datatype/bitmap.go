package datatype

import (
	"bytes"
	"encoding/binary"
	"iter"
	"math"
	"math/bits"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A bitmap is a string of bytes, as in Redis: bit 0 is the first byte's highest.
//
//	nothing → its length in bytes, a uvarint
//	a chunk's number, 4 bytes, big-endian → its bytes, less any zeroes at the end
//
// A chunk of only zeroes has no item, so a sparse bitmap is small.
const (
	chunkBytes = 240 // two fill a leaf
	maxBits    = 1 << 32
)

// bitmap is a tree, or a plain value that is read where it lies.
type bitmap struct {
	tree.Root
	plain string
}

func (c *call) bitmap(i int) bitmap {
	if key := &c.keys[i]; key.Value != "" && c.flags&kind.FlagStrings != 0 {
		return bitmap{plain: key.Value}
	}
	return bitmap{Root: c.read(i, kind.Bitmap)}
}

func (b bitmap) missing() bool { return b.Len() == 0 && b.plain == "" }

func (b bitmap) len() int64 {
	if b.plain != "" {
		return int64(len(b.plain))
	}
	value, _ := b.Get("")
	n, _ := binary.Uvarint(bytesOf(value))
	return int64(n)
}

func chunkKey(offset int64) string {
	return view(binary.BigEndian.AppendUint32(make([]byte, 0, 4), uint32(offset/chunkBytes)))
}

// runs yields the stored bytes from up to to, in runs with their offsets.
func (b bitmap) runs(from, to int64) iter.Seq2[int64, string] {
	return func(yield func(int64, string) bool) {
		if end := min(to, int64(len(b.plain))); from < end {
			yield(from, b.plain[from:end])
			return
		}
		first, _ := b.Rank(chunkKey(from))
		for it := range b.Ascend(first, b.Len()) {
			at := int64(binary.BigEndian.Uint32(bytesOf(it.Key))) * chunkBytes
			start, end := max(from, at), min(to, at+int64(len(it.Value)))
			if at >= to || start < end && !yield(start, it.Value[start-at:end-at]) {
				return
			}
		}
	}
}

// readAt fills p, which holds zeroes, with the bytes from offset on.
func (b bitmap) readAt(p []byte, offset int64) {
	for at, run := range b.runs(offset, offset+int64(len(p))) {
		copy(p[at-offset:], run)
	}
}

func (b bitmap) bytes(from, to int64) string {
	require(to-from <= kind.MaxReply, ErrReplyTooLarge)
	p := make([]byte, to-from)
	b.readAt(p, from)
	return view(p)
}

// extend makes a bitmap exist, with at least the given length.
func extend(e *tree.Editor, length int64) {
	if e.View().Len() == 0 || length > (bitmap{Root: e.View()}).len() {
		e.Put("", view(binary.AppendUvarint(nil, uint64(length))))
	}
}

func writeBytes(e *tree.Editor, offset int64, data string) {
	extend(e, offset+int64(len(data)))
	for data != "" {
		var chunk [chunkBytes]byte
		key := chunkKey(offset)
		old, _ := e.View().Get(key)
		copy(chunk[:], old)
		n := copy(chunk[offset%chunkBytes:], data)
		switch value := view(bytes.TrimRight(chunk[:], "\x00")); value {
		case old:
		case "":
			e.Delete(key)
		default:
			e.Put(key, value)
		}
		offset, data = offset+int64(n), data[n:]
	}
}

// field returns width bits from offset on, as a number.
func (b bitmap) field(offset int64, width int) (v uint64) {
	var p [9]byte
	b.readAt(p[:], offset/8)
	skip := offset % 8
	return (binary.BigEndian.Uint64(p[:])<<skip | uint64(p[8])>>(8-skip)) >> (64 - width)
}

func writeField(e *tree.Editor, offset int64, width int, v uint64) {
	var buf [9]byte
	skip := int(offset % 8)
	p := buf[:(skip+width+7)/8]
	bitmap{Root: e.View()}.readAt(p, offset/8)
	for i := range width {
		at, shift := (skip+i)/8, 7-(skip+i)%8
		p[at] = p[at]&^(1<<shift) | byte(v>>(width-1-i)&1)<<shift
	}
	writeBytes(e, offset/8, view(p))
}

func (c *call) bitOffset() int64 {
	offset := c.args.Int64()
	require(offset >= 0 && offset < maxBits, ErrBitOffset)
	return offset
}

func bitmapGet(c *call) { c.out.int(int(c.bitmap(0).field(c.bitOffset(), 1))) }

func bitmapSet(c *call) {
	offset, bit, b := c.bitOffset(), uint64(c.choice(2)), c.bitmap(0)
	old := b.field(offset, 1)
	if c.out.int(int(old)); old != bit || offset/8 >= b.len() {
		writeField(&c.edit(0, kind.Bitmap).Editor, offset, 1, bit)
	}
}

// clip is span for strings, where Redis takes a stop before the first for the first.
func clip(start, stop, n int64) (from, to int64) {
	if start < 0 {
		start = max(start+n, 0)
	}
	if stop < 0 {
		stop = max(stop+n, 0)
	}
	from = min(start, n)
	return from, max(min(stop, n-1)+1, from)
}

// window is some of a bitmap's bits.
type window struct {
	from, to int64
	open     bool // no stop was given
	inverted bool // both ends count from the back, and the stop comes first
}

func (c *call) window(b bitmap) (w window) {
	start, stop, unit := c.args.Int64(), int64(math.MaxInt64), int64(8)
	if w.open = c.args.Nil(); !w.open {
		stop = c.args.Int64()
	}
	if c.args.Bool() {
		unit = 1
	}
	from, to := clip(start, stop, b.len()*8/unit)
	w.from, w.to, w.inverted = from*unit, to*unit, start < 0 && stop < start
	return w
}

// mask returns the bits of the byte at offset that are in w.
func (w window) mask(offset int64) byte {
	return 0xff >> max(w.from-8*offset, 0) &^ (0xff >> min(w.to-8*offset, 8))
}

func bitmapCount(c *call) {
	b, count := c.bitmap(0), int64(0)
	if w := c.window(b); !w.inverted {
		for at, run := range b.runs(w.from/8, (w.to+7)/8) {
			for i := 0; i < len(run); {
				if i > 0 && i+8 < len(run) { // only a run's first and last byte can be cut
					count += int64(bits.OnesCount64(binary.LittleEndian.Uint64(bytesOf(run[i:]))))
					i += 8
				} else {
					count += int64(bits.OnesCount8(run[i] & w.mask(at+int64(i))))
					i++
				}
			}
		}
	}
	c.out.int64(count)
}

// find returns the offset of the first such bit in w, or w.to.
func (b bitmap) find(bit int, w window) int64 {
	flip, next := byte(bit-1), w.from // with next, the first bit that is not known to be set
	for at, run := range b.runs(w.from/8, (w.to+7)/8) {
		if bit == 0 && 8*at > next {
			break
		}
		for i := range len(run) {
			if found := run[i] ^ flip; found != 0 {
				if found &= w.mask(at + int64(i)); found != 0 {
					return 8*(at+int64(i)) + int64(bits.LeadingZeros8(found))
				}
			}
		}
		next = 8 * (at + int64(len(run)))
	}
	if bit == 0 {
		return min(next, w.to)
	}
	return w.to
}

// As in Redis, a bitmap goes on in zeroes, unless the search has a stop.
func bitmapFind(c *call) {
	b, bit := c.bitmap(0), c.choice(2)
	w := c.window(b)
	if at := b.find(bit, w); at < w.to || bit == 0 && (b.missing() || w.open && w.from < w.to) {
		c.out.int64(at)
	} else {
		c.out.int(-1)
	}
}

// BitOp is a way to make one bitmap of others. The numbers travel.
type BitOp int

// Not takes one bitmap.
const (
	And BitOp = 0
	Or  BitOp = 1
	Xor BitOp = 2
	Not BitOp = 3
)

func bitmapStore(c *call) {
	op, length := BitOp(c.choice(4)), int64(0)
	require(op != Not || len(c.keys) == 2, ErrMalformed)
	inputs := make([]bitmap, len(c.keys)-1)
	for i := range inputs {
		inputs[i] = c.bitmap(i + 1)
		length = max(length, inputs[i].len())
	}
	result := appender{c: c, e: c.overwrite(kind.Bitmap)}
	if length > 0 {
		extend(&result.e.Editor, length)
	}
	const blockBytes = 32 * chunkBytes
	other := make([]byte, min(blockBytes, length))
	for offset := int64(0); ; offset += blockBytes {
		if op != Not {
			offset = nextChunk(inputs, offset, length)
		}
		if offset >= length {
			break
		}
		block := make([]byte, min(blockBytes, length-offset))
		inputs[0].readAt(block, offset)
		if op == Not {
			op.apply(block, nil)
		}
		for _, in := range inputs[1:] {
			clear(other)
			in.readAt(other, offset)
			op.apply(block, other)
		}
		for at := 0; at < len(block); at += chunkBytes {
			if chunk := bytes.TrimRight(block[at:min(at+chunkBytes, len(block))], "\x00"); len(chunk) > 0 {
				result.add(chunkKey(offset+int64(at)), view(chunk))
			}
		}
	}
	result.flush()
	c.out.int64(length)
}

// nextChunk returns the offset of the first chunk that any input stores from offset on.
func nextChunk(inputs []bitmap, offset, end int64) int64 {
	for _, in := range inputs {
		for at := range in.runs(offset, end) {
			end = at
			break
		}
	}
	return end
}

func (op BitOp) apply(to, other []byte) {
	for i := range to {
		switch op {
		case And:
			to[i] &= other[i]
		case Or:
			to[i] |= other[i]
		case Xor:
			to[i] ^= other[i]
		case Not:
			to[i] = ^to[i]
		}
	}
}

func bitmapBytes(c *call) {
	b, start, stop := c.bitmap(0), c.args.Int64(), c.args.Int64()
	switch {
	case b.missing():
		c.out.nil()
	case start < 0 && stop < start:
		c.out.text("")
	default:
		c.out.text(b.bytes(clip(start, stop, b.len())))
	}
}

func bitmapWrite(c *call) {
	var e *edit
	if c.args.Nil() {
		c.bitmap(0) // only another bitmap is replaced
		e = c.overwrite(kind.Bitmap)
		writeBytes(&e.Editor, 0, c.args.Text())
	} else {
		e = c.edit(0, kind.Bitmap)
		if offset, data := c.args.Int64(), c.args.Text(); data != "" {
			require(offset >= 0 && offset <= maxBits/8-int64(len(data)), ErrBitOffset)
			writeBytes(&e.Editor, offset, data)
		}
	}
	c.out.int64(bitmap{Root: e.View()}.len())
}
