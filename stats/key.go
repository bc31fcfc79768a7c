package stats

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Key is a cache key, which may hold any bytes. Converting it to a string gives
// those bytes. Printing it, or encoding it as JSON, gives the form of [Key.String].
type Key string

// String returns the key as printable text that no other key shares. That is the
// key itself, unless it is empty, has a space at either end, holds invalid UTF-8
// or a character that does not print, or is itself a quoted string. Such a key is
// quoted as by [strconv.Quote].
func (k Key) String() string {
	s := string(k)
	_, quoted := unquote(s)
	if quoted || s == "" || s[0] == ' ' || s[len(s)-1] == ' ' ||
		!utf8.ValidString(s) || strings.ContainsFunc(s, unprintable) {
		return strconv.Quote(s)
	}
	return s
}

// MarshalText returns the form of [Key.String].
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText reverses [Key.MarshalText]. It accepts any text.
func (k *Key) UnmarshalText(text []byte) error {
	s, _ := unquote(string(text))
	*k = Key(s)
	return nil
}

func unprintable(r rune) bool { return !strconv.IsPrint(r) }

// unquote returns what a double-quoted string stands for, or else s and false.
func unquote(s string) (string, bool) {
	if strings.HasPrefix(s, `"`) {
		if inner, err := strconv.Unquote(s); err == nil {
			return inner, true
		}
	}
	return s, false
}
