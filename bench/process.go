package main

import (
	"context"
	"fmt"
	"net/rpc"
	"os"
	"sync"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// process is a running worker. It is killed when its context ends.
type process struct {
	client *rpc.Client
	stop   func() // kills it and waits
}

func startProcess(ctx context.Context) (*process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := child.Command(ctx, self, workerArg)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	client := rpc.NewClient(worker.Pipes{Reader: out, WriteCloser: in})
	return &process{client: client, stop: func() {
		_ = cmd.Process.Kill() // it may have died already
		_ = cmd.Wait()         // also closes the pipes
	}}, nil
}

// call runs a method of worker.Worker in p.
func call[R, A any](p *process, method string, arg A) (reply R, err error) {
	if err := p.client.Call("Worker."+method, arg, &reply); err != nil {
		return reply, fmt.Errorf("%s: %w", method, err)
	}
	return reply, nil
}

// each runs do for every process at once, and returns the replies or the first error.
func each[R any](processes []*process, do func(i int, p *process) (R, error)) ([]R, error) {
	replies, errs := make([]R, len(processes)), make([]error, len(processes))
	var wg sync.WaitGroup
	for i, p := range processes {
		wg.Go(func() { replies[i], errs[i] = do(i, p) })
	}
	wg.Wait()
	for i, err := range errs {
		if err != nil {
			return nil, fmt.Errorf("process %d: %w", i, err)
		}
	}
	return replies, nil
}

// broadcast calls one method in every process at once.
func broadcast[R, A any](processes []*process, method string, arg A) ([]R, error) {
	return each(processes, func(_ int, p *process) (R, error) { return call[R](p, method, arg) })
}
