package datatype

import "github.com/shoalcache/shoal/internal/kind"

// Field is one step of Redis's BITFIELD: an integer at any bit of a bitmap.
type Field struct {
	Action   FieldAction
	Signed   bool
	Width    int // 1 to 64, or to 63 if not signed
	Offset   int64
	Value    int64
	Overflow Overflow
}

// FieldAction is what to do with a field. The numbers travel.
type FieldAction int

// FieldSet gives the old value, and FieldIncr the new one.
const (
	FieldGet  FieldAction = 0
	FieldSet  FieldAction = 1
	FieldIncr FieldAction = 2
)

// Overflow is what to do with a value that its field cannot hold. The numbers travel.
type Overflow int

// Fail leaves the field as it is, and gives nil.
const (
	Wrap     Overflow = 0
	Saturate Overflow = 1
	Fail     Overflow = 2
)

// Field appends a step.
func (b Builder) Field(f Field) Builder {
	return b.Int(int(f.Action)).Bool(f.Signed).Int(f.Width).Int64(f.Offset).Int64(f.Value).Int(int(f.Overflow))
}

func (c *call) bitField() Field {
	f := Field{FieldAction(c.choice(3)), c.args.Bool(), c.choice(65), c.bitOffset(), c.args.Int64(), Overflow(c.choice(3))}
	require(f.Width > 0 && (f.Signed || f.Width < 64), ErrMalformed)
	return f
}

// wrap returns the number that v's low bits stand for.
func (f Field) wrap(v uint64) int64 {
	spare := 64 - f.Width
	if f.Signed {
		return int64(v<<spare) >> spare
	}
	return int64(v << spare >> spare)
}

func (f Field) get(b bitmap) int64 { return f.wrap(b.field(f.Offset, f.Width)) }

// next returns the value that follows old.
func (f Field) next(old int64) (v int64, ok bool) {
	if f.Action == FieldSet {
		old = 0
	}
	sum := old + f.Value
	if v = f.wrap(uint64(sum)); f.Overflow == Wrap || v == sum && sum > old == (f.Value > 0) {
		return v, true
	}
	lowest := int64(0)
	if f.Signed {
		lowest = -1 << (f.Width - 1)
	}
	// Redis takes a negative number that is set in an unsigned field for a huge one.
	if f.Value > 0 || f.Action == FieldSet && !f.Signed {
		return f.wrap(uint64(lowest - 1)), f.Overflow == Saturate
	}
	return lowest, f.Overflow == Saturate
}

func bitmapGetFields(c *call) {
	b := c.bitmap(0)
	c.out.array(func() {
		for c.args.More() {
			f := c.bitField()
			require(f.Action == FieldGet, ErrMalformed)
			c.out.int64(f.get(b))
		}
	})
}

func bitmapFields(c *call) {
	e := c.edit(0, kind.Bitmap)
	c.out.array(func() {
		for c.args.More() {
			f := c.bitField()
			result := f.get(bitmap{Root: e.View()})
			if f.Action != FieldGet {
				extend(&e.Editor, (f.Offset+int64(f.Width)+7)/8)
				v, ok := f.next(result)
				if !ok {
					c.out.nil()
					continue
				}
				writeField(&e.Editor, f.Offset, f.Width, uint64(v))
				c.checkSize()
				if f.Action == FieldIncr {
					result = v
				}
			}
			c.out.int64(result)
		}
	})
}
