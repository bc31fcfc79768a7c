//go:build !unix

package endpoint

import "net"

func directWriter(net.Conn) func([]byte) int { return nil }
