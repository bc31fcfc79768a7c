//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"net/rpc"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/bench/internal/child"
)

// process is the parent's handle on a worker.
type process struct {
	spec   Spec // Addr is the advertised one, once started
	cmd    *exec.Cmd
	client *rpc.Client
}

// spawn starts a worker that has no node yet, in a network namespace of its own if isolated.
func spawn(ctx context.Context, spec Spec, ledgerPath string, isolated bool) (*process, error) {
	cmd := child.Command(ctx, "/proc/self/exe")
	cmd.Env, cmd.Stderr = append(os.Environ(), ledgerVariable+"="+ledgerPath), os.Stderr
	if isolated {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	}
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
	return &process{spec: spec, cmd: cmd, client: rpc.NewClient(pipes{out, in})}, nil
}

// ask runs one of Worker's commands.
func ask[R, A any](p *process, command string, arg A) (R, error) {
	var result, zero R
	select {
	case call := <-p.client.Go("Worker."+command, arg, &result, nil).Done:
		if call.Error != nil {
			return zero, fmt.Errorf("%s on %s: %w", command, p.spec.Name, call.Error)
		}
		return result, nil
	case <-time.After(patience + 10*time.Second):
		_ = p.cmd.Process.Signal(syscall.SIGQUIT) // for its goroutines' stacks
		return zero, fmt.Errorf("%s on %s hangs", command, p.spec.Name)
	}
}

// tell runs a command that has no result.
func tell[A any](p *process, command string, arg A) error {
	_, err := ask[None](p, command, arg)
	return err
}

// kill returns once the process is gone.
func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	_ = p.cmd.Wait()         // reports the kill
}

// freeze returns once every thread of the process has stopped.
func (p *process) freeze(ctx context.Context) error {
	if err := p.cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	tasks := fmt.Sprintf("/proc/%d/task/", p.cmd.Process.Pid)
	return child.Await(ctx, "the process to stop", func() (bool, error) {
		threads, err := os.ReadDir(tasks)
		for _, thread := range threads {
			if stat, _ := os.ReadFile(tasks + thread.Name() + "/stat"); !bytes.Contains(stat, []byte(") T ")) {
				return false, nil
			}
		}
		return true, err
	})
}

func (p *process) thaw() error { return p.cmd.Process.Signal(syscall.SIGCONT) }
