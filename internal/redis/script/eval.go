package script

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

const (
	compiledBytes = 32 << 20
	digestLength  = 40
	// keepWithin is how long EVAL tries to keep its script, which it can run regardless.
	keepWithin = time.Second

	// runs are the flags of the commands that run code.
	runs = command.NoScript | command.MayReplicate | command.Slow
)

type script struct {
	chunk *lua.Chunk
	flags flags
}

// compiledScripts holds scripts by digest. A digest's code never changes, and whether it
// is loaded is always asked of the cache, so nothing here can be stale.
type compiledScripts struct {
	mu       sync.RWMutex
	byDigest map[string]script
	bytes    int64
}

func (s *compiledScripts) get(sha string) (script, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	found, ok := s.byDigest[sha]
	return found, ok
}

// put makes room by dropping scripts at random.
func (s *compiledScripts) put(sha string, added script) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.byDigest[sha]; ok || added.chunk.Size > compiledBytes {
		return
	}
	s.bytes += added.chunk.Size
	for other, old := range s.byDigest {
		if s.bytes <= compiledBytes {
			break
		}
		s.bytes -= old.chunk.Size
		delete(s.byDigest, other)
	}
	if s.byDigest == nil {
		s.byDigest = map[string]script{}
	}
	s.byDigest[strings.Clone(sha)] = added
}

func (e *engine) scriptCommands() []*command.Spec {
	const group, manages = "scripting", command.NoScript | command.Slow
	keys := command.Counted(2, false)
	return []*command.Spec{
		{Name: "eval", Arity: -3, Flags: runs, Group: group, Keys: keys, Run: e.eval,
			Summary: "A script that passes its limit of time or memory ends with an error, and changes nothing."},
		{Name: "eval_ro", Arity: -3, Flags: runs | command.ReadOnly, Group: group, Keys: keys, Run: e.eval},
		{Name: "evalsha", Arity: -3, Flags: runs, Group: group, Keys: keys, Run: e.evalSHA},
		{Name: "evalsha_ro", Arity: -3, Flags: runs | command.ReadOnly, Group: group, Keys: keys, Run: e.evalSHA},
		{Name: "script", Arity: -2, Group: group, Subcommands: []*command.Spec{
			{Name: "script|load", Arity: 3, Flags: manages, Group: group, Run: e.loadScript,
				Summary: "Loads it on every node. Past 32 MiB on a node, the least recently used scripts are dropped."},
			{Name: "script|exists", Arity: -3, Flags: manages, Group: group, Run: e.scriptsExist},
			{Name: "script|flush", Arity: -2, Flags: manages, Group: group, Run: e.flushScripts},
			{Name: "script|kill", Arity: 2, Flags: command.NoScript, Group: group, Run: func(c *command.Call) { e.kill(c, false) },
				Summary: "Ends the oldest script on this node, even if it has written, and discards its writes."},
			{Name: "script|debug", Arity: 3, Flags: command.NoScript, Group: group, Run: debugScripts, Summary: "Takes only NO: there is no debugger."},
			command.Help("script",
				"EXISTS <sha1> [<sha1> ...]", "    Tell which of the scripts are loaded.",
				"FLUSH [ASYNC|SYNC]", "    Drop all scripts, on every node.",
				"KILL", "    End the script that has run longest on this node, and discard its writes.",
				"LOAD <script>", "    Load a script on every node, and return its SHA1 digest."),
		}},
	}
}

func (e *engine) compile(c *command.Call, sha, body string) script {
	s, ok := e.compiled.get(sha)
	if ok {
		return s
	}
	var code string
	var err error
	s.flags, code = scriptFlags(body)
	_ = e.confine(task{call: c}, func(r *run) { s.chunk, err = r.Compile(code, "@user_script") })
	if err != nil {
		panic(command.Errorf("ERR Error compiling script (new function): %v", err))
	}
	e.compiled.put(sha, s)
	return s
}

// stored returns the code of a script, if it is loaded.
func (e *engine) stored(c *command.Call, sha string) (body string, ok bool) {
	if len(sha) != digestLength {
		return "", false
	}
	body, err := e.scripts.Get(c.Context, strings.Clone(sha))
	if !errors.Is(err, shoal.ErrNotFound) {
		command.Must(err)
	}
	return body, err == nil
}

func (e *engine) eval(c *command.Call) {
	keys, args := keysAndArgs(c, command.ErrNotInteger)
	sha := digest(c.Args[1])
	s := e.compile(c, sha, c.Args[1])
	ctx, cancel := context.WithTimeout(c.Context, keepWithin)
	if _, err := e.scripts.Get(ctx, sha); errors.Is(err, shoal.ErrNotFound) {
		_ = e.scripts.Set(ctx, sha, strings.Clone(c.Args[1])) // without it EVALSHA says NOSCRIPT, and clients send it again
	}
	cancel()
	e.runScript(c, sha, s, keys, args)
}

func (e *engine) evalSHA(c *command.Call) {
	const errNoScript = "NOSCRIPT No matching script. Please use EVAL."
	command.Require(len(c.Args[1]) == digestLength, errNoScript)
	keys, args := keysAndArgs(c, command.ErrNotInteger)
	sha := strings.ToLower(c.Args[1])
	body, ok := e.stored(c, sha)
	command.Require(ok, errNoScript)
	e.runScript(c, sha, e.compile(c, sha, body), keys, args)
}

func (e *engine) runScript(c *command.Call, sha string, s script, keys, args []string) {
	e.execute(task{call: c, name: sha}, s.flags, func(r *run) lua.Value {
		r.Use(e.forEval)
		r.Define("KEYS", r.list(keys))
		r.Define("ARGV", r.list(args))
		return r.Call(r.Load(s.chunk))
	})
}

func (e *engine) loadScript(c *command.Call) {
	sha := digest(c.Args[2])
	e.compile(c, sha, c.Args[2])
	if _, ok := e.stored(c, sha); !ok {
		command.Must(e.scripts.Set(c.Context, sha, strings.Clone(c.Args[2])))
	}
	c.Bulk(sha)
}

func (e *engine) scriptsExist(c *command.Call) {
	c.Array(len(c.Args) - 2)
	for _, sha := range c.Args[2:] {
		_, ok := e.stored(c, strings.ToLower(sha))
		c.Bit(ok)
	}
}

func isFlushMode(args []string) bool {
	return len(args) == 0 || len(args) == 1 && (command.Is(args[0], "sync") || command.Is(args[0], "async"))
}

func (e *engine) flushScripts(c *command.Call) {
	requireWriter(c)
	command.Require(isFlushMode(c.Args[2:]), "ERR SCRIPT FLUSH only support SYNC|ASYNC option")
	command.Must(e.scripts.DeletePrefix(c.Context, ""))
	c.OK()
}

func debugScripts(c *command.Call) {
	command.Require(!command.Is(c.Args[2], "yes") && !command.Is(c.Args[2], "sync"), "ERR shoal does not support the Lua debugger; debug the script on a Redis server")
	command.Require(command.Is(c.Args[2], "no"), "ERR Use SCRIPT DEBUG YES/SYNC/NO")
	c.OK()
}
