package setting

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// name is a setting's words, in lower case.
type name []string

var goWord = regexp.MustCompile(`[A-Z][a-z0-9]+|[A-Z0-9]+`)

// nameOf splits a field's name, as in NegativeTTL and TLSCert.
func nameOf(field string) (n name) {
	for field != "" {
		word := goWord.FindString(field)
		if rest := strings.TrimPrefix(field, word); len(rest) == len(field) {
			word = field
		} else if len(word) > 1 && rest != "" && unicode.IsLower(rune(rest[0])) {
			word = word[:len(word)-1] // the last capital starts the next word
		}
		n, field = append(n, strings.ToLower(word)), field[len(word):]
	}
	return n
}

func (n name) key() string   { return strings.Join(n, "") }
func (n name) snake() string { return strings.Join(n, "_") }
func (n name) kebab() string { return strings.Join(n, "-") }

func isSeparator(r rune) bool { return r == '_' || r == '-' || r == '.' }

// isSpace takes in what editors and web pages slip into text unseen.
func isSpace(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\u200B' }

func trim(s string) string { return strings.TrimFunc(s, isSpace) }

// fold returns the key of a name, whatever its case and its separators.
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if isSeparator(r) || isSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, s)
}

// longestShown bounds what a message repeats, and what is worth comparing.
const longestShown = 80

// plain returns a name that a user wrote, in quotes unless it is short and simple.
func plain(s string) string {
	odd := func(r rune) bool { return r <= ' ' || r > '~' }
	if s == "" || len(s) > longestShown || strings.ContainsFunc(s, odd) {
		return fmt.Sprintf("%.*q", longestShown, s)
	}
	return s
}

// nearest returns the index of the choice most like s, and whether s looks like a
// slip for it.
func nearest(s string, choices []string) (best int, near bool) {
	s = s[:min(len(s), longestShown)]
	best, least := -1, 0
	for i, choice := range choices {
		d := distance(s, choice)
		if min(len(s), len(choice)) >= 4 && (strings.HasPrefix(s, choice) || strings.HasPrefix(choice, s)) {
			d = min(d, 2) // as with address and addr
		}
		if best < 0 || d < least {
			best, least = i, d
		}
	}
	return best, best >= 0 && least <= 2 && 2*least <= len(s)
}

// distance counts the insertions, deletions, changes and swaps that turn a into b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}
