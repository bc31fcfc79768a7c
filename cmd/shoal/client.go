package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

const defaultEndpoint = "127.0.0.1:6379"

// endpointFlags says how to reach a Redis endpoint of the cluster.
type endpointFlags struct {
	console        *console
	addr, password string
	tls            bool
	ca, cert, key  string
	timeout        time.Duration
}

// endpointFlags defines the flags of a command that works for a long time.
func (c *console) endpointFlags() *endpointFlags { return c.endpointFlagsWithin(time.Minute) }

func (c *console) endpointFlagsWithin(timeout time.Duration) *endpointFlags {
	e := &endpointFlags{console: c}
	c.flags.StringVar(&e.addr, "redis", "", "the `address` of any node's Redis endpoint, as host:port or a redis:// or rediss:// URL (default $SHOAL_REDIS, or "+defaultEndpoint+")")
	c.flags.StringVar(&e.password, "password", "", "the endpoint's `password` (default $SHOAL_PASSWORD, which other users cannot see)")
	c.flags.BoolVar(&e.tls, "tls", false, "speak TLS, as the other --tls flags also imply")
	c.flags.StringVar(&e.ca, "tls-ca", "", "a PEM `file` of the authorities to trust, in place of the system's")
	c.flags.StringVar(&e.cert, "tls-cert", "", "a PEM `file` with a client certificate")
	c.flags.StringVar(&e.key, "tls-key", "", "a PEM `file` with that certificate's key")
	c.flags.DurationVar(&e.timeout, "timeout", timeout, "how long the endpoint may be silent, or away after it has been reached")
	return e
}

// options returns the endpoint's address, and how to dial it.
func (e *endpointFlags) options() (addr string, o resp.Options, err error) {
	addr = cmp.Or(strings.TrimSpace(e.addr), e.console.getenv("SHOAL_REDIS"), defaultEndpoint)
	o = resp.Options{Password: e.password, Timeout: e.timeout}
	secure := e.tls || e.ca != "" || e.cert != "" || e.key != ""
	if strings.ContainsAny(addr, "/@") {
		u, err := url.Parse(addr)
		if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Host == "" {
			return "", o, usageError("--redis is not an address; use host:port, or a URL such as redis://:password@host:6379 with the password percent-encoded")
		}
		password, _ := u.User.Password()
		addr, o.Password, secure = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "6379")), cmp.Or(o.Password, password), secure || u.Scheme == "rediss"
	}
	o.Password = cmp.Or(o.Password, e.console.getenv("SHOAL_PASSWORD"))
	if err := checkAddress("redis", addr); err != nil {
		return "", o, err
	} else if e.timeout < time.Millisecond {
		return "", o, usageError("--timeout is %v; use 1ms or more", e.timeout)
	}
	if secure {
		o.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
		if o.TLS.Certificates, err = loadCertificate(e.cert, e.key); err == nil {
			o.TLS.RootCAs, err = loadAuthorities("tls-ca", e.ca)
		}
	}
	return addr, o, err
}

func checkAddress(flag, addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if _, portErr := strconv.ParseUint(port, 10, 16); err == nil && portErr == nil {
		return nil
	} else if strings.Contains(addr, "@") {
		addr = "a URL" // which may hold a password
	}
	return usageError("--%s is %.100q; use host:port, as in 127.0.0.1:6379", flag, addr)
}

func loadCertificate(cert, key string) ([]tls.Certificate, error) {
	if cert == "" && key == "" {
		return nil, nil
	} else if cert == "" || key == "" {
		return nil, usageError("--tls-cert and --tls-key go together; give both")
	}
	pair, err := tls.LoadX509KeyPair(cert, key)
	if err != nil {
		return nil, usageError("--tls-cert and --tls-key: %w", err)
	}
	return []tls.Certificate{pair}, nil
}

func loadAuthorities(flag, path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, usageError("--%s: %w", flag, err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem) {
		return nil, usageError("--%s: %s has no certificate in PEM form", flag, path)
	}
	return pool, nil
}

// explain adds the remedy to the errors of those who have aimed wrongly.
func explain(ctx context.Context, addr string, err error) error {
	reply, isReply := errors.AsType[resp.ReplyError](err)
	switch text := string(reply); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case strings.HasPrefix(text, "NOAUTH"):
		return fmt.Errorf("%s needs a password; set SHOAL_PASSWORD or --password (%w)", addr, err)
	case strings.HasPrefix(text, "WRONGPASS"):
		return fmt.Errorf("%s refused the password (%w)", addr, err)
	case strings.HasPrefix(text, "ERR unknown command") && strings.Contains(text[:min(len(text), 32)], "SHOAL"):
		return fmt.Errorf("%s is a Redis server, and not a shoal endpoint; check --redis (%w)", addr, resp.ReplyError("ERR unknown command"))
	case isReply:
		return err
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, resp.ErrMalformed), errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("%s did not answer as a Redis endpoint; check --redis, and whether it needs --tls (%w)", addr, err)
	}
	return fmt.Errorf("cannot reach the Redis endpoint at %s: %w", addr, err)
}

// client reaches a cluster through one address. It is an [archive.Cluster], and is safe
// for concurrent use.
type client struct {
	addr    string
	options resp.Options

	mu       sync.Mutex
	conn     *resp.Client // nil until the next call dials
	answered bool         // so the flags are right
}

var _ archive.Cluster = (*client)(nil)

// dial returns a client, which must be closed.
func (e *endpointFlags) dial(ctx context.Context) (*client, error) {
	addr, o, err := e.options()
	if err != nil {
		return nil, err
	}
	c := &client{addr: addr, options: o}
	if _, err := c.Do(ctx, "PING"); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close ends the connection.
func (c *client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hangUp()
}

func (c *client) hangUp() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

// Do sends a command that may be repeated. It is, for as long as the timeout allows, if
// the endpoint goes away or cannot reach its cluster, as in a deploy.
func (c *client) Do(ctx context.Context, args ...string) (resp.Value, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for giveUp := time.Now().Add(c.options.Timeout); ; {
		v, err := c.try(ctx, args)
		reply, isReply := errors.AsType[resp.ReplyError](err)
		code, _, _ := strings.Cut(string(reply), " ")
		if err == nil {
			c.answered = true
			return v, nil
		} else if isReply && code != "TRYAGAIN" && code != "CLUSTERDOWN" && code != "LOADING" {
			return v, explain(ctx, c.addr, err)
		}
		if c.hangUp(); !c.answered || ctx.Err() != nil || time.Now().After(giveUp) {
			return v, explain(ctx, c.addr, err)
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
		}
	}
}

func (c *client) try(ctx context.Context, args []string) (_ resp.Value, err error) {
	if c.conn == nil {
		if c.conn, err = resp.Dial(ctx, c.addr, c.options); err != nil {
			return resp.Value{}, err
		}
	}
	conn := c.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	return conn.Do(args...)
}

// strings returns a reply of at least n strings.
func (c *client) strings(ctx context.Context, n int, args ...string) ([]string, error) {
	v, err := c.Do(ctx, args...)
	if err == nil && len(v.Elems) < n {
		err = errStrangeReply
	}
	return v.Strings(), err
}

var errStrangeReply = errors.New("the endpoint's reply cannot be read; use the release of shoal that it runs")

func decoded[T any](v resp.Value, err error) (T, error) {
	var out T
	if err == nil && codec.Unmarshal([]byte(v.Text), &out) != nil {
		err = errStrangeReply
	}
	return out, err
}

// Caches implements [archive.Cluster].
func (c *client) Caches(ctx context.Context) ([]archive.Cache, error) {
	return decoded[[]archive.Cache](c.Do(ctx, "SHOAL", "CACHES"))
}

// Dump implements [archive.Cluster].
func (c *client) Dump(ctx context.Context, cache, cursor string) (block []byte, next string, _ error) {
	reply, err := c.strings(ctx, 2, "SHOAL", "BACKUP", cache, cursor)
	if err != nil {
		return nil, "", err
	}
	return []byte(reply[1]), reply[0], nil
}

// Load implements [archive.Cluster].
func (c *client) Load(ctx context.Context, id uint64, block []byte) (archive.Loaded, error) {
	return decoded[archive.Loaded](c.Do(ctx, "SHOAL", "RESTORE", strconv.FormatUint(id, 10), proto.View(block)))
}
