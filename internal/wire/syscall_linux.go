//go:build !race

package wire

import (
	"syscall"
	"unsafe"
)

// These calls cannot block, so they do not tell the scheduler. Telling it wakes
// the runtime's monitor thread whenever the process has just been idle, which
// for a lone caller is on every round trip.

func sysRead(fd uintptr, p []byte) (int, error) { return rawTransfer(syscall.SYS_READ, fd, p) }

func sysWrite(fd uintptr, p []byte) (int, error) { return rawTransfer(syscall.SYS_WRITE, fd, p) }

func rawTransfer(trap, fd uintptr, p []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
