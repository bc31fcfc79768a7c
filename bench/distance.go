package main

import (
	"bytes"
	"net"
	"time"
)

// relay passes each connection on to an address, and delays its bytes both ways, until the
// listener is closed.
func relay(l net.Listener, to string, delay time.Duration) {
	for {
		near, err := l.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", to)
		if err != nil {
			_ = near.Close() // its dialer tries again
			continue
		}
		go carry(near, far, delay)
		go carry(far, near, delay)
	}
}

func carry(from, to net.Conn, delay time.Duration) {
	type piece struct {
		bytes []byte
		due   time.Time
	}
	pieces := make(chan piece, 1<<12)
	defer close(pieces)
	go func() {
		defer to.Close() //nolint:errcheck // the other end sees to the rest
		for p := range pieces {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.bytes) // a failure ends the opposite direction
		}
	}()
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		pieces <- piece{bytes.Clone(buf[:n]), time.Now().Add(delay)}
	}
}

// freeAddr returns a loopback address on which nothing listened just now.
func freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
