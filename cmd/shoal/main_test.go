package main

import (
	"bytes"
	"context"
	"io"
	"regexp"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/stats"
)

type outcome struct {
	code           int
	stdout, stderr string
}

// shell is the process around a command.
type shell struct {
	environ []string
	stdin   io.Reader
	columns int
}

func (s shell) run(ctx context.Context, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	code := run(ctx, &console{args: args, environ: s.environ, stdin: s.stdin, stdout: &stdout, stderr: &stderr, columns: func() int { return s.columns }})
	return outcome{code, stdout.String(), stderr.String()}
}

// succeed returns what a command prints.
func succeed(t *testing.T, args ...string) string {
	t.Helper()
	o := shell{}.run(t.Context(), args...)
	require.Zero(t, o.code, o.stderr)
	return o.stdout
}

func (o outcome) failed(t *testing.T, code int, message string) {
	t.Helper()
	require.Contains(t, o.stderr, message)
	require.Equal(t, code, o.code, o.stderr)
}

// served is a run of serve.
type served struct {
	redis, http, addr string
	log               rig.Logbook
	// stop is SIGTERM. It returns the exit code.
	stop func() int
}

func startServe(t *testing.T, flags ...string) *served {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	s, code, ended := &served{}, 0, make(chan struct{})
	go func() {
		defer close(ended)
		code = run(ctx, &console{args: append([]string{"serve", "--redis", "127.0.0.1:0"}, flags...), stdout: io.Discard, stderr: &s.log})
	}()
	s.stop = func() int {
		cancel()
		<-ended
		return code
	}
	t.Cleanup(func() { s.stop() })
	rig.Until(t, "it serves", func() bool {
		require.NotContains(t, s.log.String(), "shoal serve:")
		return strings.Contains(s.log.String(), "msg=serving")
	})
	for name, to := range map[string]*string{"redis": &s.redis, "http": &s.http, "addr": &s.addr} {
		if m := regexp.MustCompile(`msg=serving.* ` + name + `=(\S+)`).FindStringSubmatch(s.log.String()); m != nil {
			*to = m[1]
		}
	}
	return s
}

// redisAt returns a function that sends a command, and gives its reply as text.
func redisAt(t *testing.T, addr string) func(args ...string) string {
	conn, err := resp.Dial(t.Context(), addr, resp.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return func(args ...string) string {
		t.Helper()
		v, err := conn.Do(args...)
		require.NoError(t, err)
		return v.String()
	}
}

func TestEveryCommandHasHelpAndRefusesWhatItDoesNotKnow(t *testing.T) {
	overview := succeed(t, "--help")
	for _, cmd := range commands() {
		require.Contains(t, overview, cmd.summary)
		help := succeed(t, cmd.name, "--help")
		require.Equal(t, cmd.name != "version", strings.Contains(help, "\nFlags:\n") && strings.Contains(help, "\n  --redis "), help)
		require.Equal(t, succeed(t, cmd.name, "-h"), succeed(t, "help", cmd.name))
		shell{}.run(t.Context(), cmd.name, "--nonsense").failed(t, exitUsage, "not defined: --nonsense")
		shell{}.run(t.Context(), cmd.name, "a", "b", "c").failed(t, exitUsage, "too many arguments")
	}
	shell{}.run(t.Context(), "serve", "--max-byte=1GiB").failed(t, exitUsage, "did you mean --max-bytes?")
	shell{}.run(t.Context(), "serve", "--redirect", "false").failed(t, exitUsage, "--redirect=false")
	shell{}.run(t.Context()).failed(t, exitUsage, "Usage:")
	shell{}.run(t.Context(), "sreve").failed(t, exitUsage, `"sreve" is not a command`)
}

func TestVersionNamesTheBuild(t *testing.T) {
	require.Regexp(t, `^shoal \S+ .*go1\..* \w+/\w+\n$`, succeed(t, "version"))
	require.Equal(t, succeed(t, "version"), succeed(t, "--version"))
	require.Contains(t, version(&debug.BuildInfo{Main: debug.Module{Version: "v1.2.3"}}), "shoal v1.2.3 ")
	require.Contains(t, version(&debug.BuildInfo{Main: debug.Module{Version: "v1.2.3", Replace: &debug.Module{}}}), "shoal (devel) ")
	require.Contains(t, version(nil), "shoal (devel) ")
}

func TestStatusMarksTheMembersThatOthersCallOutdated(t *testing.T) {
	var out strings.Builder
	printMembers(&out, []stats.Member{
		{Name: "old", Stats: &stats.Node{Ready: true, HasQuorum: true}},
		{Name: "silent"},
		{Name: "new", Stats: &stats.Node{Ready: true, HasQuorum: true, Outdated: []string{"old"}}},
	})
	require.Regexp(t, `\nold .* ready, outdated\nsilent .*\nnew .* ready\n$`, out.String())
}

func TestProgressIsABarOnATerminalAndLinesElsewhere(t *testing.T) {
	show := func(columns int) string {
		var out rig.Logbook
		p := (&console{stderr: &out, columns: func() int { return columns }}).progress("loading", 4)
		p.done.Add(2)
		p.keys.Add(1234)
		p.bytes.Add(3 << 19)
		p.mu.Lock()
		p.show()
		p.mu.Unlock()
		p.stop()
		return out.String()
	}
	require.Equal(t, "loading: 0%, 0 keys, 0 B\nloading: 50%, 1,234 keys, 1.5 MiB\n", show(0))
	require.Regexp(t, `\rloading \[#####-----\] 50%, 1,234 keys, 1.5 MiB\r +\r$`, show(59))
}
