package script

import (
	"crypto/sha1" //nolint:gosec // it names scripts, as in Redis
	"encoding/hex"
	"log/slog"
	"maps"
	"strings"
	"unsafe"

	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

const (
	maxLogLines = 100 // of one run
	maxLogBytes = 4 << 10
)

func digest(s string) string {
	sum := sha1.Sum(unsafe.Slice(unsafe.StringData(s), len(s))) //nolint:gosec // as above
	return hex.EncodeToString(sum[:])
}

// commonAPI is the part of the table "redis" that all code has.
func commonAPI() lua.Fields {
	return lua.Fields{
		"log": lua.NewFunction(log), "REDIS_VERSION": lua.String("7.0.15"), "REDIS_VERSION_NUM": lua.Number(0x07000f),
		"LOG_DEBUG": lua.Number(0), "LOG_VERBOSE": lua.Number(1), "LOG_NOTICE": lua.Number(2), "LOG_WARNING": lua.Number(3),
	}
}

// loadAPI is for a library's code.
func loadAPI() *lua.Table {
	return lua.Strict(lua.Library(map[string]lua.Func{"register_function": registerFunction}, commonAPI()))
}

// callAPI is for a function.
func callAPI() lua.Fields {
	fields := lua.Library(map[string]lua.Func{
		"call": func(a lua.Args) lua.Value {
			reply, failed := runOf(a).command(a.Values)
			if failed {
				a.Throw(reply)
			}
			return reply
		},
		"pcall": func(a lua.Args) lua.Value {
			reply, _ := runOf(a).command(a.Values)
			return reply
		},
		"sha1hex": func(a lua.Args) lua.Value {
			runOf(a).require(len(a.Values) == 1, "wrong number of arguments")
			text, _ := lua.ToString(a.At(1))
			return a.NewString(digest(text))
		},
		"error_reply":   replyOf(func(r *run, text string) *lua.Table { return r.errorReply(strings.TrimPrefix(text, "-")) }),
		"status_reply":  replyOf(func(r *run, text string) *lua.Table { return r.record("ok", lua.String(text)) }),
		"setresp":       setResp,
		"set_repl":      setRepl,
		"acl_check_cmd": checkCommand,
	}, commonAPI())
	maps.Copy(fields, lua.Fields{
		"REPL_NONE": lua.Number(0), "REPL_AOF": lua.Number(1), "REPL_SLAVE": lua.Number(2), "REPL_REPLICA": lua.Number(2), "REPL_ALL": lua.Number(3),
	})
	return fields
}

// evalAPI is for a script.
func evalAPI() *lua.Table {
	return lua.Frozen(lua.Library(map[string]lua.Func{
		"replicate_commands": func(lua.Args) lua.Value { return lua.Bool(true) },
		// These two do nothing in Redis either, outside its debugger.
		"breakpoint": func(lua.Args) lua.Value { return lua.Bool(false) },
		"debug":      func(lua.Args) lua.Value { return nil },
	}, callAPI()))
}

func replyOf(build func(*run, string) *lua.Table) lua.Func {
	return func(a lua.Args) lua.Value {
		text, ok := a.At(1).(lua.String)
		if !ok || len(a.Values) != 1 {
			return runOf(a).errorReply("ERR wrong number or type of arguments")
		}
		return build(runOf(a), string(text))
	}
}

func whole(v lua.Value) int64 {
	f, _ := lua.ToNumber(v)
	return lua.Truncate(f)
}

func setResp(a lua.Args) lua.Value {
	r, version := runOf(a), whole(a.At(1))
	r.require(len(a.Values) == 1, "redis.setresp() requires one argument.")
	r.require(version == 2 || version == 3, "RESP version must be 2 or 3.")
	r.reply.RESP3 = version == 3
	return nil
}

// setRepl only checks its argument, as a replica is a copy of all that its owner has.
func setRepl(a lua.Args) lua.Value {
	r := runOf(a)
	r.require(len(a.Values) == 1, "redis.set_repl() requires two arguments.")
	r.require(whole(a.At(1))&^3 == 0, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
	return nil
}

func checkCommand(a lua.Args) lua.Value {
	r := runOf(a)
	problem := r.readWords(a.Values)
	r.require(problem == "", problem)
	spec, _ := r.cfg.Table.Find(r.words)
	if named := r.cfg.Table.Named(r.words[0]); spec == nil && named != nil && named.Subcommands == nil {
		spec = named // the arguments need not fit
	}
	r.require(spec != nil, "Invalid command passed to redis.acl_check_cmd()")
	return lua.Bool(r.permitted(spec))
}

func log(a lua.Args) lua.Value {
	r, level := runOf(a), whole(a.At(1))
	_, isNumber := lua.ToNumber(a.At(1))
	r.require(len(a.Values) >= 2, "redis.log() requires two arguments or more.")
	r.require(isNumber, "First argument must be a number (log level).")
	r.require(0 <= level && level <= 3, "Invalid debug level.")
	severity := [...]slog.Level{slog.LevelDebug, slog.LevelDebug, slog.LevelInfo, slog.LevelWarn}[level]
	if r.logged == maxLogLines || !r.cfg.Logger.Enabled(r.call.Context, severity) {
		return nil
	}
	var line []byte
	for _, v := range a.Values[1:] {
		if text, ok := lua.ToString(v); ok && len(line) < maxLogBytes {
			line = append(append(line, ' '), text[:min(len(text), maxLogBytes-len(line))]...)
		}
	}
	r.logged++
	r.cfg.Logger.Log(r.call.Context, severity, "a Redis script logged", "script", strings.Clone(r.name), "text", strings.TrimPrefix(string(line), " "))
	return nil
}
