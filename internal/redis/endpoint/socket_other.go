//go:build unix && (!linux || race)

package endpoint

import (
	"errors"
	"syscall"
)

func readSocket(fd uintptr, b []byte) (int, syscall.Errno) {
	n, err := syscall.Read(int(fd), b)
	failure, _ := errors.AsType[syscall.Errno](err)
	return n, failure
}

func writeSocket(fd uintptr, b []byte) int {
	n, _ := syscall.Write(int(fd), b)
	return max(n, 0)
}
