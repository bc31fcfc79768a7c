//go:build !unix

package endpoint

import "net"

func directly(conn net.Conn) (read func([]byte) (int, error), write func([]byte) int) {
	return conn.Read, nil
}
