package command

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Table finds commands by name. It is filled before it is used.
type Table struct{ byName map[string]*Spec }

// NewTable returns a table of the commands on data.
func NewTable() *Table {
	t := &Table{byName: map[string]*Spec{}}
	t.Add(slices.Concat(stringCommands(), keyCommands(), hashCommands(), listCommands(), setCommands(), sortedSetCommands(), geoCommands(),
		bitmapCommands(), hyperLogLogCommands(), streamCommands(), groupCommands(), sortCommands(), dumpCommands())...)
	return t
}

// Add adds commands. A container gains the subcommands of another of its name.
func (t *Table) Add(specs ...*Spec) {
	for _, s := range specs {
		for _, sub := range s.Subcommands {
			sub.Group = cmp.Or(sub.Group, s.Group)
		}
		if old := t.byName[s.Name]; old != nil && old.Subcommands != nil {
			old.Subcommands = append(old.Subcommands, s.Subcommands...)
		} else {
			t.byName[s.Name] = s
		}
	}
}

// All returns the commands in order of name.
func (t *Table) All() []*Spec {
	return slices.SortedFunc(maps.Values(t.byName), func(a, b *Spec) int { return strings.Compare(a.Name, b.Name) })
}

// Named returns the command of that name, in any letter case, or nil.
func (t *Table) Named(name string) *Spec {
	var lower [32]byte
	if len(name) > len(lower) {
		return nil
	}
	for i := range len(name) {
		if lower[i] = name[i]; 'A' <= name[i] && name[i] <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return t.byName[string(lower[:len(name)])]
}

// Find returns the command or subcommand that args name, if they are as many as it takes.
func (t *Table) Find(args []string) (*Spec, Error) {
	s := t.Named(args[0])
	if s == nil {
		return nil, errUnknown(args)
	}
	if s.Subcommands != nil && len(args) > 1 {
		i := slices.IndexFunc(s.Subcommands, func(sub *Spec) bool { return Is(args[1], sub.Name[len(s.Name)+1:]) })
		if i < 0 {
			return nil, Errorf("ERR unknown subcommand '%s'. Try %s HELP.", clip(args[1], 128), strings.ToUpper(s.Name))
		}
		s = s.Subcommands[i]
	}
	if s.Arity > 0 && len(args) != s.Arity || len(args) < -s.Arity {
		return nil, ErrArity(s.Name)
	}
	return s, ""
}

func errUnknown(args []string) Error {
	var rest []byte
	for i := 1; i < len(args) && len(rest) < 128; i++ {
		rest = fmt.Appendf(rest, "'%s' ", clip(args[i], 128-len(rest)))
	}
	return Errorf("ERR unknown command '%s', with args beginning with: %s", clip(args[0], 128), rest)
}

// clip cuts s as C would: at n bytes, or its first zero.
func clip(s string, n int) string {
	s, _, _ = strings.Cut(s[:min(len(s), n)], "\x00")
	return s
}
