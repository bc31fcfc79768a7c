package resp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Type is a kind of reply, named by its first byte.
type Type byte

// Those from Null on belong to version 3, except that a missing string or array of
// version 2 is a Null too.
const (
	Status    Type = '+'
	Error     Type = '-'
	Integer   Type = ':'
	Bulk      Type = '$'
	Array     Type = '*'
	Null      Type = '_'
	Double    Type = ','
	Boolean   Type = '#'
	BigNumber Type = '('
	Verbatim  Type = '='
	Map       Type = '%'
	Set       Type = '~'
	Push      Type = '>'

	blobError  Type = '!'
	attributes Type = '|'
)

const (
	maxDepth     = 1024
	maxReplyLine = 1 << 20
)

// Value is a reply.
type Value struct {
	Type  Type
	Text  string  // of a string, an error or a BigNumber; a Verbatim's starts with its format, as in "txt:"
	Int   int64   // of an Integer; 1 or 0 for a Boolean
	Float float64 // of a Double
	Elems []Value // a Map's keys and values alternate
}

// ReplyError is an error that a server has sent, code first.
type ReplyError string

func (e ReplyError) Error() string { return string(e) }

// ErrMalformed is the cause of the error for bytes that are no reply.
var ErrMalformed = errors.New("not a reply in Redis's protocol")

// Err returns a [ReplyError] if v is an error, and otherwise nil.
func (v Value) Err() error {
	if v.Type == Error {
		return ReplyError(v.Text)
	}
	return nil
}

// String returns a scalar as text, and an aggregate in brackets.
func (v Value) String() string {
	switch v.Type {
	case Integer, Boolean:
		return strconv.FormatInt(v.Int, 10)
	case Double:
		return FormatDouble(v.Float)
	case Null:
		return "(nil)"
	case Verbatim:
		return v.Text[min(4, len(v.Text)):]
	case Array, Map, Set, Push:
		return "[" + strings.Join(v.Strings(), " ") + "]"
	}
	return v.Text
}

// Strings returns the text of each element.
func (v Value) Strings() []string {
	texts := make([]string, len(v.Elems))
	for i, e := range v.Elems {
		texts[i] = e.String()
	}
	return texts
}

// Parse returns the first reply in b, with which it shares no memory, and what follows it.
func Parse(b []byte) (v Value, rest []byte, err error) {
	in := memory(b)
	v, err = readValue(&in, 0)
	return v, in, err
}

// Read reads one reply. It takes memory only for what arrives, whatever lengths are claimed.
func Read(r *bufio.Reader) (Value, error) { return readValue(stream{r}, 0) }

type input interface {
	line() ([]byte, error)        // with its end, and valid until the next call
	text(n int64) (string, error) // and the end of line after it
}

func readValue(in input, depth int) (Value, error) {
	line, err := in.line()
	if err != nil {
		return Value{}, err
	}
	line, ok := bytes.CutSuffix(line, []byte("\r\n"))
	if !ok || len(line) == 0 || depth > maxDepth {
		return Value{}, malformed(line)
	}
	v, body := Value{Type: Type(line[0])}, line[1:]
	switch v.Type {
	case Status, Error, BigNumber:
		v.Text = string(body)
	case Null:
	case Boolean:
		if string(body) == "t" {
			v.Int = 1
		}
	case Integer:
		v.Int, err = strconv.ParseInt(string(body), 10, 64)
	case Double:
		v.Float, err = strconv.ParseFloat(strings.Replace(string(body), "-nan", "nan", 1), 64)
	case Bulk, Verbatim, blobError, Array, Map, Set, Push, attributes:
		if n, ok := parseLength(body); ok && n >= -1 {
			return readCounted(in, v.Type, n, depth)
		}
		err = ErrMalformed
	default:
		err = ErrMalformed
	}
	if err != nil {
		return Value{}, malformed(line)
	}
	return v, nil
}

func readCounted(in input, t Type, n int64, depth int) (v Value, err error) {
	if n < 0 {
		return Value{Type: Null}, nil
	}
	switch v.Type = t; t {
	case blobError:
		v.Type = Error
		fallthrough
	case Bulk, Verbatim:
		v.Text, err = in.text(n)
		return v, err
	case Map, attributes:
		n *= 2
	}
	v.Elems = make([]Value, 0, min(n, 64))
	for range n {
		e, err := readValue(in, depth+1)
		if err != nil {
			return Value{}, err
		}
		v.Elems = append(v.Elems, e)
	}
	if t == attributes {
		return readValue(in, depth+1)
	}
	return v, nil
}

func malformed(line []byte) error { return fmt.Errorf("%w: %.40q", ErrMalformed, line) }

// parseLength is as strict as Redis, and refuses what has over 18 digits.
func parseLength(b []byte) (n int64, ok bool) {
	sign := int64(1)
	if len(b) > 1 && b[0] == '-' && b[1] != '0' {
		sign, b = -1, b[1:]
	}
	if len(b) == 0 || len(b) > 18 || len(b) > 1 && b[0] == '0' {
		return 0, false
	}
	for _, c := range b {
		if c -= '0'; c > 9 {
			return 0, false
		}
		n = n*10 + int64(c)
	}
	return sign * n, true
}

type memory []byte

func (m *memory) line() ([]byte, error) {
	end := bytes.IndexByte(*m, '\n') + 1
	if end == 0 {
		return nil, io.ErrUnexpectedEOF
	}
	line := (*m)[:end]
	*m = (*m)[end:]
	return line, nil
}

func (m *memory) text(n int64) (string, error) {
	if n+2 > int64(len(*m)) {
		return "", io.ErrUnexpectedEOF
	}
	text := string((*m)[:n])
	*m = (*m)[n+2:]
	return text, nil
}

type stream struct{ *bufio.Reader }

func (s stream) line() ([]byte, error) {
	var long []byte
	for {
		part, err := s.ReadSlice('\n')
		full := errors.Is(err, bufio.ErrBufferFull)
		if !full && long == nil {
			return part, err
		}
		if long = append(long, part...); !full {
			return long, err
		} else if len(long) > maxReplyLine {
			return nil, malformed(long)
		}
	}
}

func (s stream) text(n int64) (string, error) {
	var text strings.Builder
	for left := n; left > 0; left = n - int64(text.Len()) {
		part, err := s.Peek(int(min(left, int64(s.Size()))))
		if err != nil {
			return "", err
		}
		text.Grow(len(part))
		text.Write(part)
		_, _ = s.Discard(len(part)) // they are in the buffer
	}
	_, err := s.Discard(2)
	return text.String(), err
}
