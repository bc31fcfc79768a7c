package network

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// Endpoint is an address as a person writes it: a host, a port, or both.
type Endpoint struct {
	Host    string // a name, an IP without brackets, or ""
	Port    uint16
	HasPort bool
}

// ParseEndpoint reads "host", "host:port" or ":port", ignoring space around
// it. IPv6 needs brackets only before a port. It does no I/O.
func ParseEndpoint(s string) (Endpoint, error) {
	s = strings.TrimSpace(s)
	switch {
	case strings.Contains(s, "://"):
		return Endpoint{}, errors.New("it is a URL; write host:port with no scheme")
	case strings.ContainsAny(s, ",;") || strings.ContainsFunc(s, unicode.IsSpace):
		return Endpoint{}, errors.New("it looks like a list; give each address separately")
	}
	if ip, err := netip.ParseAddr(s); err == nil && !strings.ContainsAny(s, "[]") {
		return Endpoint{Host: ip.Unmap().String()}, nil
	}

	var e Endpoint
	e.Host = s
	bracketed := strings.HasPrefix(s, "[")
	if bracketed && strings.HasSuffix(s, "]") {
		e.Host = s[1 : len(s)-1]
	} else if strings.Contains(s, ":") {
		host, port, err := net.SplitHostPort(s)
		if err != nil {
			return Endpoint{}, errors.New("it is not host:port; put an IPv6 address in brackets, as in [::1]:7946")
		}
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return Endpoint{}, fmt.Errorf("its port %q is not a number up to 65535", port)
		}
		e = Endpoint{Host: host, Port: uint16(n), HasPort: true}
	}

	if ip, ok := e.IP(); ok && !strings.ContainsAny(e.Host, "[]") {
		e.Host = ip.Unmap().String()
	} else if bracketed || !isName(e.Host) {
		return Endpoint{}, fmt.Errorf("%q is neither an IP address nor a host name", e.Host)
	}
	return e, nil
}

// isName accepts the empty host too. Digits and dots alone are a mistyped IP,
// or a port without its colon.
func isName(s string) bool {
	foreign := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.", r)
	}
	return s == "" || len(s) <= 254 && !strings.ContainsFunc(s, foreign) && strings.Trim(s, "0123456789.") != ""
}

// IP returns the host, if it is an IP address.
func (e Endpoint) IP() (netip.Addr, bool) {
	ip, err := netip.ParseAddr(e.Host)
	return ip, err == nil
}

// Wildcard reports whether the host is empty, 0.0.0.0 or ::.
func (e Endpoint) Wildcard() bool {
	ip, _ := e.IP()
	return e.Host == "" || ip.IsUnspecified()
}

// Resolve returns the host's addresses. It asks n only about a name.
func (e Endpoint) Resolve(ctx context.Context, n Network) ([]netip.Addr, error) {
	if ip, ok := e.IP(); ok {
		return []netip.Addr{ip}, nil
	}
	return n.LookupHost(ctx, e.Host)
}

// String returns a form that ParseEndpoint reads back.
func (e Endpoint) String() string {
	if !e.HasPort {
		return e.Host
	}
	return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port)))
}

// AddrPort returns the IP and port of a socket's address, IPv4 in four bytes,
// or the zero value if it has none.
func AddrPort(a net.Addr) netip.AddrPort {
	socket, ok := a.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	ap := socket.AddrPort()
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}
