//go:build unix

package endpoint

import (
	"io"
	"net"
	"syscall"
)

// directly returns a way to read from conn, and one to write what it takes without waiting,
// which is nil if conn is no plain socket. Neither may be called twice at once. write leaves
// errors to be found by an ordinary write of the rest.
func directly(conn net.Conn) (read func([]byte) (int, error), write func([]byte) int) {
	var raw syscall.RawConn
	switch conn := conn.(type) { // a wrapper may have SyscallConn too, but a Write of its own
	case *net.TCPConn:
		raw, _ = conn.SyscallConn()
	case *net.UnixConn:
		raw, _ = conn.SyscallConn()
	}
	if raw == nil {
		return conn.Read, nil
	}
	return directReader(raw), directWriter(raw)
}

func directReader(raw syscall.RawConn) func([]byte) (int, error) {
	var room []byte
	var n int
	var failure syscall.Errno
	try := func(fd uintptr) bool {
		for failure = syscall.EINTR; failure == syscall.EINTR; {
			n, failure = readSocket(fd, room)
		}
		return failure != syscall.EAGAIN
	}
	return func(b []byte) (int, error) {
		room = b
		err := raw.Read(try)
		switch room = nil; {
		case err != nil:
			return 0, err
		case failure != 0:
			return 0, failure
		case n == 0 && len(b) > 0:
			return 0, io.EOF
		}
		return n, nil
	}
}

func directWriter(raw syscall.RawConn) func([]byte) int {
	var data []byte
	var wrote int
	try := func(fd uintptr) bool {
		wrote = writeSocket(fd, data)
		return true
	}
	return func(b []byte) int {
		data, wrote = b, 0
		_ = raw.Write(try)
		data = nil
		return wrote
	}
}
