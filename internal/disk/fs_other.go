//go:build (!unix && !windows) || aix

package disk

import (
	"errors"
	"fmt"
	"os"
)

func lockFile(*os.File) error {
	return fmt.Errorf("locking a directory on this system: %w", errors.ErrUnsupported)
}

func unlockFile(*os.File) error { return nil }
func syncDir(string) error      { return nil }
func isFull(error) bool         { return false }
