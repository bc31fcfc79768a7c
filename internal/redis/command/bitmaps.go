package command

import (
	"strings"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

func bitmapCommands() []*Spec {
	return family("bitmap",
		&Spec{Name: "setbit", Arity: 4, Flags: grows, Run: setbit},
		&Spec{Name: "getbit", Arity: 3, Flags: ReadOnly | Fast, Run: func(c *Call) { c.answer(c.stringOp(dt.BitmapGet).Int64(bitOffset(c.Args[2], 1))) }},
		&Spec{Name: "bitcount", Arity: -2, Flags: ReadOnly, Run: bitcount},
		&Spec{Name: "bitpos", Arity: -3, Flags: ReadOnly, Run: bitpos},
		&Spec{Name: "bitop", Arity: -4, Flags: grows, Keys: keysBetween(2, -1), Event: "set", Run: bitop},
		&Spec{Name: "bitfield", Arity: -2, Flags: grows, Event: "setbit", Run: bitfield},
		&Spec{Name: "bitfield_ro", Arity: -2, Flags: ReadOnly | Fast, Run: bitfield},
	)
}

// bitOffset returns an argument that counts in steps of so many bits.
func bitOffset(arg string, step int) int64 {
	const err Error = "ERR bit offset is not an integer or out of range"
	offset := intOr(arg, err) * int64(step)
	Require(offset >= 0 && offset < 1<<32, err)
	return offset
}

func setbit(c *Call) {
	offset := bitOffset(c.Args[2], 1)
	c.answer(c.stringOp(dt.BitmapSet).Int64(offset).Int(oneOf(c.Args[3], "ERR bit is not an integer or out of range", "0", "1")))
}

func countsBits(unit []string) bool {
	return len(unit) > 0 && oneOf(unit[0], ErrSyntax, "byte", "bit") == 1
}

func bitcount(c *Call) {
	start, stop, bits := int64(0), int64(-1), false
	if !c.parsedLate(func() {
		if window := c.Args[2:]; len(window) > 0 {
			Require(len(window) == 2 || len(window) == 3, ErrSyntax)
			start, stop = Int64(window[0]), Int64(window[1])
			bits = (start >= 0 || start <= stop) && countsBits(window[2:])
		}
	}, kind.Plain, kind.Bitmap, kind.HyperLogLog) {
		c.Int(0)
		return
	}
	c.answer(c.stringOp(dt.BitmapCount).Int64(start).Int64(stop).Bool(bits))
}

func bitpos(c *Call) {
	bit := Int64(c.Args[2])
	Require(bit == 0 || bit == 1, "ERR The bit argument must be 1 or 0.")
	b := c.stringOp(dt.BitmapFind).Int64(bit)
	if c.parsedLate(func() {
		switch window := c.Args[3:]; len(window) {
		case 0:
			b = b.Int(0).Nil().Bool(false)
		case 1:
			b = b.Int64(Int64(window[0])).Nil().Bool(false)
		default:
			Require(len(window) <= 3, ErrSyntax)
			start, bits := Int64(window[0]), countsBits(window[2:])
			b = b.Int64(start).Int64(Int64(window[1])).Bool(bits)
		}
	}, kind.Plain, kind.Bitmap, kind.HyperLogLog) {
		c.answer(b)
	} else {
		c.Int64(-bit)
	}
}

func bitop(c *Call) {
	op := oneOf(c.Args[1], ErrSyntax, "and", "or", "xor", "not")
	Require(dt.BitOp(op) != dt.Not || len(c.Args) == 4, "ERR BITOP NOT must be called with a single source key.")
	c.answerOver(c.Args[2:], c.stringOp(dt.BitmapStore).Int(op))
}

func bitfield(c *Call) {
	var fields []dt.Field
	var overflow dt.Overflow
	op := dt.BitmapGetFields
	for o := options(c.Args[2:]); len(o) > 0; {
		f := dt.Field{Overflow: overflow}
		switch {
		case o.has("overflow", 1):
			overflow = dt.Overflow(oneOf(o.next(), "ERR Invalid OVERFLOW type specified", "wrap", "sat", "fail"))
			continue
		case o.has("set", 3):
			f.Action = dt.FieldSet
		case o.has("incrby", 3):
			f.Action = dt.FieldIncr
		default:
			Require(o.has("get", 2), ErrSyntax)
		}
		f.Signed, f.Width = fieldType(o.next())
		if offset, inFields := strings.CutPrefix(o.next(), "#"); inFields {
			f.Offset = bitOffset(offset, f.Width)
		} else {
			f.Offset = bitOffset(offset, 1)
		}
		if f.Action != dt.FieldGet {
			op, f.Value = dt.BitmapFields, Int64(o.next())
		}
		fields = append(fields, f)
	}
	Require(op == dt.BitmapGetFields || c.Spec.Has(Write), "ERR BITFIELD_RO only supports the GET subcommand")
	b := c.stringOp(op)
	for _, f := range fields {
		b = b.Field(f)
	}
	c.answer(b)
}

func fieldType(arg string) (signed bool, width int) {
	const err Error = "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."
	signed = strings.HasPrefix(arg, "i")
	Require(signed || strings.HasPrefix(arg, "u"), err)
	n := atLeast(arg[1:], 1, err)
	Require(n < 64 || signed && n == 64, err)
	return signed, int(n)
}
