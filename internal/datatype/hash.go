package datatype

import (
	"math"
	"math/big"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A hash has an item for each field: field → value.

func hashSet(c *call) {
	h, onlyNew, added := c.edit(0, kind.Hash), c.args.Bool(), 0
	for c.args.More() {
		field, value := c.element(), c.element()
		if (!onlyNew || !has(h.View(), field)) && h.Put(field, value) {
			added++
		}
	}
	c.out.int(added)
}

func has(r tree.Root, key string) bool {
	_, found := r.Get(key)
	return found
}

func hashGet(c *call) {
	h := c.read(0, kind.Hash)
	c.out.array(func() {
		for c.args.More() {
			if value, found := h.Get(c.args.Text()); found {
				c.out.text(value)
			} else {
				c.out.nil()
			}
		}
	})
}

func (w *writer) field(it tree.Item, withField, withValue bool) {
	if withField {
		w.text(it.Key)
	}
	if withValue {
		w.text(it.Value)
	}
}

func hashAll(c *call) {
	h, withFields, withValues := c.read(0, kind.Hash), c.args.Bool(), c.args.Bool()
	c.out.array(func() {
		for it := range h.Ascend(0, h.Len()) {
			c.out.field(it, withFields, withValues)
		}
	})
}

func removeKeys(c *call, k kind.Kind) {
	e, removed := c.edit(0, k), 0
	for c.args.More() {
		if e.Delete(c.args.Text()) {
			removed++
		}
	}
	c.out.int(removed)
}

func hashValueLen(c *call) {
	if value, found := c.read(0, kind.Hash).Get(c.args.Text()); found {
		c.out.int(len(value))
	} else {
		c.out.nil()
	}
}

func hashSample(c *call) {
	h, withValues := c.read(0, kind.Hash), c.args.Bool()
	c.out.array(func() { c.sample(h.Len(), func(i int) { c.out.field(h.At(i), true, withValues) }) })
}

func hashScan(c *call) {
	h := c.read(0, kind.Hash)
	c.scan(h, "", h.Len(), func(it tree.Item) { c.out.field(it, true, true) })
}

// counter takes a field, and returns its text: "0" if it is missing.
func (c *call) counter() (h *edit, field, text string) {
	h, field = c.edit(0, kind.Hash), c.element()
	if text, found := h.View().Get(field); found {
		return h, field, text
	}
	return h, field, "0"
}

func hashIncr(c *call) {
	h, field, text := c.counter()
	var buf [20]byte
	require(len(text) <= len(buf), ErrNotInteger)
	old, err := strconv.ParseInt(text, 10, 64)
	require(err == nil && string(strconv.AppendInt(buf[:0], old, 10)) == text, ErrNotInteger)
	delta := c.args.Int64()
	sum := old + delta
	require(sum > old == (delta > 0), ErrOverflow)
	h.Put(field, view(strconv.AppendInt(buf[:0], sum, 10)))
	c.out.int64(sum)
}

// maxDecimal is the length of the longest text that is read as a number.
const maxDecimal = 5 << 10

func hashIncrFloat(c *call) {
	h, field, text := c.counter()
	require(len(text) <= maxDecimal, ErrNotFloat)
	sum, err := strconv.ParseFloat(text, 64)
	require(err == nil, ErrNotFloat)
	sum += c.args.Float()
	require(!math.IsNaN(sum), ErrNaN)
	require(!math.IsInf(sum, 0), ErrOverflow)
	h.Put(field, strconv.FormatFloat(sum, 'g', -1, 64))
	c.out.float(sum)
}

// Redis adds in x86's long double, which has these limits, and prints 17 decimals.
const (
	decimalBits   = 64
	decimalMaxExp = 16384
	decimalMinExp = -16445
)

// ParseDecimal reads a number as Redis does with strtold. It may be infinite.
func ParseDecimal(text string) (*big.Float, bool) {
	if len(text) >= maxDecimal || strings.Contains(text, "_") {
		return nil, false
	}
	base := 10
	switch digits := strings.TrimLeft(text, "+-"); {
	case strings.EqualFold(digits, "inf"), strings.EqualFold(digits, "infinity"):
		text = text[:len(text)-len(digits)] + "inf"
	case strings.HasPrefix(digits, "0x"), strings.HasPrefix(digits, "0X"):
		base = 0
	case strings.ContainsAny(digits, "pP"):
		return nil, false
	}
	f, _, err := big.ParseFloat(text, base, decimalBits, big.ToNearestEven)
	return f, err == nil && f.MantExp(nil) <= decimalMaxExp && f.MantExp(nil) >= decimalMinExp &&
		(!f.IsInf() || strings.HasSuffix(text, "inf"))
}

func parseDecimal(text string) *big.Float {
	f, ok := ParseDecimal(text)
	require(ok, ErrNotFloat)
	require(!f.IsInf(), ErrNaN)
	return f
}

func hashIncrDecimal(c *call) {
	h, field, text := c.counter()
	sum := parseDecimal(text)
	sum.Add(sum, parseDecimal(c.args.Text()))
	require(sum.MantExp(nil) <= decimalMaxExp, ErrNaN)
	if text = strings.TrimSuffix(strings.TrimRight(sum.Text('f', 17), "0"), "."); text == "-0" {
		text = "0"
	}
	h.Put(field, text)
	c.out.text(text)
}
