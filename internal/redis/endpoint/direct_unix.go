//go:build unix

package endpoint

import (
	"net"
	"syscall"
)

// directWriter returns a function that writes what conn takes without waiting, or nil if
// conn is no plain socket. It must not be called twice at once. It leaves errors to be found
// by an ordinary write of the rest.
func directWriter(conn net.Conn) func([]byte) int {
	var raw syscall.RawConn
	switch conn := conn.(type) { // a wrapper may have SyscallConn too, but a Write of its own
	case *net.TCPConn:
		raw, _ = conn.SyscallConn()
	case *net.UnixConn:
		raw, _ = conn.SyscallConn()
	}
	if raw == nil {
		return nil
	}
	var data []byte
	var wrote int
	write := func(fd uintptr) bool {
		wrote, _ = syscall.Write(int(fd), data)
		return true
	}
	return func(b []byte) int {
		data, wrote = b, 0
		_ = raw.Write(write)
		data = nil
		return max(wrote, 0)
	}
}
