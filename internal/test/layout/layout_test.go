// Package layout_test holds the packages to the layers of docs/architecture.md.
package layout_test

import (
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

const (
	root   = "../../.."
	module = "github.com/shoalcache/shoal/"

	// These match full names, as in "time.Sleep" and "(*sync.WaitGroup).Go".
	timers = `time\.(Sleep|After|AfterFunc|Tick|NewTimer|NewTicker|Timer|Ticker)|context\.With(Timeout|Deadline)(Cause)?`
	spawns = `context\.AfterFunc|\(.*\.(WaitGroup|Group)\)\.(Try)?Go`
	clocks = `time\.(Now|Since|Until)|.*/clock\.(New|Clock)|\(.*/clock\.Clock\)\..*`
)

var (
	machines = []string{"ownership", "replication", "lease", "quota", "loading", "cluster", "majority", "admission", "messaging", "mirror", "outbox"}
	joiners  = []string{"shard", "control", "broker"}
	layered  = slices.Concat([]string{"proto"}, machines, joiners, []string{"engine"})
)

func TestStateMachinesArePure(t *testing.T) {
	for _, name := range machines {
		p := load(t, name)
		forbidImports(t, "internal/"+name, `sync|context|syscall|(math/rand|crypto/rand|os|net|log|golang.org/x/sync)(/.*)?`)
		p.forbidUses(t, timers+"|"+clocks)
		p.forbidSyntax(t, "starts a goroutine", isGo)
		p.forbidSyntax(t, "may block on a channel", p.blocking())
	}
}

func TestShardAndControlDoNoIO(t *testing.T) {
	for _, name := range joiners {
		p := load(t, name)
		forbidImports(t, "internal/"+name, module+`internal/(engine|mesh|wire)|(net|os)(/.*)?`)
		p.forbidUses(t, timers+"|"+spawns)
		p.forbidSyntax(t, "starts a goroutine", isGo)
	}
}

// The store moves entries, but only in large caches, so other tests would not show the fault.
func TestEntriesAreNotComparedByAddress(t *testing.T) {
	for _, name := range []string{"shard", "engine"} {
		p := load(t, name)
		isEntry := func(x ast.Expr) bool {
			return !p.info.Types[x].IsNil() && p.info.TypeOf(x).String() == "*"+module+"internal/store.Entry"
		}
		p.forbidSyntax(t, "compares entries by address: use Entry.Same", func(n ast.Node) bool {
			b, ok := n.(*ast.BinaryExpr)
			return ok && isEntry(b.X) && isEntry(b.Y)
		})
	}
}

func TestLockAndRatelimitDoNotImportTheEngine(t *testing.T) {
	for _, dir := range []string{"lock", "ratelimit"} {
		forbidImports(t, dir, module+"internal/engine")
	}
}

// A package without such a cycle can be read one file at a time, from the bottom up.
func TestFilesDoNotReferToEachOtherInACycle(t *testing.T) {
	for _, name := range layered {
		refs, done := load(t, name).references(), map[string]bool{}
		var visit func(file string, path []string)
		visit = func(file string, path []string) {
			if i := slices.Index(path, file); i >= 0 {
				cycle, text := append(slices.Clone(path[i:]), file), ""
				for j, to := range cycle[1:] {
					text += "\n\t" + cycle[j] + " uses " + refs[cycle[j]][to] + " of " + to
				}
				t.Errorf("the files of %s form a cycle:%s", name, text)
			} else if !done[file] {
				done[file] = true
				for _, to := range slices.Sorted(maps.Keys(refs[file])) {
					visit(to, append(path, file))
				}
			}
		}
		for _, file := range slices.Sorted(maps.Keys(refs)) {
			visit(file, nil)
		}
	}
}

// exports maps each dependency of the layered packages to its compiled form.
var exports = sync.OnceValues(func() (map[string]string, error) {
	cmd := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}")
	for _, name := range layered {
		cmd.Args = append(cmd.Args, module+"internal/"+name)
	}
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	return files, err
})

// pkg is a package without its tests.
type pkg struct {
	fset  *token.FileSet
	files []*ast.File
	types *types.Package
	info  *types.Info
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// list reads a directory in this process, so that a new file outdates a cached result.
func list(t *testing.T, dir string) *build.Package {
	t.Helper()
	listed, err := build.ImportDir(filepath.Join(root, dir), 0)
	must(t, err)
	return listed
}

func load(t *testing.T, name string) *pkg {
	t.Helper()
	compiled, err := exports()
	must(t, err)
	p := &pkg{fset: token.NewFileSet(), info: &types.Info{Uses: map[*ast.Ident]types.Object{}, Types: map[ast.Expr]types.TypeAndValue{}}}
	listed := list(t, "internal/"+name)
	for _, file := range listed.GoFiles {
		parsed, err := parser.ParseFile(p.fset, filepath.Join(listed.Dir, file), nil, parser.SkipObjectResolution)
		must(t, err)
		p.files = append(p.files, parsed)
	}
	cfg := types.Config{Importer: importer.ForCompiler(p.fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })}
	p.types, err = cfg.Check(module+"internal/"+name, p.fset, p.files, p.info)
	must(t, err)
	return p
}

func whole(pattern string) *regexp.Regexp { return regexp.MustCompile("^(" + pattern + ")$") }

func forbidImports(t *testing.T, dir, pattern string) {
	t.Helper()
	forbidden := whole(pattern)
	for path, at := range list(t, dir).ImportPos {
		if forbidden.MatchString(path) {
			t.Errorf("%s: imports %s", at[0], path)
		}
	}
}

func (p *pkg) forbidUses(t *testing.T, pattern string) {
	t.Helper()
	forbidden := whole(pattern)
	for id, obj := range p.info.Uses {
		var name string
		if fn, ok := obj.(*types.Func); ok {
			name = fn.FullName()
		} else if obj.Pkg() != nil && obj.Parent() == obj.Pkg().Scope() {
			name = obj.Pkg().Path() + "." + obj.Name()
		}
		if forbidden.MatchString(name) {
			t.Errorf("%s: uses %s", p.fset.Position(id.Pos()), name)
		}
	}
}

func (p *pkg) forbidSyntax(t *testing.T, what string, forbidden func(ast.Node) bool) {
	t.Helper()
	for _, file := range p.files {
		for n := range ast.Preorder(file) {
			if forbidden(n) {
				t.Errorf("%s: %s", p.fset.Position(n.Pos()), what)
			}
		}
	}
}

func isGo(n ast.Node) bool {
	_, ok := n.(*ast.GoStmt)
	return ok
}

// blocking returns a test for channel operations that may block. It must see a
// select before its cases, which are left to the select's own answer.
func (p *pkg) blocking() func(ast.Node) bool {
	cases := map[ast.Node]bool{}
	return func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.SelectStmt:
			blocks := true
			for _, clause := range n.Body.List {
				switch comm := clause.(*ast.CommClause).Comm.(type) {
				case nil:
					blocks = false
				case *ast.SendStmt:
					cases[comm] = true
				case *ast.ExprStmt:
					cases[ast.Unparen(comm.X)] = true
				case *ast.AssignStmt:
					cases[ast.Unparen(comm.Rhs[0])] = true
				}
			}
			return blocks
		case *ast.SendStmt:
			return !cases[n]
		case *ast.UnaryExpr:
			return n.Op == token.ARROW && !cases[n]
		case *ast.RangeStmt:
			_, ok := p.info.TypeOf(n.X).Underlying().(*types.Chan)
			return ok
		}
		return false
	}
}

// references gives, for each file and each other file, a name that the first uses and the second declares.
func (p *pkg) references() map[string]map[string]string {
	refs := map[string]map[string]string{}
	fileOf := func(pos token.Pos) string { return filepath.Base(p.fset.File(pos).Name()) }
	for id, obj := range p.info.Uses {
		if obj.Pkg() != p.types {
			continue
		}
		if from, to := fileOf(id.Pos()), fileOf(obj.Pos()); from != to {
			if refs[from] == nil {
				refs[from] = map[string]string{}
			}
			refs[from][to] = max(refs[from][to], obj.Name())
		}
	}
	return refs
}
