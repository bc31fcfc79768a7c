// Package child starts the processes of a benchmark and sees that they end.
package child

import (
	"context"
	"fmt"
	"os/exec"
	"time"
)

// Command is exec.CommandContext for a process that, on Linux, is also killed
// when its parent dies.
func Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	dieWithParent(cmd)
	return cmd
}

// Await polls ready until it reports true or fails, for a minute at most.
func Await(ctx context.Context, what string, ready func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		ok, err := ready()
		if ok && err == nil {
			return nil
		}
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
		time.Sleep(5 * time.Millisecond)
	}
}
