package resp

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"time"
)

// Options say how a [Client] connects.
type Options struct {
	User, Password string
	TLS            *tls.Config
	RESP3          bool
	// Timeout bounds each wait for the server to take or send more bytes. Zero is no bound.
	Timeout time.Duration
}

// Client is one connection to a server. One goroutine may call Send and Flush while
// another calls Receive, and any may call Close.
type Client struct {
	// In is there for what is not a reply, such as a snapshot.
	In *bufio.Reader

	conn patientConn
	out  Writer
}

// Dial connects to addr over TCP, and logs in.
func Dial(ctx context.Context, addr string, o Options) (*Client, error) {
	dialer := &net.Dialer{Timeout: o.Timeout}
	dial := dialer.DialContext
	if o.TLS != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: o.TLS}).DialContext
	}
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	c := NewClient(conn, o.Timeout)
	if o.User != "" {
		_, err = c.Do("AUTH", o.User, o.Password)
	} else if o.Password != "" {
		_, err = c.Do("AUTH", o.Password)
	}
	if err == nil && o.RESP3 {
		_, err = c.Do("HELLO", "3")
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

// NewClient returns a client on a connection. timeout is as in [Options].
func NewClient(conn net.Conn, timeout time.Duration) *Client {
	c := &Client{conn: patientConn{conn, timeout}}
	c.In = bufio.NewReaderSize(&c.conn, 64<<10)
	return c
}

// Conn returns the connection.
func (c *Client) Conn() net.Conn { return c.conn.Conn }

// Send queues a command for Flush.
func (c *Client) Send(args ...string) { c.out.Bulks(args...) }

// Flush writes the queued commands.
func (c *Client) Flush() error {
	_, err := c.conn.Write(c.out.B)
	c.out.B = c.out.B[:0]
	return err
}

// Receive reads the next reply or push. An error reply is a value, and no error.
func (c *Client) Receive() (Value, error) { return Read(c.In) }

// Do sends a command and returns the next reply or push. An error reply is also returned
// as a [ReplyError], and only after such an error is the client of further use.
func (c *Client) Do(args ...string) (Value, error) {
	c.Send(args...)
	if err := c.Flush(); err != nil {
		return Value{}, err
	}
	v, err := c.Receive()
	if err == nil {
		err = v.Err()
	}
	return v, err
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

// patientConn fails when the peer makes no progress for a time.
type patientConn struct {
	net.Conn
	timeout time.Duration
}

func (c *patientConn) Read(b []byte) (int, error) {
	if c.timeout > 0 {
		_ = c.SetReadDeadline(time.Now().Add(c.timeout)) // if it is closed, Read says so
	}
	return c.Conn.Read(b)
}

func (c *patientConn) Write(b []byte) (n int, err error) {
	for n < len(b) && err == nil {
		if c.timeout > 0 {
			_ = c.SetWriteDeadline(time.Now().Add(c.timeout))
		}
		var wrote int
		wrote, err = c.Conn.Write(b[n:min(len(b), n+256<<10)])
		n += wrote
	}
	return n, err
}
