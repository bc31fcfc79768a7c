// Package settings fills a [shoal.Config] or a [shoal.CacheConfig] from the
// environment, from flags, or from a YAML, JSON or TOML document.
//
// Every field that can be text is a setting. What is not given stays as it was, so
// put defaults in the struct first, and let later sources override earlier ones.
// After an error nothing has changed. No error shows a secret.
//
// Names match in any letter case, with _ or - between their words or with neither.
// Space around a value is ignored.
//
//	duration  10m, 1h30m, 500ms; the unit is required
//	size      512MB and 512M count in thousands, 1.5 GiB and 512Mi in 1,024s; or bytes
//	boolean   true, false, yes, no, on, off, 1, 0
//	list      "a, b,", or a document's list
//	Quorum    a number, or majority
//	Policy    adaptive, noeviction, allkeys-lru and so on
//	Fsync     everysec, always or no
//
// An unknown name or an unclear value is an error that offers the nearest right
// form. Whether a value is in range is for [shoal.New] and [shoal.NewCache] to say.
package settings

import (
	"cmp"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/setting"
)

// FromEnv reads the variables that start with prefix, which may end in _ or not: with
// "SHOAL", SHOAL_FAIL_AFTER=3s sets FailAfter. An empty variable counts as unset, and
// those that Kubernetes makes for a Service are passed over.
//
// A cache's prefix may extend the node's, as SHOAL_USERS does SHOAL. So for a
// [shoal.Config], a variable such as SHOAL_USERS_TTL, which ends in a cache's setting,
// is not an error. Such variables are named in one line of the log, at level Info.
func FromEnv(dst any, prefix string) error {
	table, other, err := tables(dst)
	if err != nil {
		return err
	}
	node, ok := dst.(*shoal.Config)
	if !ok {
		return table.FromEnv(os.Environ(), prefix, nil)
	}
	var left []string
	err = table.FromEnv(os.Environ(), prefix, func(variable, name string) bool {
		words := strings.FieldsFunc(name, func(r rune) bool { return r == '_' || r == '-' })
		// NEGATIV_TTL is a slip, though A_TTL is as near to TTL.
		for i := 1; i < len(words) && (len(words[0]) == 1 || !other.Resembles(name)); i++ {
			if other.Has(strings.Join(words[i:], "")) {
				left = append(left, variable)
				return true
			}
		}
		return false
	})
	if err == nil && len(left) > 0 {
		cmp.Or(node.Logger, slog.Default()).Info("settings: these are settings of caches, and count only if FromEnv is called with each cache's prefix", "variables", left)
	}
	return err
}

// FromMap reads what a YAML, JSON or TOML decoder made of a document, or of the
// section that holds the settings. A null counts as unset.
func FromMap(dst any, values map[string]any) error {
	table, _, err := tables(dst)
	if err != nil {
		return err
	}
	return table.FromMap(values)
}

// Flags defines a flag for each setting, which sets it when fs is parsed: with the
// prefix "shoal" there is -shoal-fail-after, and with "" there is -fail-after. Package
// flag matches only that spelling. A list's flag may be repeated.
func Flags(dst any, fs *flag.FlagSet, prefix string) error {
	table, _, err := tables(dst)
	if err != nil {
		return err
	}
	return table.Flags(fs, prefix)
}

// tables returns the settings of dst, and those of the other kind of struct.
func tables(dst any) (table, other *setting.Table, err error) {
	var otherDst any
	var advice string
	switch dst.(type) {
	case *shoal.Config:
		otherDst, advice = &shoal.CacheConfig{}, "is a setting of a cache, and not of the node; give each cache a prefix or a section of its own"
	case *shoal.CacheConfig:
		otherDst, advice = &shoal.Config{}, "is a setting of the node, and not of a cache; give the node a prefix or a section of its own"
	default:
		return nil, nil, fmt.Errorf("settings: cannot fill a %T; pass a *shoal.Config or a *shoal.CacheConfig", dst)
	}
	other = &setting.Table{}
	table = &setting.Table{Elsewhere: func(name string) string {
		if other.Has(name) {
			return advice
		}
		return ""
	}}
	return table, other, cmp.Or(table.Add(dst), other.Add(otherDst))
}
