//go:build !unix

package wire

import (
	"errors"
	"net"
)

// socket is never made on a system with no non-blocking write. The writer
// goroutine sends everything there.
type socket struct{}

func newSocket(net.Conn) *socket { return nil }

func (*socket) tryWrite([]byte) int { return 0 }

func (*socket) read([]byte) (int, error) { return 0, errors.ErrUnsupported }
