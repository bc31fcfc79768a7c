//go:build unix && (!linux || race)

package wire

import "syscall"

// The race detector needs these wrappers to see that a read follows a write.

func sysRead(fd uintptr, p []byte) (int, error) { return syscall.Read(int(fd), p) }

func sysWrite(fd uintptr, p []byte) (int, error) { return syscall.Write(int(fd), p) }
