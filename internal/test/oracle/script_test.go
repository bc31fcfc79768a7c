package oracle_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// scriptPair gives scripts to Redis and to shoal.
type scriptPair struct {
	t            *testing.T
	ours, theirs *client
	addresses    *regexp.Regexp
}

func newScriptPair(t *testing.T, y layout) *scriptPair {
	theirs := newClient(t, startRedis(t).conn)
	addr, _ := y.listen(t)
	return &scriptPair{t, dial(t, addr), theirs, regexp.MustCompile(`: 0x[0-9a-f]{8,}`)}
}

// withEachScriptPair runs a test on each layout, in both protocols.
func withEachScriptPair(t *testing.T, test func(*scriptPair)) {
	for _, y := range layouts {
		t.Run(y.name, func(t *testing.T) {
			p := newScriptPair(t, y)
			for _, version := range []string{"2", "3"} {
				p.ours.do("hello", version)
				p.theirs.do("hello", version)
				test(p)
			}
		})
	}
}

// agree returns the reply, and whether both gave it.
func (p *scriptPair) agree(args ...string) (string, bool) {
	p.t.Helper()
	ask := func(c *client) string { return p.addresses.ReplaceAllString(c.do(args...).String(), ": 0x") }
	ours, theirs := ask(p.ours), ask(p.theirs)
	if ours != theirs {
		p.t.Errorf("%s\nours:  %s\nRedis: %s", strings.Replace(strings.Join(args, " "), scriptPrelude, "", 1), ours, theirs)
	}
	return ours, ours == theirs
}

// agreeOnLua runs code that must compile, after the prelude.
func (p *scriptPair) agreeOnLua(code string) bool {
	p.t.Helper()
	got, ok := p.agree("eval", scriptPrelude+code, "0")
	return assert.NotContains(p.t, got, "Error compiling", code) && ok
}

// scriptPrelude lets a script show any values, and the error of any call.
const scriptPrelude = `local function show(...) local out = {} for i = 1, select('#', ...) do local v = select(i, ...) ` +
	`if type(v) == 'table' then local parts = {} for k, x in pairs(v) do parts[#parts+1] = show(k) .. '=' .. show(x) end ` +
	`out[i] = '{' .. table.concat(parts, ',') .. '}' elseif type(v) == 'string' then out[i] = '"' .. v .. '"' else out[i] = tostring(v) end end ` +
	`return table.concat(out, ' ') end local function try(...) return show(pcall(...)) end `

// scriptLines returns a file's scripts, of which each line is one. A ¶ breaks it.
func scriptLines(t *testing.T, name string) (scripts []string) {
	text, err := os.ReadFile("testdata/" + name)
	require.NoError(t, err)
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); line != "" && !strings.HasPrefix(line, "--") {
			scripts = append(scripts, strings.ReplaceAll(line, "¶", "\n"))
		}
	}
	require.NotEmpty(t, scripts)
	return scripts
}

func TestLuaBehavesAsInRedis(t *testing.T) {
	p := newScriptPair(t, layouts[0])
	for _, line := range scriptLines(t, "language.lua") {
		if expression, ok := strings.CutPrefix(line, "="); ok {
			line = "return show(" + expression + ")"
		}
		p.agreeOnLua(line)
	}
}

func TestScriptsReplyAsInRedis(t *testing.T) {
	withEachScriptPair(t, func(p *scriptPair) {
		for _, line := range scriptLines(t, "replies.lua") {
			for _, name := range []string{"eval", "eval_ro"} {
				p.agree(name, line, "2", "{k}1", "{k}2", "7", "text")
			}
			p.agree("function", "load", "replace", "#!lua name=lib\nredis.register_function('f', function(KEYS, ARGV) "+line+"\nend)")
			p.agree("fcall", "f", "2", "{k}1", "{k}2", "7", "text")
		}
	})
}

func TestScriptsAndFunctionsAreManagedAsInRedis(t *testing.T) {
	withEachScriptPair(t, func(p *scriptPair) {
		for _, line := range scriptLines(t, "management.txt") {
			p.agree(strings.Split(line, "|")...)
		}
	})
}

func TestDumpsOfFunctionsPassBothWays(t *testing.T) {
	p := newScriptPair(t, layouts[0])
	load := func(library, function string) {
		p.agree("function", "load", "replace", fmt.Sprintf("#!lua name=%s\nredis.register_function('%s', function() return '%[1]s' end)", library, function))
	}
	restore := func(ours, theirs string, policy ...string) {
		t.Helper()
		assert.Equal(t, p.theirs.do(append([]string{"function", "restore", ours}, policy...)...), p.ours.do(append([]string{"function", "restore", theirs}, policy...)...))
		p.agree("fcall", "f", "0")
		p.agree("fcall", "g", "0")
	}
	load("a", "f")
	ours, theirs := p.ours.do("function", "dump").text, p.theirs.do("function", "dump").text
	restore(ours, theirs)
	load("a", "g")
	restore(ours, theirs, "REPLACE")
	load("b", "g")
	restore(ours, theirs, "flush")
	p.agree("function", "flush")
	load("b", "f")
	restore(ours, theirs, "replace")
	restore(ours[1:], theirs[1:])
	restore(ours, theirs, "merge")
	load("b", "g")
	restore(ours, theirs, "append")
}
