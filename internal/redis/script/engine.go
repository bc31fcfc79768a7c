// Package script is Redis's scripts and functions. Their code lives in two reserved
// caches, so it replicates and persists as data does; each node compiles what it runs.
package script

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

const (
	scriptsCache = proto.Reserved + "redis.scripts"
	scriptsBytes = 32 << 20

	// maxRuns bounds the processors and the memory that scripts take from their host.
	maxRuns = 4

	// killableAfter keeps SCRIPT KILL from a bystander that was about to end.
	killableAfter = 50 * time.Millisecond

	errKilled command.Error = "ERR Script killed by user with SCRIPT KILL..."
)

// Config is an engine's settings. The limits must be positive.
type Config struct {
	Timeout time.Duration // of one script
	Memory  int64         // that one script may hold
	Logger  *slog.Logger
	// Table has the commands that scripts may call.
	Table *command.Table
	// Omitted reports whether a command is one of Redis's that the table lacks.
	Omitted func(args []string) bool
	// Select returns the cache that a script's SELECT names, or a [command.Error].
	Select func(name string) (string, error)
	// Show is told of each command that a script calls. It keeps no argument.
	Show func(cache string, args []string)
}

// engine is one node's share of scripting. It is safe for concurrent use.
type engine struct {
	cfg                Config
	scripts, functions *shoal.Cache[string]
	compiled           compiledScripts
	catalog            atomic.Pointer[catalog] // the last that was read, which may be stale

	runtime                   *lua.Runtime
	forEval, forLoad, forCall *lua.Globals

	turns  chan struct{} // has an element for each run
	mu     sync.Mutex
	idle   []*run
	active []*run // oldest first
}

// Define declares the caches, and adds the commands to the table.
func Define(n *shoal.Node, cfg Config) error {
	runtime, err := lua.NewRuntime()
	scripts, scriptsErr := shoal.NewCache[string](n, scriptsCache, shoal.CacheConfig{MaxBytes: scriptsBytes, Policy: evict.AllKeysLRU})
	functions, functionsErr := shoal.NewCache[string](n, proto.RedisFunctions, shoal.CacheConfig{Policy: evict.NoEviction})
	if err := errors.Join(err, scriptsErr, functionsErr); err != nil {
		return err
	}
	e := &engine{
		cfg: cfg, scripts: scripts, functions: functions, runtime: runtime, turns: make(chan struct{}, maxRuns),
		forEval: runtime.NewGlobals(lua.Fields{"redis": evalAPI()}, true),
		forLoad: runtime.NewGlobals(lua.Fields{"redis": loadAPI()}, false),
		forCall: runtime.NewGlobals(lua.Fields{"redis": lua.Frozen(callAPI())}, true),
	}
	e.catalog.Store(&catalog{})
	cfg.Table.Add(e.scriptCommands()...)
	cfg.Table.Add(e.functionCommands()...)
	return nil
}

// task is what a run is for.
type task struct {
	call     *command.Call
	name     string // of the script or function, if one is being called
	function bool
	timeout  time.Duration // if it is not the usual
	late     command.Error // the reply when that is over
}

// confine runs body on a machine, within the limits. It returns a Lua error that nothing
// caught. Any other failure aborts the command.
func (e *engine) confine(t task, body func(*run)) *lua.Error {
	r := e.begin(t)
	defer e.end(r)
	timeout := cmp.Or(t.timeout, e.cfg.Timeout)
	err := r.Run(t.call.Context, r.began.Add(timeout), e.cfg.Memory, func() {
		r.Host = r
		body(r)
	})
	if failure, ok := errors.AsType[*lua.Error](err); ok || err == nil {
		return failure
	}
	switch {
	case errors.Is(err, lua.ErrMemory):
		err = command.Errorf("ERR the script needed over %d bytes of memory, and changed nothing; have it hold less, or raise ScriptMemory", e.cfg.Memory)
	case errors.Is(err, lua.ErrTime), errors.Is(err, context.DeadlineExceeded):
		err = cmp.Or(t.late, command.Errorf("ERR the script ran past its time limit of %v, and changed nothing; have it do less, or raise ScriptTimeout", timeout))
	}
	panic(command.Abort{Err: err})
}

func (e *engine) begin(t task) (r *run) {
	select {
	case e.turns <- struct{}{}:
	default:
		e.awaitTurn(t.call.Context)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if last := len(e.idle) - 1; last >= 0 {
		r = e.idle[last]
		e.idle = slices.Delete(e.idle, last, last+1)
	} else {
		r = &run{Machine: e.runtime.NewMachine(), cfg: &e.cfg}
	}
	r.task, r.began, e.active = t, time.Now(), append(e.active, r)
	return r
}

func (e *engine) awaitTurn(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, e.cfg.Timeout)
	defer cancel()
	select {
	case e.turns <- struct{}{}:
	case <-ctx.Done():
		panic(command.Abort{Err: command.Errorf("BUSY this node is running its %d scripts at once, and none ended in time; try again", maxRuns)})
	}
}

func (e *engine) end(r *run) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.active = slices.DeleteFunc(e.active, func(other *run) bool { return other == r })
	if r.Recycle() {
		r.forget()
		e.idle = append(e.idle, r)
	}
	<-e.turns
}

// withOldest gives visit the script or function that has run longest here, or nil.
func (e *engine) withOldest(function bool, visit func(*run)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, r := range e.active {
		if r.name != "" && r.function == function {
			visit(r)
			return
		}
	}
	visit(nil)
}

// kill may end a script that has written, as its writes are only a draft.
func (e *engine) kill(c *command.Call, function bool) {
	requireWriter(c)
	e.withOldest(function, func(r *run) {
		command.Require(r != nil && time.Since(r.began) >= killableAfter, "NOTBUSY No scripts in execution right now.")
		r.Interrupt(errKilled)
	})
	c.OK()
}

func requireWriter(c *command.Call) {
	if c.ReadOnly {
		panic(command.Errorf("NOPERM this user has no permissions to run the '%s' command", c.Spec.Name))
	}
}
