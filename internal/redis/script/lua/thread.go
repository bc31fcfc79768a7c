package lua

import (
	"context"
	"fmt"
	"reflect"
	"strings"
	"unsafe"

	glua "github.com/yuin/gopher-lua"
)

// These mirror the first fields of gopher-lua's private types. Its API does not show
// what a stack holds, and its own recovery from an error detaches the upvalues of
// functions that are still running.
type (
	frame struct {
		Idx                 int
		Fn                  *Function
		Parent              *frame
		Pc, Base, LocalBase int
	}
	registers struct {
		array []Value
		top   int
	}
	upvalue struct {
		next  *upvalue
		reg   *registers
		index int
	}
	callStack interface {
		Sp() int
		SetSp(int)
	}
)

// checkMirrors fails if the program was built with a gopher-lua that has other innards.
func checkMirrors() error {
	state := reflect.TypeFor[glua.LState]()
	stack, ok := state.FieldByName("stack")
	flag, found := state.FieldByName("hasErrorFunc")
	ok = ok && found && stack.Type.Implements(reflect.TypeFor[callStack]()) && flag.Type.Kind() == reflect.Bool
	for name, mirror := range map[string]reflect.Type{
		"currentFrame": reflect.TypeFor[frame](), "reg": reflect.TypeFor[registers](), "uvcache": reflect.TypeFor[upvalue](),
	} {
		field, found := state.FieldByName(name)
		ok = ok && found && field.Type.Kind() == reflect.Pointer && field.Type.Elem().Kind() == reflect.Struct
		for i := 0; ok && i < mirror.NumField(); i++ {
			want := mirror.Field(i)
			got, found := field.Type.Elem().FieldByName(want.Name)
			ok = found && got.Offset == want.Offset && got.Type.Kind() == want.Type.Kind()
		}
	}
	if !ok {
		return fmt.Errorf("scripts cannot be confined with this version of %s; build with v1.1.2", state.PkgPath())
	}
	return nil
}

const firstRegisters = 256

// thread is a Lua stack. It is also its state's context, since the virtual machine asks
// that whether it is done before each instruction.
type thread struct {
	context.Context //nolint:containedctx // only to be one
	*registers

	m     *Machine
	state *glua.LState
	frame **frame   // the running function's
	open  **upvalue // in order of index
	calls callStack
}

func (m *Machine) newThread(frames, slots int) *thread {
	state := glua.NewState(glua.Options{
		CallStackSize: frames, RegistrySize: firstRegisters, RegistryMaxSize: slots, RegistryGrowStep: slots / 16, SkipOpenLibs: true,
	})
	field := func(name string) reflect.Value { return reflect.ValueOf(state).Elem().FieldByName(name) }
	address := func(name string) unsafe.Pointer { return field(name).Addr().UnsafePointer() }
	t := &thread{
		Context: context.Background(), m: m, state: state,
		registers: *(**registers)(address("reg")), frame: (**frame)(address("currentFrame")), open: (**upvalue)(address("uvcache")),
	}
	t.calls, _ = reflect.TypeAssert[callStack](reflect.NewAt(field("stack").Type(), address("stack")).Elem())
	*(*bool)(address("hasErrorFunc")) = true // so it leaves upvalues to unwind
	state.SetContext(t)
	state.Panic = func(state *glua.LState) {
		_, text, _ := strings.Cut(state.Get(-1).String(), " ") // after its idea of the position
		m.Fail("%s", strings.Replace(text, "registry", "stack", 1))
	}
	return t
}

// Done is called before each instruction.
func (t *thread) Done() <-chan struct{} {
	t.m.fresh = 0
	t.m.Tick()
	return nil
}

// mark is a point to which a thread can be unwound.
type mark struct {
	frame   *frame
	sp, top int
}

func (t *thread) mark() mark { return mark{*t.frame, t.calls.Sp(), t.top} }

func (t *thread) unwind(to mark) {
	link := t.open
	for *link != nil && (*link).index < to.top {
		link = &(*link).next
	}
	for uv := *link; uv != nil; uv = uv.next {
		(*glua.Upvalue)(unsafe.Pointer(uv)).Close()
	}
	*link, *t.frame = nil, to.frame
	t.calls.SetSp(to.sp)
	clear(t.array[to.top:max(t.top, to.top)])
	t.top = to.top
}

// caller returns the frame that is so many levels above the running one, or nil.
func (t *thread) caller(level int) *frame {
	f := *t.frame
	for ; level > 0 && f != nil; level-- {
		for f = f.Parent; f.isOperator(); {
			f = f.Parent
		}
	}
	return f
}
