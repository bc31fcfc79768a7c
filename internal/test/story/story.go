// Package story runs scripted tests of state machines, in the manner of etcd
// raft's interaction tests. A story is a text file in a package's testdata:
//
//	# A comment says what is being shown.
//	@2.5s command argument option=value
//	  the output that is expected, indented
//
// The clock starts at 1s, and stands still until a command names a later time.
// A command with no indented lines must print nothing.
package story

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Cmd is one command of a story.
type Cmd struct {
	Name string
	Args []string // the words that are not options
	Now  time.Duration

	t       *testing.T
	where   string
	options map[string]string
	read    map[string]bool
	out     []string
}

// Run runs each story in testdata as a subtest, on a new interpreter from start.
func Run(t *testing.T, start func() func(*Cmd)) {
	paths, _ := filepath.Glob("testdata/*.txt") // the pattern is well formed
	require.NotEmpty(t, paths)
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) { play(t, path, start()) })
	}
}

func play(t *testing.T, path string, interpret func(*Cmd)) {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	lines, now := strings.Split(strings.ReplaceAll(string(text), "\r\n", "\n"), "\n"), time.Second
	for i := 0; i < len(lines); i++ {
		words := strings.Fields(lines[i])
		if len(words) == 0 || lines[i][0] == '#' {
			continue
		}
		c := &Cmd{t: t, where: fmt.Sprintf("%s:%d: %s", path, i+1, lines[i]), options: map[string]string{}, read: map[string]bool{}}
		if at, ok := strings.CutPrefix(words[0], "@"); ok {
			then, err := time.ParseDuration(at)
			require.True(t, err == nil && then >= now && len(words) > 1, "%s: want a time from %v on, and a command", c.where, now)
			now, words = then, words[1:]
		}
		c.Name, c.Now = words[0], now
		for _, word := range words[1:] {
			if key, value, ok := strings.Cut(word, "="); ok {
				c.options[key] = value
			} else {
				c.Args = append(c.Args, word)
			}
		}
		var want []string
		for ; i+1 < len(lines) && strings.HasPrefix(lines[i+1], " "); i++ {
			want = append(want, strings.TrimSpace(lines[i+1]))
		}
		interpret(c)
		require.Equal(t, strings.Join(want, "\n"), strings.Join(c.out, "\n"), c.where)
		for key := range c.options {
			require.True(t, c.read[key], "%s: option %q was not used", c.where, key)
		}
	}
}

// Unknown fails the story, as the interpreter has no such command.
func (c *Cmd) Unknown() { c.t.Fatalf("%s: unknown command", c.where) }

// Has reports whether word is among the arguments.
func (c *Cmd) Has(word string) bool { return slices.Contains(c.Args, word) }

// Text returns an option, or "".
func (c *Cmd) Text(key string) string {
	c.read[key] = true
	return c.options[key]
}

// List returns an option's values, which commas separate.
func (c *Cmd) List(key string) []string {
	return strings.Fields(strings.ReplaceAll(c.Text(key), ",", " "))
}

// Int returns an option that is a number, or else fallback.
func (c *Cmd) Int(key string, fallback int) int { return option(c, key, fallback, strconv.Atoi) }

// Duration returns an option that is a duration or a time, or else zero.
func (c *Cmd) Duration(key string) time.Duration { return option(c, key, 0, time.ParseDuration) }

func option[T any](c *Cmd, key string, fallback T, parse func(string) (T, error)) T {
	if c.Text(key) == "" {
		return fallback
	}
	v, err := parse(c.Text(key))
	require.NoError(c.t, err, c.where)
	return v
}

// Say prints a line of output, with single spaces between its words.
func (c *Cmd) Say(format string, args ...any) {
	c.out = append(c.out, strings.Join(strings.Fields(fmt.Sprintf(format, args...)), " "))
}

// If returns yes or no.
func If(cond bool, yes, no string) string {
	if cond {
		return yes
	}
	return no
}
