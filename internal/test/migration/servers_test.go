// Package migration_test runs shoal import and shoal export against real servers.
//
// It needs Redis 7.0 as redis-server on the PATH. SHOAL_TEST_SERVERS may list the programs
// of other releases, and of Valkey, as the PATH lists directories. SHOAL_TEST_DUMPS may
// name a directory of further *.rdb files.
package migration_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

const (
	redis7   = "redis-server"
	patience = time.Minute
	tick     = 10 * time.Millisecond
)

// binary is the shoal command.
var binary string

func TestMain(m *testing.M) {
	if _, err := exec.LookPath(redis7); err != nil && os.Getenv("CI") == "" {
		fmt.Println("skipped: these tests need Redis 7.0, as redis-server on the PATH")
		return
	}
	if os.Getenv("SHOAL_TEST_SERVERS") == "" && os.Getenv("CI") != "" {
		panic("SHOAL_TEST_SERVERS names no other release of Redis, and no Valkey")
	}
	dir, err := os.MkdirTemp("", "migration")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "shoal")
	if out, err := exec.Command("go", "build", "-C", "../../..", "-o", binary, "./cmd/shoal").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, out))
	}
	m.Run()
}

// eachRelease runs a test for every server that there is.
func eachRelease(t *testing.T, test func(t *testing.T, program string)) {
	for _, program := range append([]string{redis7}, filepath.SplitList(os.Getenv("SHOAL_TEST_SERVERS"))...) {
		out, err := exec.Command(program, "--version").Output()
		require.NoError(t, err)
		t.Run(filepath.Base(program)+"-"+string(regexp.MustCompile(`v=(\S+)`).FindSubmatch(out)[1]), func(t *testing.T) {
			t.Parallel()
			test(t, program)
		})
	}
}

// conn is a connection to Redis or to an endpoint.
type conn struct {
	*resp.Client
	t    *testing.T
	addr string
}

func dial(t *testing.T, addr string, o resp.Options) *conn {
	o.Timeout = patience
	c, err := resp.Dial(t.Context(), addr, o)
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return &conn{c, t, addr}
}

func (c *conn) try(args ...any) (resp.Value, error) {
	texts := make([]string, len(args))
	for i, arg := range args {
		texts[i] = fmt.Sprint(arg)
	}
	return c.Do(texts...)
}

func (c *conn) do(args ...any) resp.Value {
	c.t.Helper()
	v, err := c.try(args...)
	require.NoError(c.t, err, "%.40v", args)
	return v
}

// run runs commands whose arguments have no spaces, one on each line.
func (c *conn) run(script string) {
	c.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(script)) {
		_, err := c.Do(strings.Fields(line)...)
		require.NoError(c.t, err, line)
	}
}

func (c *conn) knows(command string) bool {
	return c.do("COMMAND", "INFO", command).Elems[0].Type != resp.Null
}

func (c *conn) info(name string) string {
	_, rest, _ := strings.Cut(c.do("INFO").Text, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

func freePort(t *testing.T) string {
	l := listen(t)
	require.NoError(t, l.Close())
	return portOf(l.Addr().String())
}

// redis is a server of the test's own.
type redis struct {
	*conn
	dir     string
	process *os.Process
}

// startRedis starts a server, on a copy of the file dump unless that is "".
func startRedis(t *testing.T, program, dump string, settings ...string) *redis {
	r, port := &redis{dir: t.TempDir()}, freePort(t)
	if dump != "" {
		data, err := os.ReadFile(dump)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(r.dir, "dump.rdb"), data, 0o600))
	}
	log := new(output)
	server := exec.CommandContext(t.Context(), program, append([]string{
		"--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", r.dir, "--repl-diskless-sync-delay", "0", "--sanitize-dump-payload", "yes", "--hz", "100",
	}, settings...)...)
	server.Stdout, server.Stderr = log, log
	require.NoError(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	log.await(t, "Ready to accept connections")
	r.conn, r.process = dial(t, "127.0.0.1:"+port, resp.Options{}), server.Process
	return r
}

func (r *redis) save() string {
	r.do("SAVE")
	return filepath.Join(r.dir, "dump.rdb")
}

// startShoal starts a node with an endpoint. declare may give it caches.
func startShoal(t *testing.T, cfg shoalredis.Config, declare ...func(*shoal.Node)) *conn {
	n, err := shoal.New(shoal.Config{Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = n.Close() })
	for _, d := range declare {
		d(n)
	}
	server, err := shoalredis.NewServer(n, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { _ = server.Close() })
	require.NoError(t, n.Start(t.Context()))
	l := listen(t)
	go func() { _ = server.Serve(l) }()
	return dial(t, l.Addr().String(), resp.Options{Password: cfg.Password})
}

// output is what a process has printed so far.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
	seen int // by await
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// await waits for text to come after whatever it last waited for.
func (o *output) await(t *testing.T, text string) {
	t.Helper()
	for began := time.Now(); ; time.Sleep(tick) {
		if at := strings.Index(o.String()[o.seen:], text); at >= 0 {
			o.seen += at + len(text)
			return
		}
		require.Less(t, time.Since(began), patience, "%q was not among:\n%s", text, o)
	}
}

// tool is the shoal command, as it runs.
type tool struct {
	*output
	t   *testing.T
	cmd *exec.Cmd
}

func (c *conn) start(command string, args ...string) *tool {
	ctx, cancel := context.WithTimeout(c.t.Context(), 3*patience)
	p := &tool{new(output), c.t, exec.CommandContext(ctx, binary, append([]string{command, "--redis", c.addr}, args...)...)}
	p.cmd.Stdout, p.cmd.Stderr = p.output, p.output
	require.NoError(c.t, p.cmd.Start())
	c.t.Cleanup(func() {
		cancel()
		if _ = p.cmd.Wait(); c.t.Failed() {
			c.t.Logf("shoal %s printed:\n%s", command, p)
		}
	})
	return p
}

// exits waits for the command to end with that code, and returns all that it printed.
func (p *tool) exits(code int) string {
	p.t.Helper()
	_ = p.cmd.Wait()
	require.Equal(p.t, code, p.cmd.ProcessState.ExitCode())
	return p.String()
}

// finish interrupts a follower, which must catch up first.
func (p *tool) finish() string {
	p.t.Helper()
	require.NoError(p.t, p.cmd.Process.Signal(os.Interrupt))
	return p.exits(0)
}

// proxy passes connections on to a server, and can cut them, or hold back its replies.
type proxy struct {
	addr string
	gate sync.RWMutex // its writer holds the replies back
	// stallAfter, if positive, is how many bytes of replies a connection gets before it falls silent.
	stallAfter atomic.Int64

	mu    sync.Mutex
	conns []net.Conn
	down  bool
	limit int64 // if positive, the next connection that passes so many bytes of replies is cut
}

func startProxy(t *testing.T, to string) *proxy {
	l := listen(t)
	p := &proxy{addr: l.Addr().String()}
	t.Cleanup(func() { p.cut(true) })
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", to)
			p.mu.Lock()
			if p.conns = append(p.conns, client); err != nil || p.down {
				_ = client.Close()
			}
			p.mu.Unlock()
			if err == nil {
				go relay(server, client, server)
				go relay(&replies{proxy: p, to: client}, server, client)
			}
		}
	}()
	return p
}

func relay(to io.Writer, from io.Reader, end io.Closer) {
	_, _ = io.Copy(to, from)
	_ = end.Close()
}

type replies struct {
	*proxy
	to     io.Writer
	passed int64
}

func (r *replies) Write(b []byte) (int, error) {
	r.gate.RLock()
	defer r.gate.RUnlock()
	r.mu.Lock()
	r.passed += int64(len(b))
	over := r.limit > 0 && r.passed > r.limit
	if over {
		r.limit = 0
	}
	r.mu.Unlock()
	if over {
		return 0, io.ErrClosedPipe
	}
	if most := r.stallAfter.Load(); most > 0 && r.passed > most {
		return len(b), nil
	}
	return r.to.Write(b)
}

// cut ends the connections, and refuses new ones or not.
func (p *proxy) cut(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		_ = c.Close()
	}
	p.conns, p.down = nil, down
}

func atoi(s string) int {
	n, _ := strconv.Atoi(s)
	return n
}
