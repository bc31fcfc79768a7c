package lua

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	glua "github.com/yuin/gopher-lua"
)

const (
	maxFrames    = 20000 // nested Lua calls, as in Lua
	maxRegisters = 200000
	maxDepth     = 200  // nested calls from Go back into Lua, as in Lua
	maxResults   = 8000 // with the arguments, as in Lua
	pollEvery    = 10 * time.Millisecond
)

// The errors of a run that passes its limits. No script can catch them.
var (
	ErrTime   = errors.New("the script ran out of time")
	ErrMemory = errors.New("the script ran out of memory")
)

// Error is a Lua error that nothing caught.
type Error struct {
	Value  Value
	Source string // like "@user_script", or empty if no Lua function was running
	Line   int
}

func (e *Error) Error() string {
	if text, ok := ToString(e.Value); ok {
		return text
	}
	return e.Value.String()
}

// halt is the panic that ends a run.
type halt struct{ err error }

// Runtime is what all machines share. It never changes.
type Runtime struct {
	operators *glua.LTable // the metatable of every value, for the virtual machine
	helpers   map[helper]Value
	library   map[string]Value
	stringsMT *Table
}

// NewRuntime builds the libraries.
func NewRuntime() (*Runtime, error) {
	strings := Frozen(stringLibrary())
	r := &Runtime{operators: operators(), helpers: helpers(), library: baseLibrary(), stringsMT: Frozen(Fields{"__index": strings})}
	r.library["string"] = strings
	for name, fields := range map[string]Fields{
		"table": tableLibrary(), "math": mathLibrary(), "coroutine": coroutineLibrary(), "bit": bitLibrary(),
		"struct": structLibrary(), "cmsgpack": msgpackLibrary(), "cjson": jsonLibrary(nil),
	} {
		r.library[name] = Frozen(fields)
	}
	return r, checkMirrors()
}

// Machine runs one script at a time, and keeps nothing of it.
type Machine struct {
	*Runtime
	Host any // for the host's functions, until the run ends

	main    *thread
	thread  *thread // the running one
	env     *glua.LTable
	depth   int
	running *coroutine
	started []*coroutine // those with a goroutine
	json    jsonSettings
	seed    uint64 // of math.random, with bit 48 set once it is chosen

	meter
	ctx      context.Context //nolint:containedctx // the run's
	deadline time.Time
	timer    *time.Timer
	due      atomic.Bool // it is time to poll
	stop     atomic.Pointer[error]
	spoiled  bool
}

// NewMachine returns an idle machine.
func (r *Runtime) NewMachine() *Machine {
	m := &Machine{Runtime: r, env: &glua.LTable{Metatable: Nil()}}
	m.main = m.newThread(maxFrames, maxRegisters)
	for _, v := range []Value{Nil(), Bool(true), Number(0), String(""), &Function{}, &Table{}, &coroutine{}, opaque{}} {
		m.main.state.SetMetatable(v, r.operators)
	}
	m.timer = time.AfterFunc(time.Hour, func() { m.due.Store(true) })
	m.timer.Stop()
	return m
}

// Run calls body, which alone may use the machine's other methods, except Interrupt. It
// returns an [*Error], a limit's or the context's error, or that given to Halt or Interrupt.
func (m *Machine) Run(ctx context.Context, deadline time.Time, memory int64, body func()) (err error) {
	m.ctx, m.deadline, m.thread, m.json, m.seed = ctx, deadline, m.main, defaultJSONSettings(), 0
	m.meter = meter{limit: memory, trigger: memory, epoch: m.epoch}
	m.timer.Reset(pollEvery)
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case halt:
			err = cause.err
		default:
			m.spoiled, err = true, fmt.Errorf("a fault in the interpreter: %v", cause)
		}
		m.reset()
	}()
	if failure := m.protect(body); failure != nil {
		return failure
	}
	return nil
}

func (m *Machine) reset() {
	m.timer.Stop()
	for _, co := range m.started {
		co.stop()
	}
	m.main.unwind(mark{})
	if clear(m.main.array); len(m.main.array) > firstRegisters {
		m.main.array = make([]Value, firstRegisters)
	}
	m.env.ForEach(func(name, _ Value) { m.env.RawSet(name, Nil()) })
	m.Host, m.ctx, m.held, m.running, m.started, m.depth = nil, nil, nil, nil, nil, 0
}

// Recycle reports whether the machine may run again. One that has held much may not,
// as its dead frames could keep that alive. No Interrupt may be under way.
func (m *Machine) Recycle() bool {
	m.stop.Store(nil)
	return !m.spoiled && m.epoch == 0 && m.used < 1<<20
}

// Interrupt ends the run with err. Any goroutine may call it.
func (m *Machine) Interrupt(err error) {
	m.stop.Store(&err)
	m.due.Store(true)
}

// Halt ends the run with err, past any pcall.
func (m *Machine) Halt(err error) { panic(halt{err}) }

// Tick ends the run if its time is up. A loop that may be long calls it.
func (m *Machine) Tick() {
	if m.due.Load() {
		m.poll()
	}
}

func (m *Machine) poll() {
	m.due.Store(false)
	if err := m.stop.Load(); err != nil {
		m.Halt(*err)
	} else if !time.Now().Before(m.deadline) {
		m.Halt(ErrTime)
	} else if err := m.ctx.Err(); err != nil {
		m.Halt(err)
	}
	m.timer.Reset(pollEvery)
}

// Throw raises a Lua error.
func (m *Machine) Throw(v Value) {
	e := &Error{Value: v}
	if chunk, at := siteOf(m.blamed()); chunk != nil {
		e.Source, e.Line = chunk.source, at.line
	}
	panic(e)
}

// Fail raises a Lua error, whose text starts with the script's position.
func (m *Machine) Fail(format string, args ...any) {
	m.Throw(m.NewString(position(m.blamed()) + fmt.Sprintf(format, args...)))
}

// blamed returns the running frame, or its caller's if it is Go's.
func (m *Machine) blamed() *frame {
	f := m.thread.caller(0)
	if f != nil && f.Fn.IsG {
		return m.thread.caller(1)
	}
	return f
}

func position(f *frame) string {
	if chunk, at := siteOf(f); chunk != nil {
		return fmt.Sprintf("%s:%d: ", chunk.name, at.line)
	}
	return ""
}

// protect runs body. After a Lua error it puts the thread back as it was.
func (m *Machine) protect(body func()) (failure *Error) {
	t, depth, pinned := m.thread, m.depth, m.pinned
	start := t.mark()
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case *Error:
			t.unwind(start)
			failure, m.depth, m.pinned = cause, depth, pinned
		default:
			panic(cause)
		}
	}()
	body()
	return nil
}

// Push puts values on the stack, where they count as the script's. See [Func].
func (m *Machine) Push(values ...Value) {
	for _, v := range values {
		m.thread.state.Push(v)
	}
}

// nest runs Lua from Go, while what the Go function has made stays charged.
func (m *Machine) nest(body func()) {
	if m.depth >= maxDepth {
		if m.thread.caller(0).isOperator() {
			m.Fail("C stack overflow")
		}
		m.Throw(String("C stack overflow"))
	}
	depth, pinned, fresh := m.depth, m.pinned, m.fresh
	m.depth, m.pinned, m.fresh = depth+1, pinned+fresh, 0
	body()
	m.depth, m.pinned, m.fresh = depth, pinned, fresh
}

// invoke calls fn, and leaves so many of its results on the stack.
func (m *Machine) invoke(results int, fn Value, args ...Value) {
	m.Push(fn)
	m.Push(args...)
	m.nest(func() { m.thread.state.Call(len(args), results) })
}

// Call calls fn, and returns its first result.
func (m *Machine) Call(fn Value, args ...Value) Value {
	m.invoke(1, fn, args...)
	t := m.thread
	t.top--
	result := t.array[t.top]
	t.array[t.top] = nil
	return result
}

// Globals is a set of global variables, which no script can change.
type Globals struct{ metatable *glua.LTable }

// NewGlobals returns the variables given, with _G and the libraries if standard is set.
func (r *Runtime) NewGlobals(own Fields, standard bool) *Globals {
	missing := NewFunction(func(a Args) Value {
		if v := a.env.RawGet(a.At(2)); !IsNil(v) {
			return v
		}
		return undefined(a)
	})
	all, native := Fields{}, &glua.LTable{Metatable: indexedBy(missing)}
	if standard {
		for name, v := range r.library {
			all[name] = v
		}
		all["_G"] = Bool(true) // until there is a table
	}
	for name, v := range own {
		all[name] = v
	}
	table := Frozen(all)
	if table.meta = Frozen(Fields{"__index": missing}); standard {
		*table.find(String("_G")) = table
	}
	for name, v := range table.All() {
		native.RawSet(name, v)
	}
	return &Globals{indexedBy(native)}
}

func indexedBy(v Value) *glua.LTable {
	t := &glua.LTable{Metatable: Nil()}
	t.RawSetString("__index", v)
	return t
}

// Strict is [Frozen], but reading a field that is missing is an error.
func Strict(fields Fields) *Table {
	t := Frozen(fields)
	t.meta = Frozen(Fields{"__index": NewFunction(undefined)})
	return t
}

func undefined(a Args) Value {
	name, ok := ToString(a.At(2))
	if !ok {
		a.Fail("Second argument to luaProtectedTableError must be a string or number")
	}
	a.Fail("Script attempted to access nonexistent global variable '%s'", name)
	return nil
}

// Use makes g the variables of all the run's functions, old and new.
func (m *Machine) Use(g *Globals) { m.env.Metatable = g.metatable }

// Define adds a global variable for the rest of the run.
func (m *Machine) Define(name string, v Value) { m.env.RawSetString(name, v) }

// unlimited returns a machine that can only build tables.
func unlimited() *Machine { return &Machine{meter: meter{trigger: math.MaxInt64}} }
