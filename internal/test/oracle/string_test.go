package oracle_test

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// onStrings starts a request for which a plain value is as good as a bitmap.
func onStrings(op dt.Op) dt.Builder { return dt.New(op).With(kind.FlagStrings) }

func (p *pair) offset() int64 { return p.Int64N(pick[int64](p, 20, 4000, int64(p.universe)*100)) }

func (p *pair) bytes() string {
	return strings.Join(some(p, 4, func() string {
		return strings.Repeat(pick(p, "\x00", "\xff", "\xff", "\x5a\x01"), p.IntN(pick(p, 3, p.universe)))
	}), "")
}

func (p *pair) checkFields(key string) {
	writes := p.IntN(4) > 0
	b, args := onStrings(either(writes, dt.BitmapFields, dt.BitmapGetFields)), []any{}
	for range 1 + p.IntN(4) {
		f := dt.Field{Signed: p.coin(), Width: pick(p, 1, 8, 63, 1+p.IntN(63)), Offset: p.offset(), Overflow: dt.Overflow(p.IntN(3))}
		if f.Signed && p.IntN(5) == 0 {
			f.Width = 64
		}
		if writes {
			// Redis's own arithmetic overflows with the very largest values.
			f.Action, f.Value = dt.FieldAction(p.IntN(3)), int64(p.Uint64())>>pick(p, 2, 2, 2+p.IntN(62), 60)
			args = words(args, "OVERFLOW", []string{"WRAP", "SAT", "FAIL"}[f.Overflow])
		}
		b = b.Field(f)
		args = words(args, []string{"GET", "SET", "INCRBY"}[f.Action], fmt.Sprint(either(f.Signed, "i", "u"), f.Width), f.Offset, when(f.Action != dt.FieldGet, f.Value))
	}
	p.check(key, b, words(either(writes, "BITFIELD", "BITFIELD_RO"), key, args))
}

func TestBitmaps(t *testing.T) {
	compare(t, 3000, func(p *pair) {
		key, offset, bit, start, stop, inBits := p.key(), p.offset(), p.IntN(2), p.index(), p.index(), p.coin()
		unit := either(inBits, "BIT", "BYTE")
		switch p.IntN(16) {
		case 0, 1:
			offset = either[int64](p.IntN(50) == 0, pick[int64](p, -1, math.MaxUint32+1), offset)
			p.check(key, onStrings(dt.BitmapSet).Int64(offset).Int(bit), words("SETBIT", key, offset, bit))
		case 2:
			p.check(key, onStrings(dt.BitmapGet).Int64(offset), words("GETBIT", key, offset))
			p.check(key, onStrings(dt.BitmapLen), words("STRLEN", key))
		case 3, 4:
			p.check(key, onStrings(dt.BitmapCount).Int(start).Int(stop).Bool(inBits), words("BITCOUNT", key, start, stop, unit))
		case 5, 6:
			p.check(key, onStrings(dt.BitmapFind).Int(bit).Int(start).Int(stop).Bool(inBits), words("BITPOS", key, bit, start, stop, unit))
		case 7:
			p.check(key, onStrings(dt.BitmapFind).Int(bit).Int(start).Nil().Bool(false), words("BITPOS", key, bit, start))
		case 8:
			op := dt.BitOp(p.IntN(4))
			keys := some(p, either(op == dt.Not, 1, 3), p.key)
			p.check(append([]string{key}, keys...), onStrings(dt.BitmapStore).Int(int(op)), words("BITOP", []string{"AND", "OR", "XOR", "NOT"}[op], key, keys))
		case 9, 10, 11:
			p.checkFields(key)
		case 12:
			data := p.bytes()
			p.check(key, onStrings(dt.BitmapWrite).Int64(offset/8).Text(data), words("SETRANGE", key, offset/8, data))
		case 13:
			if data := p.bytes(); p.coin() {
				p.setPlain(key, data)
			} else {
				p.check(key, onStrings(dt.BitmapWrite).Nil().Text(data), words("SET", key, data), func(ours, _ any) (any, any) { return ours, int64(len(data)) })
			}
		case 14:
			p.check(key, onStrings(dt.BitmapBytes).Int(start).Int(stop), words("GETRANGE", key, start, stop), func(ours, theirs any) (any, any) {
				return either[any](ours == nil, "", ours), theirs
			})
		case 15:
			p.check(key, onStrings(dt.BitmapBytes).Int(0).Int(-1), words("GET", key))
		}
	})
}

func TestHyperLogLogs(t *testing.T) {
	compare(t, 400, func(p *pair) {
		key, keys := p.key(), p.keys()
		switch p.IntN(8) {
		case 0, 1, 2:
			elements := some(p, pick(p, 2, p.universe), func() string { return p.element() + strconv.Itoa(p.IntN(p.universe)) })[1:]
			p.check(key, onStrings(dt.SketchAdd).Text(elements...), words("PFADD", key, elements))
		case 3, 4:
			p.check(keys, onStrings(dt.SketchCount), words("PFCOUNT", keys))
		case 5:
			p.check(append([]string{key}, keys...), onStrings(dt.SketchMerge), words("PFMERGE", key, keys), ok)
		case 6: // Redis takes our bytes
			if ours, found := p.run(key, onStrings(dt.SketchBytes)).(string); found {
				p.redis.do(p.t, "SET", "given", ours)
				p.redis.do(p.t, "COPY", key, "kept", "REPLACE") // PFDEBUG makes its key dense
				require.True(p.t, p.same(p.redis.do(p.t, "PFDEBUG", "GETREG", "kept"), p.redis.do(p.t, "PFDEBUG", "GETREG", "given")))
			}
		case 7: // and we take its bytes, as an argument or as a value
			if theirs, found := p.redis.do(p.t, "GET", key).(string); found && key != "plain" {
				p.delete("taken")
				p.check("taken", dt.New(dt.SketchMerge).Text(theirs), words("PFMERGE", "taken", key), ok)
				require.Equal(p.t, p.run(key, onStrings(dt.SketchBytes)), p.run("taken", dt.New(dt.SketchBytes)))
				p.setPlain(key, theirs)
			}
		}
	})
}
