// Package command is Redis's commands on data. Each parses its arguments, works on a
// [DB] and formats its reply. None knows of connections or of the cluster.
package command

import "strings"

// Spec describes a command, for dispatch, routing, permissions and COMMAND.
type Spec struct {
	Name    string // in lower case; a subcommand's is like "object|encoding"
	Arity   int    // with the name; -n is at least n
	Flags   Flags
	Group   string // as in COMMAND DOCS
	Summary string // for a person, if the command differs from Redis's: how
	Keys    Keys
	// Event names the changes in keyspace notifications, if Name does not. Several words
	// go with the keys of a [Call.Collect], as kind.Key.Events says.
	Event       string
	Subcommands []*Spec
	// Roams, if it is set, reports whether the arguments reach for keys in other slots. Alone,
	// the command is then run as a Stepwise one, and is not atomic.
	Roams func(args []string) bool
	// Run is nil for a command that needs a connection, and for a mere container.
	Run func(*Call)
}

// Flags is what kind of command it is.
type Flags uint32

// Those up to Stepwise are Redis's own.
const (
	Write Flags = 1 << iota
	ReadOnly
	DenyOOM
	Fast
	Blocking
	Admin
	PubSub
	NoScript
	MayReplicate // it writes or not, by what it is given: a script, say

	// Stepwise says that Run uses only Collect and Await, and that nothing goes wrong
	// if others write between two such calls. So alone it needs no transaction.
	Stepwise
	// Slow says that Run may take long, or wait, whatever its keys hold.
	Slow
	// Scatters says that the keys may lie in any slots, unless the command is part of
	// a transaction or a script. It is then not atomic.
	Scatters
	// Shallow says that Run needs no key's content.
	Shallow
)

// Has reports whether any of flags is set.
func (s *Spec) Has(flags Flags) bool { return s.Flags&flags != 0 }

// Keys says where a command's keys are among its arguments, of which the name is the first.
type Keys struct {
	First, Last, Step int // as in COMMAND: a negative Last counts from the end
	// Find, if it is set, takes their place. It gives what it can of bad arguments.
	Find func(args []string) []string
}

// OneKey is the place of the key in most commands.
func OneKey() Keys { return Keys{First: 1, Last: 1, Step: 1} }

func twoKeys() Keys  { return Keys{First: 1, Last: 2, Step: 1} }
func everyKey() Keys { return Keys{First: 1, Last: -1, Step: 1} }

// inGroup sets the group of commands, and gives one key to those that name none.
func inGroup(group string, specs []*Spec) []*Spec {
	for _, s := range specs {
		if s.Group = group; s.Keys.First == 0 && s.Keys.Find == nil {
			s.Keys = OneKey()
		}
	}
	return specs
}

// Of returns the keys among arguments of the right arity. It may share their memory.
func (k *Keys) Of(args []string) []string {
	last := k.Last
	if last < 0 {
		last += len(args)
	}
	switch {
	case k.Find != nil:
		return k.Find(args)
	case k.First == 0 || last < k.First || last >= len(args):
		return nil
	case k.Step == 1:
		return args[k.First : last+1 : last+1]
	}
	keys := make([]string, 0, (last-k.First)/k.Step+1)
	for i := k.First; i <= last; i += k.Step {
		keys = append(keys, args[i])
	}
	return keys
}

// Counted is for keys that follow their number, which is the argument at index at. If
// destination is set, the argument after the name is a key too.
func Counted(at int, destination bool) Keys {
	k := Keys{}
	if destination {
		k = OneKey()
	}
	k.Find = func(args []string) (keys []string) {
		if destination {
			keys = args[1:2:2]
		}
		if n, ok := ParseInt(args[at]); ok && n > 0 && n < int64(len(args)-at) {
			keys = append(keys, args[at+1:at+1+int(n)]...)
		}
		return keys
	}
	return k
}

// Is reports whether an argument is the keyword, in any letter case.
func Is(arg, keyword string) bool { return len(arg) == len(keyword) && strings.EqualFold(arg, keyword) }

// Help returns a container's HELP, with the lines that describe its other subcommands.
func Help(container string, lines ...string) *Spec {
	return &Spec{Name: container + "|help", Arity: 2, Run: func(c *Call) {
		c.Array(len(lines) + 3)
		c.Status(strings.ToUpper(container) + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
		for _, line := range lines {
			c.Status(line)
		}
		c.Status("HELP")
		c.Status("    Prints this help.")
	}}
}
