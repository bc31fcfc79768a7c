//go:build unix

package wire

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// socket reaches the descriptor of a TCP connection, which is in non-blocking
// mode. One goroutine at a time may read, and one at a time may write.
type socket struct {
	raw     syscall.RawConn
	in, out transfer
}

// transfer holds the arguments and results of a callback. The callback is bound
// once, because a closure for each call would allocate.
type transfer struct {
	callback func(fd uintptr) bool
	p        []byte
	n        int
	err      error
}

// newSocket returns nil unless conn is a real TCP connection.
func newSocket(conn net.Conn) *socket {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	s := &socket{raw: raw}
	s.in.callback = s.readOnce
	s.out.callback = s.writeOnce
	return s
}

// tryWrite returns how much of p the kernel took without waiting: nothing, if
// there was an error.
func (s *socket) tryWrite(p []byte) int {
	s.out.p = p
	err := s.raw.Write(s.out.callback)
	s.out.p = nil
	if err != nil || s.out.err != nil {
		return 0
	}
	return s.out.n
}

func (s *socket) writeOnce(fd uintptr) bool {
	s.out.n, s.out.err = sysWrite(fd, s.out.p)
	return true
}

// read waits for at least one byte.
func (s *socket) read(p []byte) (int, error) {
	s.in.p = p
	err := s.raw.Read(s.in.callback)
	s.in.p = nil
	switch {
	case err != nil:
		return 0, err
	case s.in.err != nil:
		return 0, os.NewSyscallError("read", s.in.err)
	case s.in.n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return s.in.n, nil
}

func (s *socket) readOnce(fd uintptr) bool {
	for {
		s.in.n, s.in.err = sysRead(fd, s.in.p)
		if !errors.Is(s.in.err, syscall.EINTR) {
			return !errors.Is(s.in.err, syscall.EAGAIN)
		}
	}
}
