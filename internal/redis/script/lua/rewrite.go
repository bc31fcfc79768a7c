package lua

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/yuin/gopher-lua/ast"
)

const (
	maxNesting = 1000 // of the syntax tree, over which the compiler recurses
	maxWork    = 1e8  // steps of the compiler's linear searches, which cannot be stopped
	groupSize  = 32   // arguments of a constructor in registers at once
)

// rewriter turns a syntax tree into one that gopher-lua runs as Lua 5.1 would run the
// first, and that allocates only through helpers.
type rewriter struct {
	m         *Machine
	chunk     *Chunk
	secret    string           // starts the strings that stand for constants, so no script has one
	constants map[string]Value // by those strings

	fn       *function
	locals   []string // in scope, innermost last
	nesting  int
	closures int
	work     int
}

// function is what is known of the one being rewritten.
type function struct {
	base      int // where its own locals start
	constants map[string]struct{}
	usesDots  bool
	usesArg   bool
}

func (r *rewriter) fail(line int, problem string) { panic(r.chunk.errorAt(line, problem)) }

// enter is paired with leave.
func (r *rewriter) enter(line int) {
	if r.nesting++; r.nesting > maxNesting {
		r.fail(line, "chunk has too many syntax levels")
	} else if r.work > maxWork {
		r.fail(line, "function has too many constants or variables; pass data in ARGV")
	}
	r.m.Tick()
}

func (r *rewriter) leave() { r.nesting-- }

// site returns the number that the compiler takes for a line.
func (r *rewriter) site(line int, call bool, operands ...ast.Expr) int {
	s, named := site{line: line, call: call}, false
	for _, e := range operands {
		v := r.describe(e)
		s.operands, named = append(s.operands, v), named || v.kind != ""
	}
	sites := r.chunk.sites
	if last := sites[len(sites)-1]; named || last.line != line || last.operands != nil {
		r.chunk.sites = append(sites, s)
	}
	return len(r.chunk.sites) - 1
}

func at[N ast.PositionHolder](site int, node N) N {
	node.SetLine(site)
	node.SetLastLine(site)
	return node
}

func (r *rewriter) describe(e ast.Expr) variable {
	switch e := e.(type) {
	case *ast.IdentExpr:
		r.work += len(r.locals)
		for i, name := range slices.Backward(r.locals) {
			if name == e.Value && i >= r.fn.base {
				return variable{"local", name}
			} else if name == e.Value {
				return variable{"upvalue", name}
			}
		}
		return variable{"global", e.Value}
	case *ast.AttrGetExpr:
		if key, ok := e.Key.(*ast.StringExpr); ok {
			return variable{"field", key.Value}
		}
		return variable{"field", "?"}
	}
	return variable{}
}

// note accounts for the compiler's search among a function's constants.
func (r *rewriter) note(constant string) {
	if r.fn.constants == nil {
		r.fn.constants = map[string]struct{}{}
	}
	r.fn.constants[constant] = struct{}{}
	r.work += len(r.fn.constants) * (1 + len(constant)/256)
}

// constant returns an expression for a value that has no literal.
func (r *rewriter) constant(site int, name string, v Value) ast.Expr {
	name = r.secret + name
	r.constants[name] = v
	r.note(name)
	return at(site, &ast.StringExpr{Value: name})
}

// help returns a call of a helper, with one result.
func (r *rewriter) help(site int, h helper, args ...ast.Expr) *ast.FuncCallExpr {
	return at(site, &ast.FuncCallExpr{Func: r.constant(site, string(h), r.m.helpers[h]), Args: args, AdjustRet: true})
}

func isMultiple(e ast.Expr) bool {
	switch e := e.(type) {
	case *ast.FuncCallExpr:
		return !e.AdjustRet
	case *ast.Comma3Expr:
		return !e.AdjustRet
	}
	return false
}

// one rewrites an expression, and cuts it to one value.
func (r *rewriter) one(e ast.Expr) ast.Expr {
	switch e = r.expr(e); e := e.(type) {
	case *ast.FuncCallExpr:
		e.AdjustRet = true
	case *ast.Comma3Expr:
		e.AdjustRet = true
	}
	return e
}

func (r *rewriter) exprs(list []ast.Expr) []ast.Expr {
	for i, e := range list {
		list[i] = r.expr(e)
	}
	return list
}

// computed rewrites an expression, and hides it from the compiler if it is a constant.
func (r *rewriter) computed(e ast.Expr) ast.Expr {
	if e = r.one(e); isConstant(e) {
		return r.help(e.Line(), helpPass, e)
	}
	return e
}

func isConstant(e ast.Expr) bool {
	switch e := e.(type) {
	case ast.ConstExpr:
		return true
	case *ast.UnaryNotOpExpr:
		return isConstant(e.Expr)
	}
	_, ok := fold(e)
	return ok
}

// fold returns the value of a rewritten expression that is a number.
func fold(e ast.Expr) (float64, bool) {
	if n, ok := e.(*ast.NumberExpr); ok {
		return ToNumber(String(n.Value))
	}
	return 0, false
}

// number spells f so that the compiler reads it right, and does not take -0 for 0.
func (r *rewriter) number(site int, f float64) ast.Expr {
	text := strconv.FormatFloat(f, 'e', -1, 64)
	if math.IsNaN(f) || f == 0 && math.Signbit(f) {
		return r.help(site, helpPass, r.constant(site, FormatNumber(f, 1), Number(f))) // or as a key it would be taken for a string
	}
	r.note(text)
	return at(site, &ast.NumberExpr{Value: text})
}

func (r *rewriter) expr(e ast.Expr) ast.Expr {
	line := e.Line()
	r.enter(line)
	defer r.leave()
	switch e := e.(type) {
	case *ast.NumberExpr:
		f, ok := fold(e)
		if !ok {
			r.fail(line, fmt.Sprintf("malformed number near '%.80s'", e.Value))
		}
		return r.number(r.site(line, false), f)
	case *ast.StringExpr:
		r.note(e.Value)
	case *ast.IdentExpr:
		if r.describe(e).kind == "global" {
			r.note(e.Value)
		}
		r.fn.usesArg = r.fn.usesArg || e.Value == "arg"
	case *ast.Comma3Expr:
		r.fn.usesDots = true
	case *ast.AttrGetExpr:
		here := r.site(line, false, e.Object)
		e.Object, e.Key = r.computed(e.Object), r.one(e.Key)
		return at(here, e)
	case *ast.FuncCallExpr:
		return r.call(e)
	case *ast.FunctionExpr:
		return r.closure(e)
	case *ast.TableExpr:
		return r.constructor(e)
	case *ast.StringConcatOpExpr:
		return r.concatenation(e)
	case *ast.ArithmeticOpExpr:
		return r.arithmetic(e)
	case *ast.LogicalOpExpr:
		e.Lhs, e.Rhs = r.computed(e.Lhs), r.one(e.Rhs)
	case *ast.RelationalOpExpr:
		e.Lhs, e.Rhs = r.one(e.Lhs), r.one(e.Rhs)
	case *ast.UnaryNotOpExpr:
		e.Expr = r.one(e.Expr)
	case *ast.UnaryLenOpExpr:
		here := r.site(line, false, e.Expr)
		e.Expr = r.one(e.Expr)
		return at(here, e)
	case *ast.UnaryMinusOpExpr:
		here := r.site(line, false, e.Expr)
		e.Expr = r.one(e.Expr)
		if f, ok := fold(e.Expr); ok {
			return r.number(here, -f)
		}
		return at(here, e)
	}
	return at(r.site(line, false), e)
}

func (r *rewriter) arithmetic(e *ast.ArithmeticOpExpr) ast.Expr {
	here := r.site(e.Line(), false, e.Lhs, e.Rhs)
	e.Lhs, e.Rhs = r.one(e.Lhs), r.one(e.Rhs)
	x, xOK := fold(e.Lhs)
	y, yOK := fold(e.Rhs)
	switch op := e.Operator; {
	case xOK && yOK:
		results := map[string]float64{"+": x + y, "-": x - y, "*": x * y, "/": x / y, "%": modulo(x, y), "^": power(x, y)}
		return r.number(here, results[op])
	case op == "%":
		return r.help(here, helpModulo, e.Lhs, e.Rhs)
	case op == "^":
		return r.help(here, helpPower, e.Lhs, e.Rhs)
	}
	return at(here, e)
}

func (r *rewriter) concatenation(e *ast.StringConcatOpExpr) ast.Expr {
	var parts []ast.Expr
	rest := ast.Expr(e)
	for link, ok := e, true; ok; link, ok = rest.(*ast.StringConcatOpExpr) {
		parts, rest = append(parts, link.Lhs), link.Rhs
	}
	parts = append(parts, rest)
	here := r.site(rest.Line(), false, parts...)
	for i, part := range parts {
		parts[i] = r.one(part)
	}
	return r.help(here, helpConcat, parts...)
}

func (r *rewriter) call(e *ast.FuncCallExpr) ast.Expr {
	var here int
	if e.Func != nil {
		here = r.site(e.Line(), true, e.Func)
		e.Func = r.one(e.Func)
	} else {
		r.note(e.Method)
		here = len(r.chunk.sites)
		r.chunk.sites = append(r.chunk.sites, site{e.Line(), true, []variable{r.describe(e.Receiver), {"method", e.Method}}})
		e.Receiver = r.one(e.Receiver)
	}
	r.exprs(e.Args)
	return at(here, e)
}

func (r *rewriter) closure(e *ast.FunctionExpr) ast.Expr {
	here, outer := r.site(e.Line(), false), r.fn
	r.fn, r.closures = &function{base: len(r.locals)}, r.closures+1
	if r.locals = append(r.locals, e.ParList.Names...); e.ParList.HasVargs {
		r.locals = append(r.locals, "arg")
	}
	if e.Stmts = r.block(e.Stmts); e.ParList.HasVargs && r.fn.usesArg && !r.fn.usesDots {
		all := r.help(here, helpVarargs, at(here, &ast.Comma3Expr{}))
		e.Stmts = slices.Insert(e.Stmts, 0, local(here, []string{"arg"}, all))
	}
	outer.usesArg = outer.usesArg || r.fn.usesArg
	r.locals, r.fn = r.locals[:r.fn.base], outer
	return r.help(here, helpClosure, at(here, e))
}

func (r *rewriter) constructor(e *ast.TableExpr) ast.Expr {
	here, s := r.site(e.Line(), false), &shape{}
	var args []ast.Expr
	for i, field := range e.Fields {
		if field.Key != nil {
			args, s.keyed, s.fields = append(args, r.one(field.Key), r.one(field.Value)), append(s.keyed, true), s.fields+1
		} else if i == len(e.Fields)-1 && isMultiple(field.Value) {
			args = append(args, r.expr(field.Value))
		} else {
			args, s.keyed, s.items = append(args, r.one(field.Value)), append(s.keyed, false), s.items+1
		}
	}
	for len(args) > groupSize {
		var groups []ast.Expr
		for part := range slices.Chunk(args, groupSize) {
			groups = append(groups, r.help(here, helpGroup, part...))
		}
		args, s.grouped = groups, true
	}
	return r.help(here, helpConstruct, slices.Insert(args, 0, r.constant(here, strconv.Itoa(len(r.constants)), s))...)
}

func local(site int, names []string, values ...ast.Expr) ast.Stmt {
	return at(site, &ast.LocalAssignStmt{Names: names, Exprs: values})
}

func ident(site int, name string) ast.Expr { return at(site, &ast.IdentExpr{Value: name}) }

func store(site int, target, value ast.Expr) ast.Stmt {
	return at(site, &ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{value}})
}

// block rewrites statements in a scope of their own, which starts with the names.
func (r *rewriter) block(list []ast.Stmt, names ...string) []ast.Stmt {
	outer := len(r.locals)
	r.locals = append(r.locals, names...)
	list = r.stmts(list)
	r.locals = r.locals[:outer]
	return list
}

func (r *rewriter) stmts(list []ast.Stmt) (out []ast.Stmt) {
	for _, s := range list {
		if s, ok := s.(*ast.LocalAssignStmt); ok && s.LastLine() != 0 { // only "local function" has one
			here := r.site(s.Line(), false)
			r.locals = append(r.locals, s.Names...)
			out = append(out, local(here, s.Names), r.assignment(here, []ast.Expr{ident(s.Line(), s.Names[0])}, s.Exprs))
			continue
		}
		out = append(out, r.stmt(s))
	}
	return out
}

// loop completes a loop's body, given the number of closures before it was rewritten.
//
// The body gains a first instruction, since the compiler misplaces a jump back to a jump.
// And a break closes upvalues only if a variable of the body's own block is known to be
// one, so the first variable is captured, by a closure that is never made.
func (r *rewriter) loop(site, closures int, body []ast.Stmt) []ast.Stmt {
	const name = "(loop)"
	head := []ast.Stmt{local(site, []string{name})}
	if r.closures > closures {
		capture := at(site, &ast.FunctionExpr{ParList: &ast.ParList{}, Stmts: []ast.Stmt{local(site, []string{""}, ident(site, name))}})
		head = append(head, at(site, &ast.IfStmt{Condition: ident(site, name), Then: []ast.Stmt{local(site, []string{""}, capture)}}))
		r.m.Charge(perFunction)
	}
	return append(head, body...)
}

func (r *rewriter) stmt(s ast.Stmt) ast.Stmt {
	line := s.Line()
	r.enter(line)
	defer r.leave()
	here, closures := r.site(line, false), r.closures
	switch s := s.(type) {
	case *ast.AssignStmt:
		return r.assignment(here, s.Lhs, s.Rhs)
	case *ast.LocalAssignStmt:
		r.exprs(s.Exprs)
		r.locals = append(r.locals, s.Names...)
	case *ast.FuncDefStmt:
		target := s.Name.Func
		if target == nil {
			target = at(line, &ast.AttrGetExpr{Object: s.Name.Receiver, Key: at(line, &ast.StringExpr{Value: s.Name.Method})})
			s.Func.ParList.Names = slices.Insert(s.Func.ParList.Names, 0, "self")
		}
		return r.assignment(here, []ast.Expr{target}, []ast.Expr{s.Func})
	case *ast.FuncCallStmt:
		s.Expr = r.expr(s.Expr)
	case *ast.ReturnStmt:
		r.exprs(s.Exprs)
	case *ast.DoBlockStmt:
		s.Stmts = r.block(s.Stmts)
	case *ast.IfStmt:
		s.Condition, s.Then, s.Else = r.one(s.Condition), r.block(s.Then), r.block(s.Else)
	case *ast.WhileStmt:
		s.Condition = r.one(s.Condition)
		s.Stmts = r.loop(here, closures, r.block(s.Stmts))
	case *ast.RepeatStmt:
		outer := len(r.locals)
		s.Stmts, s.Condition = r.stmts(s.Stmts), r.one(s.Condition)
		s.Stmts, r.locals = r.loop(here, closures, s.Stmts), r.locals[:outer]
	case *ast.NumberForStmt:
		s.Init, s.Limit, s.Step = r.bound(here, helpStart, s.Init), r.bound(here, helpLimit, s.Limit), r.bound(here, helpStep, s.Step)
		s.Stmts = r.loop(here, closures, r.block(s.Stmts, s.Name))
	case *ast.GenericForStmt:
		if r.exprs(s.Exprs); len(s.Exprs) > 1 || !isMultiple(s.Exprs[0]) { // the compiler adjusts only a call to three values
			all := r.help(here, helpPass, s.Exprs...)
			all.AdjustRet, s.Exprs = false, []ast.Expr{all}
		}
		s.Stmts = r.loop(here, closures, r.block(s.Stmts, s.Names...))
	case *ast.GotoStmt:
		r.fail(line, fmt.Sprintf("'=' expected near '%.80s'", s.Label))
	case *ast.LabelStmt:
		r.fail(line, "unexpected symbol near ':'")
	}
	return at(here, s)
}

// bound lets a string be a bound of a loop.
func (r *rewriter) bound(site int, h helper, e ast.Expr) ast.Expr {
	if e == nil {
		return nil
	}
	e = r.one(e)
	if _, ok := e.(*ast.NumberExpr); ok {
		return e
	}
	return r.help(site, h, e)
}

// assignment works out all that is on both sides before it stores anything, as the
// compiler would write to a local while it may still be needed.
func (r *rewriter) assignment(here int, targets, values []ast.Expr) ast.Stmt {
	var steps []ast.Stmt
	var names []string
	hold := func(e ast.Expr) ast.Expr {
		name := "(held " + strconv.Itoa(len(steps)) + ")"
		steps = append(steps, local(here, []string{name}, e))
		return ident(here, name)
	}
	direct := len(targets) == 1 && len(values) == 1
	toLocal := r.describe(targets[0]).kind == "local"
	for i, target := range targets {
		if v := r.describe(target); v.kind == "global" {
			targets[i] = at(here, &ast.AttrGetExpr{Object: r.help(here, helpGlobals), Key: at(here, &ast.TrueExpr{})})
		} else {
			targets[i] = r.expr(target)
		}
		if field, ok := targets[i].(*ast.AttrGetExpr); ok && !direct {
			field.Object, field.Key = hold(field.Object), hold(field.Key)
		}
		names = append(names, "(value "+strconv.Itoa(i)+")")
	}
	if r.exprs(values); direct {
		switch values[0].(type) {
		case *ast.FuncCallExpr, *ast.LogicalOpExpr, *ast.Comma3Expr:
			direct = !toLocal
		}
	}
	if direct {
		return store(here, targets[0], values[0])
	}
	steps = append(steps, local(here, names, values...))
	for i, target := range slices.Backward(targets) {
		steps = append(steps, store(here, target, ident(here, names[i])))
	}
	return at(here, &ast.DoBlockStmt{Stmts: steps})
}
