//go:build !race

package endpoint

import (
	"syscall"
	"unsafe"
)

func readSocket(fd uintptr, b []byte) (int, syscall.Errno) { return transfer(syscall.SYS_READ, fd, b) }

func writeSocket(fd uintptr, b []byte) int {
	if n, failure := transfer(syscall.SYS_WRITE, fd, b); failure == 0 {
		return n
	}
	return 0
}

// transfer does not tell the scheduler of a small call, which is over in microseconds since the
// socket never blocks. If told, it wakes its monitor, and hands the processor from thread to thread.
func transfer(call, fd uintptr, b []byte) (int, syscall.Errno) {
	var n uintptr
	var failure syscall.Errno
	if len(b) <= allowance {
		n, _, failure = syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	} else {
		n, _, failure = syscall.Syscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	}
	return int(n), failure
}
