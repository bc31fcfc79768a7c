package port

import (
	"net"
	"sync/atomic"
	"syscall"
)

// replayConn gives back the byte that was read to route the connection.
type replayConn struct {
	net.Conn
	first    byte
	replayed atomic.Bool
}

// replaySocket is a replayConn that has a file descriptor.
type replaySocket struct {
	*replayConn
	socket syscall.Conn
}

func replay(conn net.Conn, first byte) net.Conn {
	r := &replayConn{Conn: conn, first: first}
	if socket, ok := conn.(syscall.Conn); ok {
		return replaySocket{r, socket}
	}
	return r
}

func (c *replayConn) Read(b []byte) (int, error) {
	if len(b) == 0 || c.replayed.Load() || c.replayed.Swap(true) {
		return c.Conn.Read(b)
	}
	b[0] = c.first
	return 1, nil
}

// Unwrap returns the connection as it was accepted. Reading from that, or
// through SyscallConn, is safe once the first byte has been read here.
func (c *replayConn) Unwrap() net.Conn { return c.Conn }

// SyscallConn implements [syscall.Conn].
func (c replaySocket) SyscallConn() (syscall.RawConn, error) { return c.socket.SyscallConn() }
