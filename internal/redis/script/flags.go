package script

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// flags are what a script declares of itself. Only no-writes and no-cluster change anything.
type flags uint8

const (
	noWrites flags = 1 << iota
	_
	_
	noCluster
	_
	declared // it has a shebang, or is a function
)

// flagNames is in the order of the bits.
func flagNames() []string {
	return []string{"no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"}
}

// flagNamed returns zero if there is none.
func flagNamed(name string) flags {
	if i := slices.Index(flagNames(), name); i >= 0 {
		return 1 << i
	}
	return 0
}

// admit refuses a call that goes against the flags, and reports whether the script may write.
func (f flags) admit(c *command.Call) (mayWrite bool) {
	readOnly := c.Spec.Has(command.ReadOnly)
	command.Require(f&noCluster == 0, "ERR Can not run script on cluster, 'no-cluster' flag is set.")
	command.Require(!readOnly || f&(declared|noWrites) != declared, "ERR Can not execute a script with write flag using *_ro command.")
	return !readOnly && f&noWrites == 0
}

// shebang returns the words of the first line, and the code from that line's end on.
func shebang(code string, malformed command.Error) (words []string, rest string) {
	const longest = 4 << 10
	end := strings.IndexByte(code, '\n')
	command.Require(end >= 0 && end <= longest, malformed)
	unquote := strings.NewReplacer(`"`, "", "'", "")
	for word := range strings.FieldsSeq(code[:end]) {
		command.Require(strings.Count(word, `"`)%2 == 0 && strings.Count(word, "'")%2 == 0, malformed)
		words = append(words, unquote.Replace(word))
	}
	return words, code[end:]
}

// scriptFlags reads a script's shebang, if it has one.
func scriptFlags(body string) (f flags, code string) {
	if !strings.HasPrefix(body, "#!") {
		return 0, body
	}
	words, code := shebang(body, "ERR Invalid script shebang")
	command.Require(words[0] == "#!lua", command.Errorf("ERR Unexpected engine in script shebang: %s", words[0]))
	for _, word := range words[1:] {
		list, ok := strings.CutPrefix(word, "flags=")
		command.Require(ok, command.Errorf("ERR Unknown lua shebang option: %s", word))
		for name := range strings.SplitSeq(list, ",") {
			command.Require(list == "" || flagNamed(name) != 0, command.Errorf("ERR Unexpected flag in script shebang: %s", name))
			f |= flagNamed(name)
		}
	}
	return f | declared, code
}
