package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
)

// cluster is the demo's processes, as seen from outside.
type cluster struct {
	secret string
	nodes  []*process
}

type process struct {
	name      string
	addr, url string // of its node, and of its HTTP service
	cmd       *exec.Cmd
}

func newCluster() *cluster { return &cluster{secret: rand.Text()} }

// add runs this program again as a replica of the service, with the others as its seeds.
func (c *cluster) add(ctx context.Context, name string) (*process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	var seeds []string
	for _, n := range c.nodes {
		seeds = append(seeds, n.addr)
	}
	p := &process{name: name, cmd: exec.Command(self)}
	p.cmd.Env = append(os.Environ(), nameVariable+"="+name, seedsVariable+"="+strings.Join(seeds, ","), secretVariable+"="+c.secret)
	p.cmd.Stderr = os.Stderr
	// Nothing is written to this pipe. The process ends when it closes.
	if _, err := p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	c.nodes = append(c.nodes, p)
	defer context.AfterFunc(ctx, func() { _ = out.Close() })()
	if _, err := fmt.Fscanln(out, &p.addr, &p.url); err != nil {
		return nil, fmt.Errorf("%s did not start: %w", name, err)
	}
	return p, nil
}

// killOldest gives the process no chance to say goodbye, like kill -9.
func (c *cluster) killOldest() {
	_ = c.nodes[0].cmd.Process.Kill() // it may be dead already
	_ = c.nodes[0].cmd.Wait()         // reports that it was killed
	c.nodes = c.nodes[1:]
}

func (c *cluster) stop() {
	for len(c.nodes) > 0 {
		c.killOldest()
	}
}

// settle returns the members once every process has them all, and nothing is moving.
func (c *cluster) settle(ctx context.Context) ([]shoal.Member, error) {
	views, err := drillAll[[]shoal.Member](ctx, c, "settle", func(int) int { return len(c.nodes) })
	return views[0], err
}

// request calls a process's HTTP service, and decodes the answer.
func request[T any](ctx context.Context, p *process, method, path, body string) (result T, err error) {
	req, err := http.NewRequestWithContext(ctx, method, p.url+path, strings.NewReader(body))
	if err != nil {
		return result, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return result, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(resp.Body)
		return result, fmt.Errorf("%s %s on %s: %s", method, path, p.name, strings.TrimSpace(string(reason)))
	}
	err = json.NewDecoder(resp.Body).Decode(&result)
	return result, err
}

func drill[T any](ctx context.Context, p *process, name string, n int) (T, error) {
	return request[T](ctx, p, http.MethodPost, fmt.Sprintf("/drills/%s/%d", name, n), "")
}

// drillAll runs a drill in every process at once, with n(i) in the i-th.
func drillAll[T any](ctx context.Context, c *cluster, name string, n func(i int) int) ([]T, error) {
	results := make([]T, len(c.nodes))
	g, ctx := errgroup.WithContext(ctx)
	for i, p := range c.nodes {
		g.Go(func() (err error) {
			results[i], err = drill[T](ctx, p, name, n(i))
			return err
		})
	}
	return results, g.Wait()
}
