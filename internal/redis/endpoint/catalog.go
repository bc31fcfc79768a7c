package endpoint

import (
	"cmp"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/redis/command"
)

// Commands returns all that the server has, in order of name.
func (s *Server) Commands() []*command.Spec { return s.table.All() }

// allCommands includes the subcommands.
func (s *Server) allCommands() (all []*command.Spec) {
	for _, spec := range s.table.All() {
		all = append(append(all, spec), spec.Subcommands...)
	}
	return all
}

// named takes a name like "get" or "client|id".
func (s *Server) named(name string) *command.Spec {
	top, _, isSub := strings.Cut(name, "|")
	spec := s.table.Named(top)
	if spec == nil || !isSub {
		return spec
	}
	if i := slices.IndexFunc(spec.Subcommands, func(sub *command.Spec) bool { return command.Is(name, sub.Name) }); i >= 0 {
		return spec.Subcommands[i]
	}
	return nil
}

func (s *Server) defineCatalog() {
	def := s.definer("server")
	asked := func(args []string) (specs []*command.Spec) {
		if len(args) <= 2 {
			return s.table.All()
		}
		for _, name := range args[2:] {
			specs = append(specs, s.named(name))
		}
		return specs
	}
	info := func(c *conn, args []string) { c.describeCommands(asked(args)) }
	s.define(&command.Spec{Name: "command", Arity: -1, Group: "server", Subcommands: []*command.Spec{}}, info)
	def("command|info", -2, 0, info)
	def("command|count", 2, 0, func(c *conn, _ []string) { c.Int(len(s.table.All())) })
	def("command|list", -2, 0, (*conn).listCommands)
	def("command|docs", -2, 0, func(c *conn, args []string) {
		c.documentCommands(slices.DeleteFunc(asked(args), func(spec *command.Spec) bool { return spec == nil }))
	})
	def("command|getkeys", -4, 0, func(c *conn, args []string) {
		_, keys := s.keysOf(args[2:])
		c.Bulks(keys...)
	})
	def("command|getkeysandflags", -4, 0, func(c *conn, args []string) {
		spec, keys := s.keysOf(args[2:])
		c.Array(len(keys))
		for _, key := range keys {
			c.Array(2)
			c.Bulk(key)
			c.statuses(keyFlags(spec))
		}
	})
}

func (s *Server) keysOf(args []string) (*command.Spec, []string) {
	spec, refusal := s.table.Find(args)
	command.Require(!strings.HasPrefix(string(refusal), "ERR unknown"), "ERR Invalid command specified")
	command.Require(refusal == "", "ERR Invalid number of arguments specified for command")
	command.Require((spec.Keys.First != 0 || spec.Keys.Find != nil) && !spec.Has(command.PubSub), "ERR The command has no key arguments")
	keys := spec.Keys.Of(args)
	command.Require(len(keys) > 0 || spec.Group == "scripting", "ERR Invalid arguments specified for command")
	return spec, keys
}

func keyFlags(spec *command.Spec) []string {
	switch {
	case spec.Has(command.PubSub):
		return []string{"not_key"}
	case spec.Has(command.Write | command.MayReplicate):
		return []string{"RW", "access", "update"}
	}
	return []string{"RO", "access"}
}

func categories(spec *command.Spec) []string {
	group := map[string]string{"generic": "keyspace", "sorted-set": "sortedset", "transactions": "transaction", "server": "", "cluster": ""}
	name, renamed := group[spec.Group]
	if !renamed {
		name = spec.Group
	}
	return chosen(option{"write", spec.Has(command.Write)}, option{"read", spec.Has(command.ReadOnly) && name != "scripting"}, option{name, name != ""},
		option{"admin", spec.Has(command.Admin)}, option{"fast", spec.Has(command.Fast)}, option{"slow", !spec.Has(command.Fast)},
		option{"blocking", spec.Has(command.Blocking)}, option{"dangerous", spec.Has(command.Admin)})
}

func (c *conn) statuses(words []string) {
	c.Set(len(words))
	for _, word := range words {
		c.Status(word)
	}
}

func (c *conn) describeCommands(specs []*command.Spec) {
	c.Array(len(specs))
	for _, spec := range specs {
		if spec == nil {
			c.Null()
			continue
		}
		c.Array(10)
		c.Bulk(spec.Name)
		c.Int(spec.Arity)
		c.statuses(chosen(option{"write", spec.Has(command.Write)}, option{"readonly", spec.Has(command.ReadOnly)}, option{"denyoom", spec.Has(command.DenyOOM)},
			option{"admin", spec.Has(command.Admin)}, option{"pubsub", spec.Has(command.PubSub)}, option{"noscript", spec.Has(command.NoScript)},
			option{"blocking", spec.Has(command.Blocking)}, option{"fast", spec.Has(command.Fast)}, option{"no_auth", c.s.entries[spec].forGuests},
			option{"movablekeys", spec.Keys.Find != nil}))
		c.Int(spec.Keys.First)
		c.Int(spec.Keys.Last)
		c.Int(spec.Keys.Step)
		c.statuses(strings.Fields("@" + strings.Join(categories(spec), " @")))
		c.Set(0) // tips
		c.describeKeys(spec)
		c.describeCommands(spec.Subcommands)
	}
}

// describeKeys appends the key specifications. For one that is unknown, clients ask COMMAND GETKEYS.
func (c *conn) describeKeys(spec *command.Spec) {
	k := &spec.Keys
	if k.First == 0 && k.Find == nil {
		c.Set(0)
		return
	}
	c.Set(1)
	if k.Last > 0 {
		k = &command.Keys{First: k.First, Last: k.Last - k.First, Step: k.Step, Find: k.Find}
	}
	begin, find := fields{"type", "index", "spec", fields{"index", k.First}}, fields{"type", "range", "spec", fields{"lastkey", k.Last, "keystep", k.Step, "limit", 0}}
	if k.Find != nil {
		begin = fields{"type", "unknown", "spec", fields{}}
		find = begin
	}
	c.Map(3)
	c.Bulk("flags")
	c.statuses(keyFlags(spec))
	c.values("begin_search", begin, "find_keys", find)
}

func summary(spec *command.Spec) string { return cmp.Or(spec.Summary, "As in Redis 7.0.") }

func (c *conn) documentCommands(specs []*command.Spec) {
	c.Map(len(specs))
	for _, spec := range specs {
		c.Bulk(spec.Name)
		c.Map(2 + min(1, len(spec.Subcommands)))
		if c.values("summary", summary(spec), "group", spec.Group); len(spec.Subcommands) > 0 {
			c.Bulk("subcommands")
			c.documentCommands(spec.Subcommands)
		}
	}
}

func (c *conn) commandNames(keep func(*command.Spec) bool) (names []string) {
	for _, spec := range c.s.allCommands() {
		if keep(spec) {
			names = append(names, spec.Name)
		}
	}
	return names
}

func (c *conn) listCommands(args []string) {
	keep := func(*command.Spec) bool { return true }
	if len(args) > 2 {
		command.Require(len(args) == 5 && command.Is(args[2], "filterby"), command.ErrSyntax)
		by, value := oneOf(args[3], "aclcat", "pattern", "module"), strings.ToLower(args[4])
		keep = func(spec *command.Spec) bool {
			return by == 0 && slices.Contains(categories(spec), value) || by == 1 && glob.Match(value, spec.Name)
		}
	}
	c.Bulks(c.commandNames(keep)...)
}

func (c *conn) listCategory(args []string) {
	command.Require(len(args) <= 3, errSubcommand(args))
	var all []string
	names := c.commandNames(func(spec *command.Spec) bool {
		all = append(all, categories(spec)...)
		return len(args) == 3 && slices.Contains(categories(spec), strings.ToLower(args[2]))
	})
	if len(args) == 2 {
		names = slices.Compact(slices.Sorted(slices.Values(all)))
	} else {
		command.Require(len(names) > 0, command.Errorf("ERR Unknown category '%.128s'", args[2]))
	}
	c.Bulks(names...)
}

func (c *conn) help(container *command.Spec) {
	c.Array(1 + 2*len(container.Subcommands))
	c.Status(strings.ToUpper(container.Name) + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
	for _, sub := range container.Subcommands {
		c.Status(strings.ToUpper(sub.Name[len(container.Name)+1:]))
		c.Status("    " + summary(sub))
	}
}
