// Package glob matches text against Redis's patterns, byte by byte: * is any run,
// ? is any byte, [a-c] and [^a-c] are sets, and \ quotes what follows it. Every
// string is a pattern.
package glob

// Match reports whether pattern matches all of text. It takes time in proportion
// to the product of their lengths at worst.
func Match(pattern, text string) bool {
	// Whatever an earlier star could take, the last can take as well, so only that
	// one is ever gone back to.
	afterStar, taken := -1, 0
	p := 0
	for t := 0; t < len(text); {
		if p < len(pattern) && pattern[p] == '*' {
			if p++; p == len(pattern) {
				return true
			}
			afterStar, taken = p, t
		} else if width, ok := matchByte(pattern[p:], text[t]); ok {
			p, t = p+width, t+1
		} else if afterStar >= 0 {
			taken++
			p, t = afterStar, taken
		} else {
			return false
		}
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
	}
	return p == len(pattern)
}

// matchByte compares b with the first element of pattern, and returns that element's width.
func matchByte(pattern string, b byte) (width int, ok bool) {
	switch {
	case pattern == "":
		return 0, false
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '[':
		return matchSet(pattern, b)
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == b
	}
	return 1, pattern[0] == b
}

// matchSet takes a set that is never closed to end with the pattern, and a range's
// ends in either order.
func matchSet(pattern string, b byte) (width int, ok bool) {
	i := 1
	negated := i < len(pattern) && pattern[i] == '^'
	if negated {
		i++
	}
	for i < len(pattern) && pattern[i] != ']' {
		switch rest := pattern[i:]; {
		case rest[0] == '\\' && len(rest) > 1:
			ok, i = ok || rest[1] == b, i+2
		case len(rest) > 2 && rest[1] == '-':
			ok, i = ok || min(rest[0], rest[2]) <= b && b <= max(rest[0], rest[2]), i+3
		default:
			ok, i = ok || rest[0] == b, i+1
		}
	}
	return min(i+1, len(pattern)), ok != negated
}
