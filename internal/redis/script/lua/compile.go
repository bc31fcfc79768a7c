package lua

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"
)

const (
	// What the parser and the compiler take, in bytes.
	perToken    = 400
	perFunction = 20 << 10

	maxInstructions = 1<<17 - 1 // of one function: the longest jump
	maxUpvalues     = 255
)

// Chunk is compiled code, which any machine can run.
type Chunk struct {
	opaque
	Size int64 // in bytes

	proto        *glua.FunctionProto
	source, name string // as in "@user_script" and "user_script"
	sites        []site // what the compiler was given for line numbers are indices of these
}

// site is a place in the source, with what an error there needs to say.
type site struct {
	line     int
	call     bool // the last operand is the function
	operands []variable
}

// variable is where an operand came from. Its kind is like "local", or empty.
type variable struct{ kind, name string }

func (s site) operand(i int) variable {
	if i < 0 || i >= len(s.operands) {
		return variable{}
	}
	return s.operands[i]
}

func chunkOf(p *glua.FunctionProto) *Chunk {
	chunk, _ := p.Constants[len(p.Constants)-1].(*Chunk)
	return chunk
}

// siteOf returns where a frame is, or no chunk if it is not a Lua function's.
func siteOf(f *frame) (*Chunk, site) {
	if f == nil || f.Fn.IsG {
		return nil, site{}
	}
	chunk := chunkOf(f.Fn.Proto)
	return chunk, chunk.sites[min(f.Fn.Proto.DbgSourcePositions[max(f.Pc-1, 0)], len(chunk.sites)-1)]
}

// SyntaxError is why code does not compile, as Lua would put it.
type SyntaxError string

func (e SyntaxError) Error() string { return string(e) }

// Compile compiles code within the run's limits. The source is like "@user_script".
func (m *Machine) Compile(code, source string) (_ *Chunk, err error) {
	chunk := &Chunk{source: source, name: chunkName(source), sites: []site{{}}}
	fresh := m.fresh
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case SyntaxError:
			err = cause
		default:
			panic(cause)
		}
		m.fresh = fresh
	}()
	m.chargeTokens(code)
	tree, err := parse.Parse(strings.NewReader(code), "")
	if bad, ok := errors.AsType[*parse.Error](err); ok {
		return nil, chunk.explain(bad, code)
	} else if err != nil {
		return nil, err
	}
	r := rewriter{m: m, chunk: chunk, secret: rand.Text(), constants: map[string]Value{}, fn: &function{}}
	tree = r.block(tree)
	if chunk.proto, err = glua.Compile(tree, ""); err != nil {
		if bad, ok := errors.AsType[*glua.CompileError](err); ok {
			err = chunk.errorAt(chunk.sites[min(bad.Line, len(chunk.sites)-1)].line, bad.Message)
		}
		return nil, err
	}
	chunk.link(chunk.proto, r.constants)
	chunk.Size += 256 + int64(len(code)+len(source)+cap(chunk.sites)*64)
	m.Charge(chunk.Size)
	return chunk, nil
}

// chargeTokens pays for the parser's work before it starts, as it cannot be stopped.
func (m *Machine) chargeTokens(code string) {
	m.Charge(3 * int64(len(code)))
	scanner, lexer := parse.NewScanner(strings.NewReader(code), ""), &parse.Lexer{}
	for {
		token, err := scanner.Scan(lexer)
		if err != nil || token.Type == parse.EOF {
			return
		} else if token.Type == parse.TFunction {
			m.Charge(perFunction)
		}
		m.Charge(perToken)
		m.Tick()
	}
}

func chunkName(source string) string {
	if strings.HasPrefix(source, "@") || strings.HasPrefix(source, "=") {
		return source[1:min(len(source), 60)]
	}
	end := min(len(source), 43)
	if i := strings.IndexAny(source[:end], "\r\n"); i >= 0 {
		end = i
	}
	if end < len(source) {
		return `[string "` + source[:end] + `..."]`
	}
	return `[string "` + source + `"]`
}

func (c *Chunk) errorAt(line int, problem string) SyntaxError {
	return SyntaxError(fmt.Sprintf("%s:%d: %s", c.name, line, problem))
}

func (c *Chunk) explain(e *parse.Error, code string) SyntaxError {
	line, near, problem := e.Pos.Line, e.Token, e.Message
	if line == parse.EOF {
		line, near = strings.Count(code, "\n")+1, "<eof>"
	}
	switch problem {
	case "parse error":
		problem = "'=' expected"
	case "syntax error", "Invalid token", "Invalid '~' token":
		problem = "unexpected symbol"
	case "unterminated string":
		problem = "unfinished string"
	case "unterminated multiline string":
		problem = "unfinished long string"
	}
	return c.errorAt(line, fmt.Sprintf("%s near '%.80s'", problem, near))
}

// link puts values in the place of the strings that stood for them, and drops what is
// not needed to run.
func (c *Chunk) link(p *glua.FunctionProto, constants map[string]Value) {
	if len(p.Code) > maxInstructions || len(p.DbgUpvalues) > maxUpvalues {
		panic(c.errorAt(c.sites[p.LineDefined].line, "function or expression too complex"))
	}
	for i, k := range p.Constants {
		if s, ok := k.(String); ok && constants[string(s)] != nil {
			p.Constants[i] = constants[string(s)]
		}
	}
	p.Constants = append(slices.Clip(p.Constants), c)
	p.Code, p.DbgSourcePositions = slices.Clone(p.Code), slices.Clone(p.DbgSourcePositions)
	p.DbgCalls, p.DbgLocals = nil, nil
	p.IsVarArg &^= glua.VarArgNeedsArg // that would be a table of gopher-lua's
	c.Size += int64(1536 + 12*len(p.Code) + 112*len(p.Constants))
	for _, inner := range p.FunctionPrototypes {
		c.link(inner, constants)
	}
}

// Load returns the function that runs a chunk.
func (m *Machine) Load(c *Chunk) *Function { return &Function{Proto: c.proto, Env: m.env} }
