// Package resp reads and writes Redis's protocol, in its versions 2 and 3.
package resp

import (
	"math"
	"strconv"
	"strings"
)

// Writer builds replies in memory. Each method appends one value, or the head of an
// aggregate whose elements must follow, as its client's version spells it.
type Writer struct {
	B     []byte
	RESP3 bool
	// Grow, if it is set, is called before a string takes B past its capacity, with the
	// length that is needed. It may replace B, or panic.
	Grow func(w *Writer, need int)
}

func (w *Writer) room(bytes int) {
	if need := len(w.B) + bytes; need > cap(w.B) && w.Grow != nil {
		w.Grow(w, need)
	}
}

func (w *Writer) head(mark byte, n int64) {
	if n >= 0 && n < 10 {
		w.B = append(w.B, mark, '0'+byte(n), '\r', '\n')
		return
	}
	w.B = append(strconv.AppendInt(append(w.B, mark), n, 10), '\r', '\n')
}

// line keeps text, which may be a user's, from ending its line.
func (w *Writer) line(mark byte, text string) {
	if strings.ContainsAny(text, "\r\n") {
		text = strings.NewReplacer("\r", " ", "\n", " ").Replace(text)
	}
	w.B = append(append(append(w.B, mark), text...), '\r', '\n')
}

// Raw appends what is already encoded.
func (w *Writer) Raw(encoded string) {
	w.room(len(encoded))
	w.B = append(w.B, encoded...)
}

// OK appends the usual status.
func (w *Writer) OK() { w.Raw("+OK\r\n") }

// Status appends a simple string.
func (w *Writer) Status(text string) { w.line('+', text) }

// Error appends an error. Its text starts with its code, such as ERR.
func (w *Writer) Error(text string) { w.line('-', text) }

// Int64 appends a number.
func (w *Writer) Int64(n int64) { w.head(':', n) }

// Int appends a number.
func (w *Writer) Int(n int) { w.head(':', int64(n)) }

// Bit appends 1 or 0, in either version.
func (w *Writer) Bit(set bool) {
	if set {
		w.Int(1)
	} else {
		w.Int(0)
	}
}

// Bulk appends a string.
func (w *Writer) Bulk(s string) {
	w.room(len(s) + 16)
	w.head('$', int64(len(s)))
	w.B = append(append(w.B, s...), '\r', '\n')
}

// Bulks appends an array of strings.
func (w *Writer) Bulks(list ...string) {
	w.Array(len(list))
	for _, s := range list {
		w.Bulk(s)
	}
}

// Verbatim appends text that is meant for people.
func (w *Writer) Verbatim(text string) {
	if !w.RESP3 {
		w.Bulk(text)
		return
	}
	w.head('=', int64(len(text)+4))
	w.B = append(append(append(w.B, "txt:"...), text...), '\r', '\n')
}

// Double appends a score, or the like.
func (w *Writer) Double(f float64) {
	if w.RESP3 {
		w.line(',', FormatDouble(f))
	} else {
		w.Bulk(FormatDouble(f))
	}
}

// FormatDouble spells a number as Redis 7.0 does.
func FormatDouble(f float64) string {
	switch {
	case math.IsInf(f, 1):
		return "inf"
	case math.IsInf(f, -1):
		return "-inf"
	case math.IsNaN(f):
		return "nan"
	}
	return strconv.FormatFloat(f, 'g', 17, 64)
}

func (w *Writer) either(resp2, resp3 string) {
	if w.RESP3 {
		w.Raw(resp3)
	} else {
		w.Raw(resp2)
	}
}

// Null appends a missing string.
func (w *Writer) Null() { w.either("$-1\r\n", "_\r\n") }

// NullArray appends a missing array.
func (w *Writer) NullArray() { w.either("*-1\r\n", "_\r\n") }

// Array starts an array of n elements.
func (w *Writer) Array(n int) { w.head('*', int64(n)) }

func (w *Writer) aggregate(mark byte, n, elements int) {
	if w.RESP3 {
		w.head(mark, int64(n))
	} else {
		w.Array(elements)
	}
}

// Map starts a map of n pairs.
func (w *Writer) Map(n int) { w.aggregate('%', n, 2*n) }

// Set starts a set of n elements.
func (w *Writer) Set(n int) { w.aggregate('~', n, n) }

// Push starts a message of n elements, which answers no request.
func (w *Writer) Push(n int) { w.aggregate('>', n, n) }
