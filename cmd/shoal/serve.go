package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/setting"
	"github.com/shoalcache/shoal/shoalredis"
)

// service is a node with what serve opens on it.
type service struct {
	*settings
	node  *shoal.Node
	redis *shoalredis.Server
}

func runServe(ctx context.Context, c *console) error {
	s, checkOnly, err := c.readSettings(`
Runs a node with a Redis endpoint. On SIGTERM or an interrupt it hands its data over to the
other members, lets its clients finish, and exits.

Each flag is also a variable, as in SHOAL_MAX_BYTES, and a key of the --config file, as in
"max-bytes: 1GiB". Flags override variables, which override the file.`)
	if err != nil {
		return err
	}
	s.Logger = slog.New(slog.NewTextHandler(c.stderr, &slog.HandlerOptions{Level: s.LogLevel}))
	v := &service{settings: s}
	defer v.close()
	if err := v.build(); err != nil {
		return exitError{c.asFlags(err), exitUsage}
	}
	if checkOnly {
		c.printSettings(s)
		return nil
	}
	if err := v.run(ctx); err != nil {
		return c.asFlags(err)
	}
	return nil
}

// build checks the settings by making all that they describe. It opens nothing.
func (v *service) build() (err error) {
	secure, problems := v.tlsConfig()
	problems = errors.Join(problems, v.checkListener("redis", v.Redis))
	if v.HTTP != "" {
		problems = errors.Join(problems, v.checkListener("http", v.HTTP))
	}
	if v.ShutdownTimeout < time.Millisecond {
		problems = errors.Join(problems, fmt.Errorf("--shutdown-timeout is %v; use 1ms or more", v.ShutdownTimeout))
	}
	if v.node, err = shoal.New(v.nodeConfig); err != nil {
		return errors.Join(problems, err)
	}
	cache := shoal.CacheConfig{MaxBytes: v.MaxBytes, MaxEntries: v.MaxEntries, Policy: v.Policy}
	v.redis, err = shoalredis.NewServer(v.node, shoalredis.Config{
		Password: v.Password, ReadOnlyPassword: v.ReadOnlyPassword, Insecure: v.Insecure, TLS: secure,
		Cache: cache, Redirect: v.Redirect, Advertise: v.RedisAdvertise, KeyspaceEvents: v.KeyspaceEvents,
		MaxClients: v.MaxClients, MaxRequestBytes: v.MaxRequestBytes, MaxBufferBytes: v.MaxBufferBytes,
		ScriptTimeout: v.ScriptTimeout, ScriptMemory: v.ScriptMaxBytes,
	})
	for i := 0; i < len(v.Caches) && err == nil; i++ {
		err = v.declare(v.Caches[i], cache)
	}
	return errors.Join(problems, err, v.bridge(v.node))
}

// declare declares one item of --caches.
func (v *service) declare(item string, cfg shoal.CacheConfig) error {
	name, budget, _ := strings.Cut(item, ":")
	if name == "redis" || strings.HasPrefix(name, proto.Reserved) {
		return fmt.Errorf("--caches names %q, which is taken; the budget of database 0 is --max-bytes", name)
	}
	var table setting.Table
	if err := cmp.Or(table.Add(&cfg), table.FromMap(map[string]any{"max-bytes": budget})); err != nil {
		return fmt.Errorf("--caches: the budget of %.100q%s", name, strings.TrimPrefix(err.Error(), "settings: max-bytes"))
	}
	_, err := shoal.NewCache[codec.Untyped](v.node, name, cfg)
	return err
}

func (v *service) tlsConfig() (*tls.Config, error) {
	certificates, err := loadCertificate(v.TLSCert, v.TLSKey)
	if err != nil || certificates == nil && v.TLSClientCA == "" {
		return nil, err
	} else if certificates == nil {
		return nil, errors.New("--tls-client-ca needs --tls-cert and --tls-key too")
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: certificates}
	if cfg.ClientCAs, err = loadAuthorities("tls-client-ca", v.TLSClientCA); cfg.ClientCAs != nil {
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return cfg, err
}

// checkListener refuses an address that would open the data to the network, before the
// node has joined anything.
func (v *service) checkListener(flag, addr string) error {
	if err := checkAddress(flag, addr); err != nil {
		return err
	}
	host, _, _ := net.SplitHostPort(addr)
	if v.Password != "" || v.ReadOnlyPassword != "" || v.Insecure || strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback() {
		return nil
	}
	return fmt.Errorf("--%s %s is not a loopback address, so anyone who can reach it would be let in; set SHOAL_PASSWORD, or --insecure if the network is trusted", flag, addr)
}

func (v *service) close() {
	if v.redis != nil {
		_ = v.redis.Close()
	}
	if v.node != nil {
		_ = v.node.Close()
	}
}

func (v *service) run(ctx context.Context) error {
	// The ports come first, so that a node which cannot have them never joins.
	redis, err := net.Listen("tcp", v.Redis)
	if err != nil {
		return fmt.Errorf("--redis: %w", err)
	}
	defer redis.Close() //nolint:errcheck // Serve closes it first
	failed, opened := make(chan error, 2), []any{"redis", redis.Addr().String()}
	if v.HTTP != "" {
		l, err := net.Listen("tcp", v.HTTP)
		if err != nil {
			return fmt.Errorf("--http: %w", err)
		}
		web := &http.Server{
			Handler: v.handler(), ErrorLog: slog.NewLogLogger(v.Logger.Handler(), slog.LevelWarn),
			ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 256 << 10,
		}
		defer web.Close() //nolint:errcheck // the process is ending
		go func() { failed <- web.Serve(l) }()
		opened = append(opened, "http", l.Addr().String())
	}
	if err := v.node.Start(ctx); err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	go func() { failed <- v.redis.Serve(redis) }()
	v.Logger.Info("serving", append(opened, "name", v.node.Name(), "addr", v.node.Addr(), "members", len(v.node.Members()))...)
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	return errors.Join(err, v.shutdown(context.WithoutCancel(ctx)))
}

// shutdown keeps the endpoint open until the slots have gone, so that cluster clients
// are never sent to a closed port, and keeps the node up until the clients have gone.
func (v *service) shutdown(ctx context.Context) error {
	v.Logger.Info("shutting down")
	ctx, cancel := context.WithTimeout(ctx, v.ShutdownTimeout)
	defer cancel()
	handOver := addon.Engine(v.node).HandOver(ctx)
	// A client may sit in MULTI for ever, and the node's goodbye needs a moment too.
	deadline, _ := ctx.Deadline()
	clients, cancel := context.WithTimeout(ctx, min(time.Until(deadline)/2, 10*time.Second))
	defer cancel()
	if err := v.redis.Shutdown(clients); err != nil {
		v.Logger.Warn("some clients had not finished, and were disconnected")
	}
	if err := cmp.Or(v.node.Shutdown(ctx), handOver); err != nil {
		return err
	}
	v.Logger.Info("stopped")
	return nil
}
