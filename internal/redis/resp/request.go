package resp

import (
	"bytes"
	"strconv"
	"strings"
	"unsafe"
)

const (
	// MaxLine is the length of the longest inline command.
	MaxLine = 64 << 10
	// ArgOverhead is the memory that an argument takes beside its bytes.
	ArgOverhead = 24

	guestArgs = 10
	guestBulk = 16 << 10
)

// ProtocolError is what is wrong with a request. Nothing after it can be read.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

// Limits bound one request.
type Limits struct {
	Args  int
	Bulk  int  // bytes of one argument
	Bytes int  // of the whole, as it is sent
	Guest bool // the client has yet to log in, and may send only enough for that
}

// Parser finds the requests in a stream of bytes. It holds no bytes itself, so its memory
// follows only the number of arguments that have arrived.
type Parser struct {
	Limits

	// Of a request that has arrived in part:
	left  int // arguments to come
	at    int // where the next starts
	need  int
	spans []span

	args []string
}

type span struct{ start, end int32 }

// Need returns how many bytes the request that is incomplete is known to have.
func (p *Parser) Need() int { return p.need }

// Held returns the bytes of memory that the parser keeps.
func (p *Parser) Held() int { return cap(p.spans)*8 + cap(p.args)*16 }

// Forget drops the last request's arguments, and the memory of a long one.
func (p *Parser) Forget() {
	const keep = 64
	if clear(p.args[:min(cap(p.args), keep)]); cap(p.args) > keep {
		p.args = nil
	}
	if p.left == 0 && cap(p.spans) > keep {
		p.spans = nil
	}
}

// Next returns the arguments of the request that b starts with, and its length. An empty
// request has none. They share b's memory, and the slice is reused by the next call.
//
// If the length is zero the request is incomplete, and the next call must get the same
// bytes and more, though they may have moved.
func (p *Parser) Next(b []byte) (args []string, n int, err error) {
	if p.left == 0 {
		if p.need = 0; len(b) == 0 {
			return nil, 0, nil
		} else if b[0] != '*' {
			return p.inline(b)
		}
		count, end, ok := header(b)
		switch {
		case end == 0 && len(b) > MaxLine:
			return nil, 0, ProtocolError("too big mbulk count string")
		case end == 0:
			return nil, 0, nil
		case !ok || count > int64(p.Args):
			return nil, 0, ProtocolError("invalid multibulk length")
		case p.Guest && count > guestArgs:
			return nil, 0, ProtocolError("unauthenticated multibulk length")
		case count <= 0:
			return nil, end, nil
		}
		p.left, p.at, p.spans = int(count), end, p.spans[:0]
	}
	for ; p.left > 0; p.left-- {
		rest := b[p.at:]
		size, end, ok := header(rest)
		switch {
		case end == 0 && len(rest) > MaxLine:
			return nil, 0, ProtocolError("too big bulk count string")
		case end == 0:
			return nil, 0, nil
		case rest[0] != '$':
			return nil, 0, ProtocolError("expected '$', got '" + string(rest[:1]) + "'")
		case !ok || size < 0 || size > int64(p.Bulk):
			return nil, 0, ProtocolError("invalid bulk length")
		case p.Guest && size > guestBulk:
			return nil, 0, ProtocolError("unauthenticated bulk length")
		case int64(p.at+end)+size > int64(p.Bytes):
			return nil, 0, ProtocolError("a request may have " + strconv.Itoa(p.Bytes) + " bytes at most")
		}
		start := p.at + end
		if p.need = start + int(size) + 2; p.need > len(b) {
			return nil, 0, nil
		}
		p.spans, p.at = append(p.spans, span{int32(start), int32(p.need - 2)}), p.need
	}
	if p.args, p.need = p.args[:0], 0; cap(p.args) < len(p.spans) {
		p.args = make([]string, 0, max(8, len(p.spans)))
	}
	text := unsafe.String(&b[0], p.at)
	for _, s := range p.spans {
		p.args = append(p.args, text[s.start:s.end])
	}
	return p.args, p.at, nil
}

// Through returns how many bytes of the last request, which was not inline, reach to the
// end of argument i.
func (p *Parser) Through(i int) int { return int(p.spans[i].end) }

// Restart forgets the request that is incomplete, so that the next call may get any bytes.
func (p *Parser) Restart() { p.left = 0 }

// header reads a mark and a number. end is zero if the line is incomplete.
func header(b []byte) (n int64, end int, ok bool) {
	if len(b) >= 4 && b[1]-'0' <= 9 && b[2] == '\r' && b[0] != '\r' {
		return int64(b[1] - '0'), 4, true
	}
	i := bytes.IndexByte(b[:min(len(b), MaxLine)], '\r')
	if i < 0 || i+1 == len(b) {
		return 0, 0, false
	}
	n, ok = parseLength(b[min(1, i):i])
	return n, i + 2, ok
}

func (p *Parser) inline(b []byte) (args []string, n int, err error) {
	end := bytes.IndexByte(b[:min(len(b), MaxLine)], '\n')
	if end < 0 && len(b) >= MaxLine {
		return nil, 0, ProtocolError("too big inline request")
	} else if end < 0 {
		return nil, 0, nil
	}
	const spaces = " \t\r\n\v\f"
	line, _, _ := strings.Cut(unsafe.String(&b[0], end), "\x00")
	for p.args = p.args[:0]; ; {
		if line = strings.TrimLeft(line, spaces); line == "" {
			return p.args, end + 1, nil
		}
		i := strings.IndexAny(line, " \t\r\"'")
		if i < 0 {
			i = len(line)
		}
		word := line[:i]
		if line = line[i:]; line != "" && (line[0] == '"' || line[0] == '\'') {
			quoted, rest, ok := unquote(line)
			if !ok || rest != "" && !strings.Contains(spaces, rest[:1]) {
				return nil, 0, ProtocolError("unbalanced quotes in request")
			}
			word, line = word+quoted, rest
		}
		p.args = append(p.args, word)
	}
}

// unquote reads the quoted text that s starts with.
func unquote(s string) (text, rest string, ok bool) {
	var out []byte
	for quote, i := s[0], 1; i < len(s); i++ {
		c := s[i]
		switch {
		case c == quote:
			return string(out), s[i+1:], true
		case c != '\\' || i+1 == len(s) || quote == '\'' && s[i+1] != quote:
		default:
			i++
			if c = s[i]; c == 'x' && i+2 < len(s) {
				if code, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
					c, i = byte(code), i+2
				}
			} else if j := strings.IndexByte("nrtba", c); j >= 0 {
				c = "\n\r\t\b\a"[j]
			}
		}
		out = append(out, c)
	}
	return "", "", false
}
