package lua

import "strings"

const (
	maxCaptures  = 32
	maxBacktrack = 2000 // choices that are open at once, each a Go frame

	unclosed   = -1 // for the end of a capture
	positional = -2
	noMatch    = -1
)

// matcher matches one of Lua's patterns by backtracking.
type matcher struct {
	m        *Machine
	subject  string
	captures []span
}

type span struct{ start, end int }

// at returns the end of a match that starts at i, or noMatch.
func (x *matcher) at(i int, pattern string) int {
	x.captures = x.captures[:0]
	return x.match(i, pattern, 0)
}

func (x *matcher) match(i int, p string, depth int) int {
	if depth > maxBacktrack {
		x.m.Fail("pattern too complex")
	}
	for p != "" && i != noMatch {
		x.m.Tick()
		switch {
		case strings.HasPrefix(p, "()"):
			return x.open(span{i, positional}, p[2:], depth)
		case p[0] == '(':
			return x.open(span{i, unclosed}, p[1:], depth)
		case p[0] == ')':
			return x.close(i, p[1:], depth)
		case p == "$" && i == len(x.subject):
			return i
		case p == "$":
			return noMatch
		case strings.HasPrefix(p, "%b"):
			i, p = x.balanced(i, p[2:]), p[4:]
		case strings.HasPrefix(p, "%f"):
			i, p = x.frontier(i, p[2:])
		case p[0] == '%' && len(p) > 1 && digit(p[1]) < 10:
			i, p = x.again(i, digit(p[1])-1), p[2:]
		default:
			class, rest := x.split(p)
			if rest != "" && strings.IndexByte("?*+-", rest[0]) >= 0 {
				return x.repeat(i, class, rest[0], rest[1:], depth)
			} else if !x.single(i, class) {
				return noMatch
			}
			i, p = i+1, rest
		}
	}
	return i
}

func (x *matcher) repeat(i int, class string, how byte, rest string, depth int) int {
	if how == '-' {
		for ; ; i++ {
			if end := x.match(i, rest, depth+1); end != noMatch || !x.single(i, class) {
				return end
			}
		}
	}
	least, most := i, i
	if how == '+' {
		least++
	}
	for (how != '?' || most == i) && x.single(most, class) {
		most++
		x.m.Tick()
	}
	for ; most >= least; most-- {
		if end := x.match(most, rest, depth+1); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (x *matcher) open(capture span, p string, depth int) int {
	n := len(x.captures)
	if n == maxCaptures {
		x.m.Fail("too many captures")
	}
	x.captures = append(x.captures, capture)
	end := x.match(capture.start, p, depth+1)
	if end == noMatch {
		x.captures = x.captures[:n]
	}
	return end
}

func (x *matcher) close(i int, p string, depth int) int {
	n := len(x.captures) - 1
	for n >= 0 && x.captures[n].end != unclosed {
		n--
	}
	if n < 0 {
		x.m.Fail("invalid pattern capture")
	}
	x.captures[n].end = i
	end := x.match(i, p, depth+1)
	if end == noMatch {
		x.captures[n].end = unclosed
	}
	return end
}

func (x *matcher) balanced(i int, pair string) int {
	if len(pair) < 2 {
		x.m.Fail("unbalanced pattern")
	} else if !strings.HasPrefix(x.subject[i:], pair[:1]) {
		return noMatch
	}
	for level := 1; i+1 < len(x.subject); i++ {
		if c := x.subject[i+1]; c == pair[1] {
			if level--; level == 0 {
				return i + 2
			}
		} else if c == pair[0] {
			level++
		}
	}
	return noMatch
}

func (x *matcher) frontier(i int, p string) (end int, rest string) {
	if !strings.HasPrefix(p, "[") {
		x.m.Fail("missing '[' after '%%f' in pattern")
	}
	class, rest := x.split(p)
	var before, after byte
	if i > 0 {
		before = x.subject[i-1]
	}
	if i < len(x.subject) {
		after = x.subject[i]
	}
	if inSet(before, class) || !inSet(after, class) {
		return noMatch, rest
	}
	return i, rest
}

// again matches what a capture has.
func (x *matcher) again(i, n int) int {
	if n < 0 || n >= len(x.captures) || x.captures[n].end == unclosed {
		x.m.Fail("invalid capture index")
	}
	if c := x.captures[n]; c.end != positional && strings.HasPrefix(x.subject[i:], x.subject[c.start:c.end]) {
		return i + c.end - c.start
	}
	return noMatch
}

// split returns the class of one character that p starts with, and what follows it.
func (x *matcher) split(p string) (class, rest string) {
	n := 1
	switch p[0] {
	case '%':
		if n = 2; len(p) < n {
			x.m.Fail("malformed pattern (ends with '%%')")
		}
	case '[':
		if strings.HasPrefix(p, "[^") {
			n++
		}
		for first := n; n == first || n >= len(p) || p[n] != ']'; n++ {
			if n >= len(p) {
				x.m.Fail("malformed pattern (missing ']')")
			} else if p[n] == '%' {
				n++
			}
		}
		n++
	}
	return p[:n], p[n:]
}

func (x *matcher) single(i int, class string) bool {
	if i >= len(x.subject) {
		return false
	}
	switch c := x.subject[i]; class[0] {
	case '.':
		return true
	case '%':
		return inClass(c, class[1])
	case '[':
		return inSet(c, class)
	default:
		return c == class[0]
	}
}

func inClass(c, class byte) (in bool) {
	switch class | 0x20 {
	case 'a':
		in = (c|0x20)-'a' < 26
	case 'c':
		in = c < ' ' || c == 0x7f
	case 'd':
		in = digit(c) < 10
	case 'l':
		in = c-'a' < 26
	case 'p':
		in = ' ' < c && c < 0x7f && digit(c) == 36
	case 's':
		in = c == ' ' || '\t' <= c && c <= '\r'
	case 'u':
		in = c-'A' < 26
	case 'w':
		in = digit(c) < 36
	case 'x':
		in = digit(c) < 16
	case 'z':
		in = c == 0
	default:
		return c == class
	}
	return in == (class >= 'a')
}

func inSet(c byte, set string) bool {
	set, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for set != "" {
		in, n := set[0] == c, 1
		if set[0] == '%' && len(set) > 1 {
			in, n = inClass(c, set[1]), 2
		} else if len(set) > 2 && set[1] == '-' {
			in, n = set[0] <= c && c <= set[2], 3
		}
		if set = set[n:]; in {
			return !negated
		}
	}
	return negated
}

// capture returns one of the last match's, which is the whole of it if it has none.
func (x *matcher) capture(n int, whole span) Value {
	if n < len(x.captures) {
		whole = x.captures[n]
	} else if n > 0 {
		x.m.Fail("invalid capture index")
	}
	switch whole.end {
	case unclosed:
		x.m.Fail("unfinished capture")
	case positional:
		return Number(whole.start + 1)
	}
	return x.m.NewString(x.subject[whole.start:whole.end])
}

func (x *matcher) all(whole span) []Value {
	values := make([]Value, max(len(x.captures), 1))
	for n := range values {
		values[n] = x.capture(n, whole)
	}
	return values
}

// search is string.find, or else string.match.
func search(a Args, find bool) Value {
	s, pattern := a.string(1), a.string(2)
	from := min(max(absolute(s, optional(a, 3, Args.offset, 1))-1, 0), len(s))
	if find && (truthy(a.At(4)) || !strings.ContainsAny(CString(pattern), "^$*+?.([%-")) {
		if i := strings.Index(s[from:], pattern); i >= 0 {
			return a.results(Number(from+i+1), Number(from+i+len(pattern)))
		}
		return Nil()
	}
	pattern, anchored := strings.CutPrefix(CString(pattern), "^")
	x := matcher{m: a.Machine, subject: s}
	for i := from; i == from || i <= len(s) && !anchored; i++ {
		end := x.at(i, pattern)
		if end == noMatch {
			continue
		} else if find {
			if a.Push(Number(i+1), Number(end)); len(x.captures) == 0 {
				return nil
			}
		}
		return a.results(x.all(span{i, end})...)
	}
	return Nil()
}

func eachMatch(a Args) Value {
	x, pattern, i := matcher{m: a.Machine, subject: a.string(1)}, a.string(2), 0
	held := []Value{String(x.subject), String(pattern)}
	pattern = CString(pattern)
	return a.retaining(func(a Args) Value {
		for ; i <= len(x.subject); i++ {
			if start, end := i, x.at(i, pattern); end != noMatch {
				i = max(end, start+1)
				return a.results(x.all(span{start, end})...)
			}
		}
		return nil
	}, held...)
}

func substitute(a Args) Value {
	s, w := a.string(1), buffer{m: a.Machine}
	pattern, anchored := strings.CutPrefix(CString(a.string(2)), "^")
	most, with := optional(a, 4, Args.int, len(s)+1), a.At(3)
	a.check(isText(with) || typeName(with) == "function" || typeName(with) == "table", 3, "string/function/table expected")
	x := matcher{m: a.Machine, subject: s}
	n, copied := 0, 0
	for i := 0; n < most && i <= len(s); {
		end := x.at(i, pattern)
		if end != noMatch {
			w.add(s[copied:i])
			x.replace(span{i, end}, with, &w)
			n, copied, a.fresh = n+1, end, int64(cap(w.b)) // the captures are garbage
			a.Tick()
		}
		if i = max(end, i+1); anchored {
			break
		}
	}
	w.add(s[copied:])
	return a.results(w.done(), Number(n))
}

func (x *matcher) replace(whole span, with Value, w *buffer) {
	var result Value
	switch with.(type) {
	case *Function:
		result = x.m.Call(with, x.all(whole)...)
	case *Table:
		result = x.m.index(with, x.capture(0, whole))
	default:
		template, _ := ToString(with)
		x.expand(whole, template, w)
		return
	}
	if text, ok := ToString(result); ok {
		w.add(text)
	} else if truthy(result) {
		x.m.Fail("invalid replacement value (a %s)", typeName(result))
	} else {
		w.add(x.subject[whole.start:whole.end])
	}
}

func (x *matcher) expand(whole span, template string, w *buffer) {
	for {
		text, rest, found := strings.Cut(template, "%")
		switch w.add(text); {
		case !found:
			return
		case rest == "":
			w.byte(0)
			return
		case rest[0] == '0':
			w.add(x.subject[whole.start:whole.end])
		case digit(rest[0]) < 10:
			text, _ = ToString(x.capture(digit(rest[0])-1, whole))
			w.add(text)
		default:
			w.byte(rest[0])
		}
		template = rest[1:]
		x.m.Tick()
	}
}
