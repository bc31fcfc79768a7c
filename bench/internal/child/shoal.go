package child

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"
)

// Shoal is the shoal command, built from this tree.
type Shoal struct{ path string }

// BuildShoal builds it into dir.
func BuildShoal(ctx context.Context, dir string) (Shoal, error) {
	s := Shoal{filepath.Join(dir, "shoal.exe")}
	if out, err := Command(ctx, "go", "build", "-C", "..", "-o", s.path, "./cmd/shoal").CombinedOutput(); err != nil {
		return s, fmt.Errorf("building the command, from the directory above this one: %w\n%s", err, out)
	}
	return s, nil
}

// Serve starts a cluster with the given flags, and returns the first node's Redis address.
func (s Shoal) Serve(ctx context.Context, nodes int, flags ...string) (redis string, stop func(), err error) {
	ctx, kill := context.WithCancel(ctx)
	var started []*exec.Cmd
	stop = func() {
		kill()
		for _, cmd := range started {
			_ = cmd.Wait() // it was killed
		}
	}
	var seed string
	for i := 0; i < nodes && err == nil; i++ {
		at, errAt := freeAddr()
		peers, errPeers := freeAddr()
		if err = errors.Join(errAt, errPeers); err != nil {
			break
		} else if i == 0 {
			redis, seed = at.String(), peers.String()
		}
		cmd := Command(ctx, s.path, append([]string{"serve", "--redis", at.String(), "--addr", peers.String(), "--seeds", seed}, flags...)...)
		if err = cmd.Start(); err == nil {
			started = append(started, cmd)
			err = Await(ctx, "shoal serve", func() (bool, error) {
				out, err := Command(ctx, s.path, "status", "--redis", redis).Output()
				return err == nil && bytes.Count(out, []byte(" ready")) == i+1 && !regexp.MustCompile(`moving|short| 0 +\d+ +\d+s`).Match(out), nil
			})
		}
	}
	if err != nil {
		stop()
	}
	return redis, stop, err
}

// Ran is how a run of the command went.
type Ran struct {
	Output string
	Took   time.Duration
	Peak   int64 // resident bytes, or zero where the system does not tell
}

// Run runs the command to its end.
func (s Shoal) Run(ctx context.Context, args ...string) (ran Ran, _ error) {
	var out, log bytes.Buffer
	cmd, start := Command(ctx, s.path, args...), time.Now()
	cmd.Stdout, cmd.Stderr = &out, &log
	if err := cmd.Start(); err != nil {
		return ran, err
	}
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	// The peak that comes with the exit status counts the parent's memory too.
	for peak := regexp.MustCompile(`VmHWM:\s*(\d+) kB`); ; {
		select {
		case err := <-ended:
			if ran.Output, ran.Took = out.String(), time.Since(start); err != nil {
				err = fmt.Errorf("shoal %s: %w\n%s", args[0], err, &log)
			}
			return ran, err
		case <-time.After(20 * time.Millisecond):
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
			if m := peak.FindSubmatch(status); m != nil {
				kB, _ := strconv.ParseInt(string(m[1]), 10, 64)
				ran.Peak = kB << 10
			}
		}
	}
}
