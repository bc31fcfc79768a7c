// Package manual_test checks the README and the docs against the code.
package manual_test

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root = "../../.."

// prelude holds what a snippet that is not a whole file may take for granted.
const prelude = `package snippets

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/dashboard"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/ratelimit"
	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/settings"
	"github.com/shoalcache/shoal/shoalotel"
	"github.com/shoalcache/shoal/shoalprom"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

type User struct{ Name string }

var (
	ctx          context.Context
	t            *testing.T
	cfg          shoal.Config
	node         *shoal.Node
	err          error
	mux          *http.ServeMux
	requireStaff func(http.Handler) http.Handler
)
`

func pages(t *testing.T) map[string]string {
	paths, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	require.NoError(t, err)
	texts := map[string]string{}
	for _, path := range append(paths, filepath.Join(root, "README.md"), filepath.Join(root, "CONTRIBUTING.md")) {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		texts[path] = strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	return texts
}

// sources returns the files that a page's snippets make: each whole one, and one
// for the rest, in which every run of statements sees those before it.
func sources(page string) (whole []string, rest string) {
	var declarations, statements, closing string
	for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(page, -1) {
		switch code := match[1]; {
		case strings.HasPrefix(code, "package "):
			whole = append(whole, code)
		case strings.HasPrefix(code, "type "), strings.HasPrefix(code, "func "):
			declarations += code
		default:
			statements, closing = statements+"{\n"+code, closing+"}\n"
		}
	}
	return whole, prelude + declarations + "func _() error {\n" + statements + closing + "return nil\n}\n"
}

func compiledPackages(t *testing.T, files *token.FileSet) types.Importer {
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}",
		".", "./backup", "./collection", "./dashboard", "./lock", "./pubsub", "./ratelimit", "./region", "./settings", "./shoalotel", "./shoalprom", "./shoalredis", "./shoaltest", "os/signal", "testing/synctest", "database/sql")
	list.Dir, list.Stderr = root, os.Stderr
	out, err := list.Output()
	require.NoError(t, err)
	exports := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		exports[path] = file
	}
	return importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
}

func TestEverySnippetCompiles(t *testing.T) {
	files := token.NewFileSet()
	packages := compiledPackages(t, files)
	checked := 0
	check := func(name, source string, fragment bool) {
		file, err := parser.ParseFile(files, name, source, 0)
		require.NoError(t, err)
		config := types.Config{Importer: packages, Error: func(err error) {
			var typeErr types.Error
			if unused := errors.As(err, &typeErr) && strings.Contains(typeErr.Msg, "and not used"); !unused || !fragment {
				t.Error(err)
			}
		}}
		_, _ = config.Check("snippets", files, []*ast.File{file}, nil) // Error hears of each
	}
	for path, page := range pages(t) {
		whole, rest := sources(page)
		for i, source := range whole {
			check(fmt.Sprint(path, "#", i), source, false)
		}
		check(path, rest, true)
		checked += strings.Count(page, "```go\n")
	}
	require.Greater(t, checked, 10)
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	link, punctuation := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`), regexp.MustCompile(`[^\w\n# -]`)
	for path, page := range pages(t) {
		prose := regexp.MustCompile("(?s)```.*?```|`[^`]*`").ReplaceAllString(page, "")
		for _, match := range link.FindAllStringSubmatch(prose, -1) {
			target := path
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(path), match[1])
			}
			if _, err := os.Stat(target); !assert.NoError(t, err, path) || match[2] == "" {
				continue
			}
			text, err := os.ReadFile(target)
			require.NoError(t, err)
			headings := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(string(text)), ""), " ", "-")
			assert.True(t, strings.Contains(headings, "#-"+match[2]+"\n"), "%s links to a missing heading: %s", path, match[0])
		}
	}
}
