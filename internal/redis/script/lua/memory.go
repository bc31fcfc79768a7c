package lua

import (
	"slices"
	"strings"
	"unsafe"

	glua "github.com/yuin/gopher-lua"
)

// What things cost, in bytes.
const (
	slotBytes     = 16
	nodeBytes     = 40
	tableBytes    = 80
	stringBytes   = 24 // beside its text
	numberBytes   = 8
	functionBytes = 96
	upvalueBytes  = 56
	// The virtual machine makes numbers in blocks, and one of them keeps its block alive.
	// So tables copy theirs.
	blockBytes = 256
)

// meter holds a run to its memory limit. It adds up what is allocated, and when that
// passes the limit it counts what can still be reached, as the rest is garbage.
type meter struct {
	limit   int64
	used    int64  // the last count, and all that was charged since
	trigger int64  // the value of used at which to count again
	fresh   int64  // charged since the last instruction, so perhaps known only to Go code
	pinned  int64  // likewise, by Go functions that have called back into Lua
	epoch   uint32 // the number of counts, with which tables are marked
	held    Value  // by the host
}

// Charge ends the run unless it has room for n more bytes. Until the running Go function
// returns they are taken to be in use.
func (m *Machine) Charge(n int64) {
	m.fresh += n
	if m.used += n; m.used > m.trigger {
		m.collect()
	}
}

func (m *Machine) collect() {
	if m.used = m.fresh + m.pinned; m.used <= m.limit {
		m.used += m.count()
	}
	if m.used > m.limit {
		m.Halt(ErrMemory)
	}
	m.trigger = max(m.limit, m.used+m.limit/8) // or a script near its limit would do little but count
}

// NewString returns a copy of s, which keeps no larger string alive.
func (m *Machine) NewString(s string) Value {
	m.Charge(stringBytes + int64(len(s)))
	return String(strings.Clone(s))
}

// census is one count of what a run can reach.
type census struct {
	epoch   uint32
	bytes   int64
	seen    map[unsafe.Pointer]struct{}
	pending []Value
}

// count returns the bytes in use, and ends the coroutines that nothing can resume.
func (m *Machine) count() int64 {
	m.epoch++
	c := census{epoch: m.epoch, seen: map[unsafe.Pointer]struct{}{}}
	c.thread(m.main)
	c.add(m.held)
	m.env.ForEach(func(_, v Value) { c.add(v) })
	for _, co := range m.started {
		if co.status != suspended {
			c.add(co)
		}
	}
	for len(c.pending) > 0 {
		m.Tick()
		v := c.pending[len(c.pending)-1]
		c.pending = c.pending[:len(c.pending)-1]
		c.open(v)
	}
	m.started = slices.DeleteFunc(m.started, func(co *coroutine) bool {
		if _, reached := c.seen[unsafe.Pointer(co)]; reached && co.status != dead {
			return false
		}
		co.stop()
		return true
	})
	return c.bytes
}

func (c *census) first(p unsafe.Pointer) bool {
	before := len(c.seen)
	c.seen[p] = struct{}{}
	return len(c.seen) > before
}

func (c *census) add(v Value) {
	switch x := v.(type) {
	case Number:
		c.bytes += numberBytes
	case String:
		const short = 64 // counted each time, to keep seen small
		if len(x) < short || c.first(unsafe.Pointer(unsafe.StringData(string(x)))) {
			c.bytes += stringBytes + int64(len(x))
		}
	case *Table:
		if !x.frozen && x.epoch != c.epoch {
			x.epoch, c.pending = c.epoch, append(c.pending, v)
		}
	case *Function:
		if c.first(unsafe.Pointer(x)) {
			c.pending = append(c.pending, v)
		}
	case *coroutine:
		if c.first(unsafe.Pointer(x)) {
			c.pending = append(c.pending, v)
		}
	case *group:
		c.pending = append(c.pending, v)
	}
}

// register adds a value that the virtual machine stored.
func (c *census) register(v Value) {
	if _, ok := v.(Number); ok {
		c.bytes += blockBytes
	}
	c.add(v)
}

func (c *census) thread(t *thread) {
	c.bytes += int64(len(t.array)) * slotBytes
	for _, v := range t.array {
		c.register(v)
	}
	for f := *t.frame; f != nil; f = f.Parent {
		c.add(f.Fn)
	}
}

func (c *census) open(v Value) {
	switch x := v.(type) {
	case *Table:
		c.bytes += tableBytes + x.bytes()
		for _, v := range x.array {
			c.add(v)
		}
		for i := range x.nodes {
			c.add(x.nodes[i].key)
			c.add(x.nodes[i].value)
		}
		if x.meta != nil {
			c.add(x.meta)
		}
	case *Function:
		c.bytes += functionBytes + int64(len(x.Upvalues))*8
		for _, uv := range x.Upvalues {
			if c.first(unsafe.Pointer(uv)) {
				c.bytes += upvalueBytes
				c.register(uv.Value())
			}
		}
		if !x.IsG {
			if chunk := chunkOf(x.Proto); c.first(unsafe.Pointer(chunk)) {
				c.bytes += chunk.Size
			}
		}
	case *coroutine:
		c.bytes += functionBytes
		if c.add(x.body); x.thread != nil {
			c.bytes += x.overhead()
			c.thread(x.thread)
		}
	case *group:
		for _, v := range x.values {
			c.add(v)
		}
	}
}

// retaining returns a function whose Go closure holds the values.
func (m *Machine) retaining(f Func, values ...Value) *Function {
	m.Charge(functionBytes + int64(len(values))*upvalueBytes)
	fn := NewFunction(f)
	for _, v := range values {
		uv := &glua.Upvalue{}
		uv.SetValue(v)
		fn.Upvalues = append(fn.Upvalues, uv)
	}
	return fn
}

// buffer builds a string within the limits.
type buffer struct {
	m *Machine
	b []byte
}

// grow makes room for n more bytes.
func (w *buffer) grow(n int64) {
	need, have := int64(len(w.b))+n, int64(cap(w.b))
	if need <= have {
		return
	}
	size := max(need, 32, have+min(have, 1<<16+have/4))
	w.m.Tick()
	w.m.Charge(size - have)
	w.b = append(make([]byte, 0, size), w.b...)
}

func (w *buffer) add(s string) {
	w.grow(int64(len(s)))
	w.b = append(w.b, s...)
}

func (w *buffer) byte(c byte) {
	w.grow(1)
	w.b = append(w.b, c)
}

// done returns the string. The buffer must not be used again.
func (w *buffer) done() Value {
	if w.m.Charge(stringBytes); cap(w.b)-len(w.b) > 16+len(w.b)/8 {
		return String(w.b)
	}
	return String(unsafe.String(unsafe.SliceData(w.b), len(w.b)))
}

// Hold counts v as the script's for the rest of the run, in place of the last value held.
func (m *Machine) Hold(v Value) { m.held = v }
