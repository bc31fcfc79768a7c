// Package compat_test checks today's tree against the release, with a real process
// on loopback for each node.
package compat_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/compat/testdata/worker"
	"github.com/shoalcache/shoal/stats"
)

// release is the commit to stay compatible with. .ci/run reads this line.
const release = "73093f7"

const loopback = "127.0.0.1:0"

type build struct {
	name, program string
	budget        int64 // of its cache "plain", if not the default
	bare          bool  // it declares no locks and no limiter
}

var released, today = &build{name: "released"}, &build{name: "today"}

// Today's worker is the test binary itself. So go test's cache knows what it
// depends on, and -race reaches it.
func TestMain(m *testing.M) {
	if slices.Contains(os.Args, "worker") {
		worker.Main()
		return
	}
	dir, err := os.MkdirTemp("", "shoal-compat")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	today.program, err = os.Executable()
	if err = errors.Join(err, buildRelease(dir)); err != nil {
		log.Fatal(errors.Join(err, os.RemoveAll(dir)))
	}
	m.Run()
}

// buildRelease builds the worker inside the release's module, with its dependencies.
func buildRelease(dir string) error {
	const main = "package main\nimport \"github.com/shoalcache/shoal/probe/worker\"\nfunc main() { worker.Main() }\n"
	run := func(args ...string) error {
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%q: %w\n%s", args, err, out)
		}
		return nil
	}
	archive := filepath.Join(dir, "release.tar")
	if err := run("git", "-C", "..", "archive", "-o", archive, release); err != nil {
		return fmt.Errorf("these tests need commit %s in git's history; in a shallow clone, run git fetch --unshallow: %w", release, err)
	}
	released.program = filepath.Join(dir, "worker.exe")
	return errors.Join(
		run("tar", "-xf", archive, "-C", dir),
		os.CopyFS(filepath.Join(dir, "probe"), os.DirFS("testdata")),
		os.WriteFile(filepath.Join(dir, "probe", "main.go"), []byte(main), 0o600),
		run("go", "build", "-C", dir, "-buildvcs=false", "-o", released.program, "./probe"))
}

func inBothOrders(t *testing.T, test func(t *testing.T, first, second *build)) {
	t.Run("released first", func(t *testing.T) { test(t, released, today) })
	t.Run("today first", func(t *testing.T) { test(t, today, released) })
}

type request = worker.Request

type node struct {
	t          *testing.T
	name, addr string
	client     *rpc.Client
	process    *os.Process
	kill       func()
}

// start runs a node that joins peers. A test that fails prints the node's log.
func start(t *testing.T, b *build, cfg shoal.Config, peers []*node) *node {
	cmd, said := exec.Command(b.program, "worker"), &bytes.Buffer{}
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = said
	require.NoError(t, cmd.Start())
	n := &node{t: t, process: cmd.Process, name: fmt.Sprint(b.name, "-", cmd.Process.Pid), client: jsonrpc.NewClient(struct {
		io.Reader
		io.WriteCloser
	}{out, in})}
	n.kill = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	t.Cleanup(func() {
		if n.kill(); t.Failed() || strings.Contains(said.String(), "DATA RACE") {
			t.Errorf("the log of %s:\n%s", n.name, said)
		}
	})
	cfg.Name, cfg.Secrets, cfg.FailAfter, cfg.Timeout = n.name, []string{"a secret that both versions know"}, 10*time.Second, worker.Patience
	for _, peer := range peers {
		cfg.Seeds = append(cfg.Seeds, peer.addr)
	}
	n.do(request{Op: "start", Config: cfg, Bare: b.bare, N: b.budget})
	n.addr = n.stats().Addr
	return n
}

func (n *node) try(q request) (r worker.Reply, err error) {
	select {
	case call := <-n.client.Go("Worker.Do", q, new(worker.Reply), nil).Done:
		return *call.Reply.(*worker.Reply), call.Error
	case <-time.After(2 * worker.Patience):
		return r, errors.New("the call outlived its deadline")
	}
}

// do makes a call that must succeed. Like require, it ends its goroutine otherwise.
func (n *node) do(q request) worker.Reply {
	r, err := n.try(q)
	require.NoError(n.t, err, "%s %s %s on %s", q.Op, q.Cache, q.Key, n.name)
	return r
}

func (n *node) stats() stats.Node { return n.do(request{Op: "stats"}).Stats }

func (n *node) cache(name string) stats.Cache {
	caches := n.stats().Caches
	return caches[slices.IndexFunc(caches, func(c stats.Cache) bool { return c.Name == name })]
}

// holds checks that the keys with a prefix are exactly want's, as the node sees them.
func (n *node) holds(cache, prefix string, want map[string]int64) {
	keys := n.do(request{Op: "keys", Cache: cache, Key: prefix}).Keys
	slices.Sort(keys)
	require.Equal(n.t, slices.Sorted(maps.Keys(want)), keys, "the keys of %s on %s", cache, n.name)
	require.Equal(n.t, want, n.do(request{Op: "getMany", Cache: cache, Keys: keys}).Items, "%s on %s", cache, n.name)
}

// each runs fn for all the nodes at once.
func each(nodes []*node, fn func(i int, n *node)) {
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { fn(i, n) })
	}
	wg.Wait()
	if t := nodes[0].t; t.Failed() {
		t.FailNow()
	}
}

func await(t *testing.T, what string, done func() bool) {
	for deadline := time.Now().Add(worker.Patience); !done(); time.Sleep(2 * time.Millisecond) {
		if t.Failed() {
			t.FailNow()
		}
		require.True(t, time.Now().Before(deadline), "gave up waiting for %s", what)
	}
}

// settle waits until the nodes are one cluster at rest, and has each ask the others.
func settle(nodes []*node) {
	for _, n := range nodes {
		await(n.t, n.name+" to see every member", func() bool { return n.stats().Members == len(nodes) })
	}
	each(nodes, func(_ int, n *node) { n.do(request{Op: "settle"}) })
	each(nodes, func(_ int, n *node) {
		slots := 0
		for _, m := range n.do(request{Op: "clusterStats"}).Members {
			require.Empty(n.t, m.Err, "%s asking %s", n.name, m.Name)
			require.Equal(n.t, m.Name, m.Stats.Name)
			require.Positive(n.t, m.Stats.Slots.Owned, m.Name)
			slots += m.Stats.Slots.Owned
		}
		require.Equal(n.t, 16384, slots, "the slots that %s heard of", n.name)
	})
}

func cluster(t *testing.T, builds ...*build) (nodes []*node) {
	for _, b := range builds {
		nodes = append(nodes, start(t, b, shoal.Config{Addr: loopback}, nodes))
	}
	settle(nodes)
	return nodes
}

func numbered(prefix string, count int) map[string]int64 {
	items := map[string]int64{}
	for i := range count {
		items[fmt.Sprint(prefix, i)] = int64(i)
	}
	return items
}
