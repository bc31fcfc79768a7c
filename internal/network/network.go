// Package network is the seam between a node and the sockets it uses.
package network

import (
	"context"
	"net"
	"net/netip"
)

// Network is what a node needs from its host. [Host] is the real one; tests
// supply one that lives in memory.
type Network interface {
	// Listen opens a TCP listener.
	Listen(ctx context.Context, addr string) (net.Listener, error)
	// ListenPacket opens a UDP socket.
	ListenPacket(ctx context.Context, addr string) (net.PacketConn, error)
	// Dial opens a TCP connection.
	Dial(ctx context.Context, addr string) (net.Conn, error)
	// LookupHost returns every address behind a name.
	LookupHost(ctx context.Context, host string) ([]netip.Addr, error)
	// Addrs returns the addresses of the interfaces that are up.
	Addrs() ([]netip.Addr, error)
}
