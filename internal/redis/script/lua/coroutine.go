package lua

import (
	"fmt"
	"iter"
	"slices"

	glua "github.com/yuin/gopher-lua"
)

const (
	coroutineFrames    = 200
	coroutineRegisters = 16 << 10
	coroutineBytes     = 40 << 10 // its frames and its goroutine
	goFrameBytes       = 1 << 10  // the most that a Lua call adds to the goroutine's stack
)

type status string

const (
	suspended status = "suspended"
	running   status = "running"
	normal    status = "normal"
	dead      status = "dead"
)

// coroutine is a thread on a Go coroutine, which ends with the run at the latest.
type coroutine struct {
	body   *Function
	status status
	thread *thread // from its first resume until it is dead

	next    func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	depth   int     // the machine's, at which it may yield
	passed  []Value // by resume, yield or return
	failure *Error
}

func (co *coroutine) String() string        { return fmt.Sprintf("thread: %p", co) }
func (co *coroutine) Type() glua.LValueType { return glua.LTThread }

func (co *coroutine) overhead() int64 {
	return coroutineBytes + int64(co.thread.calls.Sp())*goFrameBytes
}

func coroutineLibrary() Fields {
	return Library(map[string]Func{
		"create": func(a Args) Value { return newCoroutine(a) },
		"resume": func(a Args) Value {
			results, failure := a.resume(a.coroutine(1), a.Values[1:])
			if failure != nil {
				return a.results(Bool(false), failure)
			}
			a.Push(Bool(true))
			return a.results(results...)
		},
		"running": func(a Args) Value {
			if a.running == nil {
				return Nil()
			}
			return a.running
		},
		"status": func(a Args) Value { return String(a.coroutine(1).status) },
		"wrap":   wrap,
		"yield":  yield,
	}, nil)
}

func (a Args) coroutine(i int) *coroutine {
	co, ok := a.At(i).(*coroutine)
	a.check(ok, i, "coroutine expected")
	return co
}

func newCoroutine(a Args) *coroutine {
	body, ok := a.At(1).(*Function)
	a.check(ok && !body.IsG, 1, "Lua function expected")
	a.Charge(functionBytes)
	return &coroutine{body: body, status: suspended}
}

func wrap(a Args) Value {
	co := newCoroutine(a)
	return a.retaining(func(a Args) Value {
		results, failure := a.resume(co, a.Values)
		if failure != nil {
			return raise(Args{a.Machine, []Value{failure}})
		}
		return a.results(results...)
	}, co)
}

// abandoned is the panic that unwinds a coroutine which will not be resumed.
type abandoned struct{}

func (m *Machine) start(co *coroutine) {
	m.Charge(coroutineBytes)
	t := m.newThread(coroutineFrames, coroutineRegisters)
	t.state.G, co.thread = m.main.state.G, t
	co.next, co.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			t.unwind(mark{})
			co.status, co.thread = dead, nil
			if cause := recover(); cause != nil && cause != (abandoned{}) {
				panic(cause)
			}
		}()
		co.yield = yield
		co.failure = m.protect(func() {
			m.Push(co.body)
			m.Push(co.passed...)
			t.state.Call(len(co.passed), glua.MultRet)
			co.passed = slices.Clone(t.array[:t.top])
		})
	})
	m.started = append(m.started, co)
}

// resume returns what the coroutine yields or returns, or else the value of an error.
func (m *Machine) resume(co *coroutine, args []Value) (results []Value, failure Value) {
	if co.status != suspended {
		return nil, String("cannot resume " + co.status + " coroutine")
	} else if m.depth >= maxDepth {
		return nil, String("C stack overflow")
	}
	if co.thread == nil {
		m.start(co)
	}
	resumer, t := m.running, m.thread
	if resumer != nil {
		resumer.status = normal
	}
	m.nest(func() {
		co.status, co.depth, co.passed, m.running, m.thread = running, m.depth, args, co, co.thread
		co.next()
	})
	if m.running, m.thread = resumer, t; resumer != nil {
		resumer.status = running
	}
	if results, co.passed = co.passed, nil; co.failure != nil {
		failure, co.failure = co.failure.Value, nil
	}
	return results, failure
}

func yield(a Args) Value {
	co := a.running
	if co == nil || co.depth != a.depth {
		a.Throw(String("attempt to yield across metamethod/C-call boundary"))
	}
	// The most by which its stacks may have grown.
	a.Charge(int64(len(co.thread.array))*slotBytes + int64(co.thread.top)*blockBytes + co.overhead() - coroutineBytes)
	co.status, co.passed = suspended, a.Values
	if !co.yield(struct{}{}) {
		panic(abandoned{})
	}
	return a.results(co.passed...)
}
