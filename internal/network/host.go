package network

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

// Host is the operating system's network.
type Host struct{}

// Listen opens a TCP listener.
func (Host) Listen(ctx context.Context, addr string) (net.Listener, error) {
	var lc net.ListenConfig
	lc.SetMultipathTCP(false) // peers dial plain TCP
	return lc.Listen(ctx, "tcp", addr)
}

// ListenPacket opens a UDP socket.
func (Host) ListenPacket(ctx context.Context, addr string) (net.PacketConn, error) {
	var lc net.ListenConfig
	return lc.ListenPacket(ctx, "udp", addr)
}

// Dial opens a TCP connection.
func (Host) Dial(ctx context.Context, addr string) (net.Conn, error) {
	var d net.Dialer
	return d.DialContext(ctx, "tcp", addr)
}

// LookupHost returns every address behind a name, IPv4 ones in four bytes.
func (Host) LookupHost(ctx context.Context, host string) ([]netip.Addr, error) {
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}
	return ips, err
}

// Addrs returns the addresses of the interfaces that are up. Bridges for
// containers and virtual machines have the same address on every host, so they
// are left out unless nothing else leads off this one.
func (Host) Addrs() ([]netip.Addr, error) {
	ifaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var ips, bridged []netip.Addr
	for _, iface := range ifaces {
		if iface.Flags&net.FlagUp == 0 {
			continue
		}
		if isGuestBridge(iface.Name) {
			bridged = append(bridged, addrsOf(iface)...)
		} else {
			ips = append(ips, addrsOf(iface)...)
		}
	}
	if !slices.ContainsFunc(ips, netip.Addr.IsGlobalUnicast) {
		ips = append(ips, bridged...)
	}
	return ips, nil
}

func addrsOf(iface net.Interface) (ips []netip.Addr) {
	addrs, _ := iface.Addrs() // an interface that has just gone has none
	for _, a := range addrs {
		if prefix, ok := a.(*net.IPNet); ok {
			if ip, ok := netip.AddrFromSlice(prefix.IP); ok {
				ips = append(ips, ip.Unmap())
			}
		}
	}
	return ips
}

func isGuestBridge(name string) bool {
	return slices.ContainsFunc([]string{"docker", "br-", "virbr", "cni", "podman", "lxcbr", "lxdbr"},
		func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// Winsock has its own numbers, which package syscall's constants do not match.
const (
	wsaAddrInUse   = syscall.Errno(10048)
	wsaConnRefused = syscall.Errno(10061)
)

// Refused reports whether a dial failed because nothing listens on the port.
func Refused(err error) bool {
	return errors.Is(err, syscall.ECONNREFUSED) || runtime.GOOS == "windows" && errors.Is(err, wsaConnRefused)
}

// InUse reports whether a listen failed because the port is taken.
func InUse(err error) bool {
	return errors.Is(err, syscall.EADDRINUSE) || runtime.GOOS == "windows" && errors.Is(err, wsaAddrInUse)
}
