package setting

import (
	"errors"
	"regexp"
	"slices"
	"strings"
)

var (
	serviceVariable = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT(_[A-Z0-9_]+)?|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)$`)
	serviceURL      = regexp.MustCompile(`^(tcp|udp|sctp)://`)
)

// fromKubernetes reports whether a variable is one that each pod gets for each Service.
func fromKubernetes(variable, value string) bool {
	return serviceVariable.MatchString(variable) || strings.HasSuffix(variable, "_PORT") && serviceURL.MatchString(value)
}

// FromEnv applies the variables of environ that have the prefix. It passes over an
// unknown one only if leave, which gets the name with and without the prefix, says so.
func (t *Table) FromEnv(environ []string, prefix string, leave func(variable, name string) bool) error {
	if fold(prefix) == "" {
		return errors.New(`settings: with no prefix, other programs' variables could not be told from mistakes; use one, such as "SHOAL"`)
	}
	b := batch{Table: t}
	spell := func(n name) string {
		return strings.ToUpper(strings.Join(slices.Concat(strings.FieldsFunc(trim(prefix), isSeparator), n), "_"))
	}
	for _, entry := range slices.Sorted(slices.Values(environ)) {
		variable, value, _ := strings.Cut(entry, "=")
		rest, ok := cutPrefix(variable, prefix)
		if value = trim(value); !ok || value == "" {
			continue
		}
		switch s := t.find(fold(rest)); {
		case s != nil && quoted(value):
			b.fail(variable, "has quotes around its value, which some files of variables keep; remove them")
		case s != nil && !s.secret && (strings.Contains(value, " #") || strings.Contains(value, "\t#")):
			b.fail(variable, "has a comment after its value, which some files of variables keep; give it a line of its own")
		case s != nil:
			b.set(s, variable, value)
		case rest == "" || !isSeparator(rune(rest[0])): // a longer word, such as SHOALS_HOME
		case fromKubernetes(variable, value):
		case leave != nil && leave(variable, rest):
		default:
			b.unknown(variable, rest, spell)
		}
	}
	return b.apply()
}

// Resembles reports whether a name is that of a setting, or looks like a slip for one.
func (t *Table) Resembles(name string) bool {
	nearest, _ := t.nearest(name)
	return len(name) <= longestShown && distance(fold(name), nearest.key()) <= 1
}

// cutPrefix is [strings.CutPrefix], whatever the case and the separators.
func cutPrefix(variable, prefix string) (rest string, ok bool) {
	if variable = trim(variable); strings.IndexFunc(variable, isSeparator) == 0 && strings.IndexFunc(prefix, isSeparator) != 0 {
		return "", false
	}
	for want, i := fold(prefix), 1; i <= min(len(variable), 2*len(prefix)+longestShown); i++ {
		if fold(variable[:i]) == want {
			return variable[i:], true
		}
	}
	return "", false
}

func quoted(s string) bool { return len(s) > 1 && s[0] == s[len(s)-1] && (s[0] == '"' || s[0] == '\'') }
