package persistence_test

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// With childDir set, the test binary runs one node instead of the tests.
const (
	childDir  = "SHOAL_TEST_CHILD_DIR"
	childSeed = "SHOAL_TEST_CHILD_SEED"
)

func processConfig(dir, seed string) shoal.Config {
	return shoal.Config{
		Addr: "127.0.0.1:0", Seeds: strings.Fields(seed), Dir: dir, Fsync: shoal.FsyncAlways,
		FailAfter: 10 * time.Second, Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
	}
}

// serve prints its node's address. For each line of input it starts a writer,
// which prints every step that is acknowledged. It ends with its input.
func serve(dir string) error {
	ctx := context.Background()
	node, err := shoal.New(processConfig(dir, os.Getenv(childSeed)))
	if err != nil {
		return err
	}
	cache, err := shoal.NewCache[string](node, "values", shoal.CacheConfig{})
	if err != nil {
		return err
	}
	if err := node.Start(ctx); err != nil {
		return err
	}
	fmt.Println(node.Addr())
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		go func(writer string) {
			for n, err := 0, node.WaitSettled(ctx); err == nil; n++ {
				if key, value := step(writer, n); value == "" {
					err = cache.Delete(ctx, key)
				} else {
					err = cache.Set(ctx, key, value)
				}
				if err == nil {
					fmt.Println(writer, n)
				}
			}
		}(in.Text())
	}
	return node.Close()
}

// step returns a writer's n-th write. An empty value is a delete.
func step(writer string, n int) (key, value string) {
	if n%3 != 2 {
		value = strconv.Itoa(n)
	}
	return fmt.Sprint(writer, "/", n%10), value
}

// child is a node in a process of its own.
type child struct {
	cmd  *exec.Cmd
	in   *bufio.Writer
	out  *bufio.Scanner
	addr string
}

func spawn(t *testing.T, dir, seed string) *child {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(rig.Context(t), self)
	cmd.Env, cmd.Stderr = append(os.Environ(), childDir+"="+dir, childSeed+"="+seed), os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }) // both fail if the test has done so
	c := &child{cmd: cmd, in: bufio.NewWriter(in), out: bufio.NewScanner(out)}
	require.True(t, c.out.Scan())
	c.addr = c.out.Text()
	require.True(t, strings.HasPrefix(c.addr, "127.0.0.1:"), c.addr)
	return c
}

func TestProcessesKilledUnderWritesKeepEveryAcknowledgedOne(t *testing.T) {
	dirs := []string{t.TempDir(), t.TempDir(), t.TempDir()}
	first := spawn(t, dirs[0], "")
	children := []*child{first, spawn(t, dirs[1], first.addr), spawn(t, dirs[2], first.addr)}

	var mu sync.Mutex
	acked := map[string]int{} // each writer's number of acknowledged steps
	var readers sync.WaitGroup
	const writersEach, steps = 3, 25
	for i, c := range children {
		for w := range writersEach {
			_, _ = fmt.Fprintf(c.in, "p%dw%d\n", i, w) // Flush reports any error
		}
		require.NoError(t, c.in.Flush())
		readers.Go(func() {
			for c.out.Scan() {
				writer, _, _ := strings.Cut(c.out.Text(), " ")
				mu.Lock()
				acked[writer]++
				mu.Unlock()
			}
		})
	}
	rig.Until(t, "every writer is under way", func() bool {
		mu.Lock()
		defer mu.Unlock()
		for _, n := range acked {
			if n < steps {
				return false
			}
		}
		return len(acked) == writersEach*len(children)
	})

	// The last to be killed starts first, once the lock is out of its way.
	node, cache := lone(t, processConfig(dirs[2], ""))
	require.ErrorContains(t, node.Start(t.Context()), dirs[2])
	for _, c := range children {
		require.NoError(t, c.cmd.Process.Kill())
	}
	readers.Wait()
	for _, c := range children {
		require.Error(t, c.cmd.Wait())
	}
	require.NoError(t, node.Start(rig.Context(t)))
	spawn(t, dirs[0], node.Addr())
	spawn(t, dirs[1], node.Addr())
	require.NoError(t, node.WaitSettled(rig.Context(t)))

	l := newLedger(nil)
	for writer, count := range acked {
		for n := range count {
			key, value := step(writer, n)
			l.allowed[key] = []string{value}
		}
		key, value := step(writer, count)
		l.allowed[key] = append(l.allowed[key], value)
	}
	l.check(t, contentOf(t, cache))
}
