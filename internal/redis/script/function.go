package script

import (
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

func (e *engine) functionCommands() []*command.Spec {
	const group, reads = "scripting", command.NoScript | command.Slow
	const writes = reads | command.Write
	keys := command.Counted(2, false)
	return []*command.Spec{
		{Name: "fcall", Arity: -3, Flags: runs, Group: group, Keys: keys, Run: e.callFunction,
			Summary: "A library's variables start afresh for each call. The limits are those of EVAL."},
		{Name: "fcall_ro", Arity: -3, Flags: runs | command.ReadOnly, Group: group, Keys: keys, Run: e.callFunction},
		{Name: "function", Arity: -2, Group: group, Subcommands: []*command.Spec{
			{Name: "function|load", Arity: -3, Flags: writes | command.DenyOOM, Group: group, Run: e.loadLibrary,
				Summary: "Loads it on every node. The libraries may have 4 MiB of code in all."},
			{Name: "function|delete", Arity: 3, Flags: writes, Group: group, Run: e.deleteLibrary},
			{Name: "function|flush", Arity: -2, Flags: writes, Group: group, Run: e.flushLibraries},
			{Name: "function|restore", Arity: -3, Flags: writes | command.DenyOOM, Group: group, Run: e.restoreLibraries},
			{Name: "function|dump", Arity: 2, Flags: reads, Group: group, Run: func(c *command.Call) { c.Bulk(e.current(c).dump()) }},
			{Name: "function|list", Arity: -2, Flags: reads, Group: group, Run: e.listLibraries},
			{Name: "function|stats", Arity: 2, Flags: reads, Group: group, Run: e.functionStats, Summary: "Shows the oldest call on this node."},
			{Name: "function|kill", Arity: 2, Flags: command.NoScript, Group: group, Run: func(c *command.Call) { e.kill(c, true) },
				Summary: "Ends the oldest call on this node, even if it has written, and discards its writes."},
			command.Help("function",
				"LOAD [REPLACE] <code>", "    Load a library on every node, and return its name.",
				"DELETE <library>", "    Drop a library and its functions.",
				"LIST [LIBRARYNAME <pattern>] [WITHCODE]", "    Describe the libraries and their functions.",
				"STATS", "    Show the call that has run longest on this node, and count the libraries.",
				"KILL", "    End that call, and discard its writes.",
				"FLUSH [ASYNC|SYNC]", "    Drop all libraries.",
				"DUMP", "    Return all libraries, for RESTORE.",
				"RESTORE <payload> [FLUSH|APPEND|REPLACE]", "    Load those of a DUMP: in place of all, beside the others (the default), or over their namesakes."),
		}},
	}
}

func (e *engine) callFunction(c *command.Call) {
	f, ok := e.current(c).byFunction[strings.ToLower(c.Args[1])]
	command.Require(ok, "ERR Function not found")
	keys, args := keysAndArgs(c, "ERR Bad number of keys provided")
	e.execute(task{call: c, name: f.name, function: true}, f.flags, func(r *run) lua.Value {
		found := &registry{wanted: f.name}
		e.register(r, f.library, found)
		r.require(found.callback != nil, "the library did not register this function again")
		r.Use(e.forCall)
		return r.Call(found.callback, r.list(keys), r.list(args))
	})
}

func (e *engine) loadLibrary(c *command.Call) {
	options, code := c.Args[2:len(c.Args)-1], c.Args[len(c.Args)-1]
	for _, option := range options {
		command.Require(command.Is(option, "replace"), command.Errorf("ERR Unknown option given: %.128s", option))
	}
	name, _ := libraryName(code)
	command.Require(len(code) <= maxLibraryCode, errTooMuchCode)
	var lib *library
	e.change(c, func(old *catalog) *catalog {
		command.Require(len(options) > 0 || old.library(name) == nil, command.Errorf("ERR Library '%s' already exists", name))
		if lib == nil {
			lib = e.newLibrary(c, code, true)
		}
		cat := old.without(func(other *library) bool { return other.name == name })
		cat.add(lib)
		return cat
	})
	c.Bulk(name)
}

func (e *engine) deleteLibrary(c *command.Call) {
	e.change(c, func(old *catalog) *catalog {
		command.Require(old.library(c.Args[2]) != nil, "ERR Library not found")
		return old.without(func(lib *library) bool { return lib.name == c.Args[2] })
	})
	c.OK()
}

func requireAtMost(c *command.Call, args int) {
	command.Require(len(c.Args) <= args, command.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try FUNCTION HELP.", c.Args[1]))
}

func (e *engine) flushLibraries(c *command.Call) {
	requireAtMost(c, 3)
	command.Require(isFlushMode(c.Args[2:]), "ERR FUNCTION FLUSH only supports SYNC|ASYNC option")
	command.Must(e.functions.Delete(c.Context, librariesKey))
	c.OK()
}

func (e *engine) restoreLibraries(c *command.Call) {
	requireAtMost(c, 4)
	policy := "append"
	if len(c.Args) == 4 {
		policy = strings.ToLower(c.Args[3])
	}
	command.Require(slices.Contains([]string{"append", "replace", "flush"}, policy), "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
	restored := e.decode(c, c.Args[2], true)
	if policy == "flush" {
		command.Must(e.functions.Set(c.Context, librariesKey, restored.dump()))
		c.OK()
		return
	}
	e.change(c, func(old *catalog) *catalog {
		cat := old.without(func(lib *library) bool {
			clash := restored.library(lib.name) != nil
			command.Require(!clash || policy == "replace", command.Errorf("ERR Library %s already exists", lib.name))
			return clash
		})
		for _, lib := range restored.libraries {
			cat.add(lib)
		}
		return cat
	})
	c.OK()
}

func (e *engine) listLibraries(c *command.Call) {
	withCode, hasPattern, pattern := false, false, "*"
	for rest := c.Args[2:]; len(rest) > 0; rest = rest[1:] {
		switch {
		case !withCode && command.Is(rest[0], "withcode"):
			withCode = true
		case !hasPattern && command.Is(rest[0], "libraryname"):
			command.Require(len(rest) > 1, "ERR library name argument was not given")
			hasPattern, pattern, rest = true, strings.ToLower(rest[1]), rest[1:]
		default:
			panic(command.Errorf("ERR Unknown argument %.128s", rest[0]))
		}
	}
	libraries := slices.DeleteFunc(slices.Clone(e.current(c).libraries), func(lib *library) bool { return !glob.Match(pattern, strings.ToLower(lib.name)) })
	c.Array(len(libraries))
	for _, lib := range libraries {
		if withCode {
			c.Map(4)
		} else {
			c.Map(3)
		}
		bulks(c, "library_name", lib.name, "engine", "LUA", "functions")
		c.Array(len(lib.functions))
		for _, f := range lib.functions {
			describe(c, f)
		}
		if withCode {
			bulks(c, "library_code", lib.code)
		}
	}
}

func bulks(c *command.Call, texts ...string) {
	for _, text := range texts {
		c.Bulk(text)
	}
}

func describe(c *command.Call, f function) {
	c.Map(3)
	if bulks(c, "name", f.name, "description"); f.description == nil {
		c.Null()
	} else {
		c.Bulk(*f.description)
	}
	c.Bulk("flags")
	c.Set(bits.OnesCount8(uint8(f.flags &^ declared)))
	for i, name := range flagNames() {
		if f.flags&(1<<i) != 0 {
			c.Status(name)
		}
	}
}

func (e *engine) functionStats(c *command.Call) {
	cat := e.current(c)
	c.Map(2)
	c.Bulk("running_script")
	e.withOldest(true, func(r *run) {
		if r == nil {
			c.Null()
			return
		}
		c.Map(3)
		bulks(c, "name", r.name, "command")
		c.Bulks(r.call.Args...)
		c.Bulk("duration_ms")
		c.Int64(time.Since(r.began).Milliseconds())
	})
	c.Bulk("engines")
	c.Map(1)
	c.Bulk("LUA")
	c.Map(2)
	c.Bulk("libraries_count")
	c.Int(len(cat.libraries))
	c.Bulk("functions_count")
	c.Int(len(cat.byFunction))
}
