// Package shoalredis opens a node to Redis's clients and tools. It speaks as Redis 7.0
// does, in RESP2 and RESP3, and any node answers for any key.
//
// Database 0 is a cache named "redis", and SELECT takes the name of any other. Go code
// and Redis's clients see the same data and the same messages.
package shoalredis

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/endpoint"
)

// Config describes an endpoint. The zero value works on loopback and on Unix sockets.
type Config struct {
	// Password is what AUTH must give before anything else is allowed.
	Password string
	// ReadOnlyPassword admits a client that may read and subscribe, but not write,
	// publish or administer. If it is the only password, no client can write.
	ReadOnlyPassword string
	// Insecure allows a listener beyond loopback with no password.
	Insecure bool
	// TLS, if set, is spoken on every connection.
	TLS *tls.Config

	// Cache describes database 0, unless the node has declared a cache named "redis".
	Cache shoal.CacheConfig
	// Redirect makes the endpoint a strict Redis Cluster: it answers MOVED for the keys
	// of other nodes, and SCAN, KEYS, DBSIZE and FLUSHALL cover only this node's.
	Redirect bool
	// Advertise is the host and port that cluster clients are told to use for this
	// endpoint. The default is the listener's, with the node's IP in place of a wildcard.
	Advertise string
	// KeyspaceEvents is the first value of notify-keyspace-events, such as "KEA".
	KeyspaceEvents string

	// MaxClients limits the connections. The default is 10,000.
	MaxClients int
	// MaxRequestBytes limits one request, and the commands that one MULTI queues. The
	// default is 64 MiB, or a quarter of MaxBufferBytes if that is less.
	MaxRequestBytes int
	// MaxBufferBytes limits what all clients together hold in requests, replies, queued
	// commands and subscriptions, past the first 32 KiB of each. Clients wait for room,
	// and then those that hold most are disconnected. One reply may take half. The
	// default is 256 MiB, or four times MaxRequestBytes if that is more.
	MaxBufferBytes int64
	// ScriptTimeout is how long a script may run. The default is 5 s.
	ScriptTimeout time.Duration
	// ScriptMemory is how many bytes a script may use. The default is 64 MiB.
	ScriptMemory int64
}

// Format prints cfg as fmt would, but with its passwords hidden.
func (cfg Config) Format(f fmt.State, verb rune) {
	text := fmt.Sprintf(fmt.FormatString(f, verb), cfg.redacted())
	_, _ = f.Write([]byte(strings.Replace(text, "shoalredis.redactedConfig", "shoalredis.Config", 1)))
}

// LogValue hides cfg's passwords from every handler of [log/slog].
func (cfg Config) LogValue() slog.Value { return slog.AnyValue(cfg.redacted()) }

// redactedConfig has none of Config's methods.
type redactedConfig Config

func (cfg Config) redacted() redactedConfig {
	for _, password := range []*string{&cfg.Password, &cfg.ReadOnlyPassword} {
		if *password != "" {
			*password = "[hidden]"
		}
	}
	return redactedConfig(cfg)
}

// Server is a Redis endpoint on one node. It is safe for concurrent use.
type Server struct{ endpoint *endpoint.Server }

// NewServer returns a server for n, before or after n has started.
func NewServer(n *shoal.Node, cfg Config) (*Server, error) {
	e, err := endpoint.New(n, endpoint.Config(cfg))
	if err != nil {
		return nil, err
	}
	return &Server{e}, nil
}

// Serve accepts clients on l, and closes it before it returns. It may be called for several
// listeners. It returns nil after Shutdown or Close, and an error that matches
// [shoal.ErrClosed] if the node stops first, which ends the server too.
//
// It refuses a listener beyond loopback, unless there is a password or Insecure is set.
func (s *Server) Serve(l net.Listener) error { return s.endpoint.Serve(l) }

// Shutdown closes the listeners, lets each client finish the requests and the transaction
// that it has begun, and disconnects it. Subscribers and blocked clients are disconnected
// within a second. If ctx ends first, Shutdown disconnects the rest and returns ctx's
// error. The node goes on.
func (s *Server) Shutdown(ctx context.Context) error { return s.endpoint.Shutdown(ctx) }

// Close closes the listeners and disconnects all clients at once. The node goes on.
func (s *Server) Close() error { return s.endpoint.Close() }
