// Package oracle_test gives shoal and a real redis-server the same random work, and
// compares their answers: those of the collections' operations, and of the Redis endpoint.
package oracle_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

type redis struct {
	conn net.Conn
	in   *bufio.Reader
}

type redisError string

// startRedis starts a server that only this test can reach.
func startRedis(t *testing.T) *redis {
	if _, err := exec.LookPath("redis-server"); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatal(err)
		}
		t.Skip("these tests compare with Redis 7.0: put its redis-server on the PATH")
	}
	dir, err := os.MkdirTemp("", "oracle") // a test's own directory can be too long for a socket
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := filepath.Join(dir, "socket")
	server := exec.CommandContext(t.Context(), "redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", dir, "--hz", "500")
	server.Env = append(os.Environ(), "LC_ALL=C") // for SORT
	require.NoError(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })

	var conn net.Conn
	require.Eventually(t, func() bool {
		conn, err = net.Dial("unix", socket)
		return err == nil
	}, time.Minute, 5*time.Millisecond, "redis-server did not start")
	t.Cleanup(func() { _ = conn.Close() })
	return &redis{conn, bufio.NewReader(conn)}
}

// do returns nil, an int64, a string, a redisError, or a slice of those.
func (r *redis) do(t *testing.T, args ...any) any {
	request := fmt.Appendf(nil, "*%d\r\n", len(args))
	for _, arg := range args {
		text := fmt.Sprint(arg)
		request = fmt.Appendf(request, "$%d\r\n%s\r\n", len(text), text)
	}
	require.NoError(t, r.conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err := r.conn.Write(request)
	require.NoError(t, err)
	return r.read(t)
}

func (r *redis) read(t *testing.T) any {
	line, err := r.in.ReadString('\n')
	require.NoError(t, err)
	text := line[1 : len(line)-2]
	switch line[0] {
	case '+':
		return text
	case '-':
		return redisError(text)
	}
	n, err := strconv.ParseInt(text, 10, 64)
	require.NoError(t, err)
	switch {
	case line[0] == ':':
		return n
	case n < 0:
		return nil
	case line[0] == '$':
		data := make([]byte, n+2)
		_, err := io.ReadFull(r.in, data)
		require.NoError(t, err)
		return string(data[:n])
	}
	values := make([]any, n)
	for i := range values {
		values[i] = r.read(t)
	}
	return values
}
