//go:build !race

package wire

import (
	"syscall"
	"unsafe"
)

// These calls cannot block, so they do not tell the scheduler, which would wake its
// monitor thread and hand processors round. docs/performance.md has the gain.

func sysRead(fd uintptr, p []byte) (int, error) { return rawTransfer(syscall.SYS_READ, fd, p) }

func sysWrite(fd uintptr, p []byte) (int, error) { return rawTransfer(syscall.SYS_WRITE, fd, p) }

func rawTransfer(trap, fd uintptr, p []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
