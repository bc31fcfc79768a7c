package script

import (
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

const (
	loadTimeout = 500 * time.Millisecond // as in Redis

	badName = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long"
)

// library is compiled code, and what it registers. It never changes.
type library struct {
	name, code string
	chunk      *lua.Chunk
	functions  []function
	bytes      int64
}

type function struct {
	name        string
	description *string
	flags       flags
}

// registry receives the functions of a library as its code runs. That happens again for
// each call, so that no call can leave anything to the next.
type registry struct {
	wanted   string // the function that is to be called, if any
	callback lua.Value

	functions []function // if none is
	names     map[string]bool
	bytes     int64
}

func validName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(c rune) bool {
		return c != '_' && (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z')
	})
}

// libraryName reads a library's shebang.
func libraryName(code string) (name, rest string) {
	command.Require(strings.HasPrefix(code, "#!"), "ERR Missing library metadata")
	words, rest := shebang(code, "ERR Invalid library metadata")
	for i, word := range words[1:] {
		key, value, found := strings.Cut(word, "=")
		command.Require(found && command.Is(key, "name"), command.Errorf("ERR Invalid metadata value given: %s", word))
		command.Require(i == 0, "ERR Invalid metadata value, name argument was given multiple times")
		name = value
	}
	command.Require(len(words) > 1, "ERR Library name was not given")
	command.Require(validName(name), "ERR "+badName)
	command.Require(command.Is(words[0], "#!lua"), command.Errorf("ERR Engine '%s' not found", words[0][2:]))
	return name, rest
}

// newLibrary compiles code and runs it. That of a library which is new to the cluster
// has little time, so that it will have enough on any node.
func (e *engine) newLibrary(c *command.Call, code string, isNew bool) *library {
	lib := &library{code: strings.Clone(code)}
	var err error
	lib.name, code = libraryName(lib.code)
	_ = e.confine(task{call: c}, func(r *run) { lib.chunk, err = r.Compile(code, "@user_function") })
	if err != nil {
		panic(command.Errorf("ERR Error compiling function: %v", err))
	}
	t, found := task{call: c}, &registry{names: map[string]bool{}}
	if isNew {
		t.timeout, t.late = min(loadTimeout, e.cfg.Timeout), "ERR Error registering functions: ERR FUNCTION LOAD timeout"
	}
	if failure := e.confine(t, func(r *run) { e.register(r, lib, found) }); failure != nil {
		panic(command.Error("ERR Error registering functions: " + errorText(failure)))
	}
	command.Require(len(found.functions) > 0, "ERR No functions registered")
	lib.functions, lib.bytes = found.functions, lib.chunk.Size+found.bytes
	return lib
}

func (e *engine) register(r *run, lib *library, into *registry) {
	r.loading = into
	r.Use(e.forLoad)
	r.Call(r.Load(lib.chunk))
	r.loading = nil
}

func registerFunction(a lua.Args) lua.Value {
	r := runOf(a)
	r.require(r.loading != nil, "redis.register_function can only be called on FUNCTION LOAD command")
	r.require(len(a.Values) == 1 || len(a.Values) == 2, "wrong number of arguments to redis.register_function")
	var f function
	var ok bool
	callback, _ := a.At(2).(*lua.Function)
	if len(a.Values) == 1 {
		f, callback = r.namedArguments(a.At(1))
	} else {
		f.name, ok = lua.ToString(a.At(1))
		r.require(ok, "first argument to redis.register_function must be a string")
		r.require(callback != nil, "second argument to redis.register_function must be a function")
	}
	if r.loading.wanted == "" {
		r.enlist(f)
	} else if f.name == r.loading.wanted {
		r.loading.callback = callback
		r.Hold(callback)
	}
	return nil
}

func (r *run) enlist(f function) {
	into := r.loading
	if into.bytes += int64(len(f.name))*2 + 256; f.description != nil {
		into.bytes += int64(len(*f.description))
	}
	if into.bytes > maxLibraryCode {
		r.Halt(errTooMuchCode)
	}
	r.require(validName(f.name), badName)
	r.require(!into.names[f.name], "Function already exists in the library")
	f.flags |= declared
	into.names[f.name], into.functions = true, append(into.functions, f)
}

func (r *run) namedArguments(v lua.Value) (f function, callback *lua.Function) {
	t, ok := v.(*lua.Table)
	r.require(ok, "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).")
	named := false
	for k, v := range t.All() {
		key, ok := lua.ToString(k)
		r.require(ok, "named argument key given to redis.register_function is not a string")
		switch text, isText := lua.ToString(v); {
		case command.Is(key, "function_name"):
			r.require(isText, "function_name argument given to redis.register_function must be a string")
			f.name, named = text, true
		case command.Is(key, "description"):
			r.require(isText, "description argument given to redis.register_function must be a string")
			f.description = new(text)
		case command.Is(key, "callback"):
			callback, ok = v.(*lua.Function)
			r.require(ok, "callback argument given to redis.register_function must be a function")
		case command.Is(key, "flags"):
			f.flags = r.flagsOf(v)
		default:
			r.require(false, "unknown argument given to redis.register_function")
		}
	}
	r.require(named, "redis.register_function must get a function name argument")
	r.require(callback != nil, "redis.register_function must get a callback argument")
	return f, callback
}

func (r *run) flagsOf(v lua.Value) (f flags) {
	list, ok := v.(*lua.Table)
	r.require(ok, "flags argument to redis.register_function must be a table representing function flags")
	for i := 1; !lua.IsNil(list.Item(i)); i++ {
		name, _ := lua.ToString(list.Item(i))
		flag := flagNamed(strings.ToLower(name))
		r.require(flag != 0, "unknown flag given")
		f |= flag
	}
	return f
}
