// Package endpoint serves Redis's clients. It has their connections, and the commands
// that are about a connection or the server. Package router runs those on data.
package endpoint

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/router"
)

// Server is one endpoint, with any number of listeners.
type Server struct {
	cfg     Config
	node    *shoal.Node
	engine  *engine.Engine
	router  *router.Router
	log     *slog.Logger
	table   *command.Table
	entries map[*command.Spec]*entry
	started time.Time
	runID   string

	ctx        context.Context // ends all connections
	cancel     context.CancelFunc
	stopping   context.Context // ends the listeners; its cause is what Serve returns
	stop       context.CancelCauseFunc
	drainBegan atomic.Int64 // as uptime, or zero
	workers    sync.WaitGroup

	budget         budget
	counts         *counts
	settings       settings
	slowlog        slowlog
	events         keyEvents
	directory      directory
	pause          atomic.Pointer[pause]
	heat           atomic.Pointer[heat]
	monitors       atomic.Pointer[[]*conn] // replaced under mu
	lastID         atomic.Int64
	saving, loaded atomic.Bool
	warnedAt       atomic.Int64

	mu        sync.Mutex
	conns     map[int64]*conn
	refusing  int  // connections that are being told that there are too many
	following bool // followNode has started
}

// New returns a server that runs nothing until it is given a listener.
func New(n *shoal.Node, cfg Config) (*Server, error) {
	if n == nil || addon.Engine(n) == nil {
		return nil, errors.New("shoalredis: a server needs a node; make one with shoal.New")
	}
	if err := cfg.check(); err != nil {
		return nil, err
	}
	e := addon.Engine(n)
	s := &Server{
		cfg: cfg, node: n, engine: e, log: e.Logger(), table: command.NewTable(), entries: map[*command.Spec]*entry{},
		started: time.Now(), counts: &counts{}, conns: map[int64]*conn{},
	}
	s.budget.limit, s.events.tracked.limit, s.directory.s = cfg.MaxBufferBytes, cfg.MaxBufferBytes/4, s
	s.events.watches, s.events.listeners = map[proto.CacheID]*watch{}, map[*conn]int{}
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	s.runID = hex.EncodeToString(id[:])
	s.initSettings()
	s.defineCommands()
	if err := s.defineScripts(); err != nil {
		return nil, err
	}
	if err := s.openRouter(); err != nil {
		return nil, err
	}
	s.indexCommands()
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.stopping, s.stop = context.WithCancelCause(context.Background())
	e.AddStats(s.counts.fill)
	return s, nil
}

func (s *Server) defineCommands() {
	s.defineConnection()
	s.defineDatabases()
	s.defineTransactions()
	s.definePubSub()
	s.defineClient()
	s.defineTracking()
	s.defineCatalog()
	s.defineConfig()
	s.defineInfo()
	s.defineSlowlog()
	s.defineMonitor()
	s.defineCluster()
	s.defineShoal()
	s.defineACL()
}

// uptime is the server's clock. It is never zero.
func (s *Server) uptime() time.Duration { return time.Since(s.started) + 1 }

// loading reports whether the node has yet to start.
func (s *Server) loading() bool {
	if !s.loaded.Load() && s.engine.Running() == nil {
		s.loaded.Store(true)
	}
	return !s.loaded.Load()
}

// warn logs what a client can cause, once a second at most.
func (s *Server) warn(message string, args ...any) {
	now, last := int64(s.uptime()), s.warnedAt.Load()
	if (last == 0 || now-last > int64(time.Second)) && s.warnedAt.CompareAndSwap(last, now) {
		s.log.Warn(message, args...)
	}
}

// Serve accepts clients until the server or its node stops, and closes l.
func (s *Server) Serve(l net.Listener) error {
	if l == nil {
		return errors.New("shoalredis: Serve needs a listener; make one with net.Listen")
	}
	defer l.Close() //nolint:errcheck // it may be closed already
	if err := s.cfg.admit(l.Addr()); err != nil {
		return err
	}
	if !s.enlist() {
		return s.stopped()
	}
	defer s.workers.Done()
	defer context.AfterFunc(s.stopping, func() { _ = l.Close() })()
	listening, done := context.WithCancel(s.stopping)
	defer done()
	s.announce(listening, l.Addr())
	for nap := time.Duration(0); ; {
		raw, err := l.Accept()
		var passing interface{ Temporary() bool }
		switch {
		case err == nil:
			nap = 0
			s.accept(raw)
		case s.stopping.Err() != nil:
			return s.stopped()
		case errors.As(err, &passing) && passing.Temporary():
			s.warn("shoalredis: a client could not be accepted", "error", err)
			nap = min(2*nap+5*time.Millisecond, time.Second)
			select {
			case <-time.After(nap):
			case <-s.stopping.Done():
			}
		default:
			return fmt.Errorf("shoalredis: %w", err)
		}
	}
}

// enlist makes Close wait until the caller calls workers.Done. The first call ties the
// server's life to its node's.
func (s *Server) enlist() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		return false
	}
	if s.workers.Add(1); !s.following {
		s.following = true
		s.workers.Go(s.followNode)
	}
	return true
}

func (s *Server) followNode() {
	select {
	case <-s.stopping.Done():
	case <-s.engine.Shard().Context().Done():
		s.drain(fmt.Errorf("shoalredis: the node has stopped: %w", shoal.ErrClosed))
		for waited := time.Duration(0); waited < drainLimit+lingerLimit && s.counts.clients.Load() > 0; waited += drainQuiet {
			time.Sleep(drainQuiet)
		}
		s.killAll()
	}
}

func (s *Server) stopped() error {
	if cause := context.Cause(s.stopping); !errors.Is(cause, errShutdown) {
		return cause
	}
	return nil
}

func (s *Server) accept(raw net.Conn) {
	const maxRefusing = 64
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.stopping.Err() != nil:
		_ = raw.Close()
	case int64(len(s.conns)) < s.settings.maxClients.Load():
		c := s.newConn(raw)
		s.conns[c.id] = c
		s.counts.accepted.Add(1)
		s.counts.clients.Add(1)
		s.workers.Go(c.serve)
	case s.refusing == maxRefusing:
		s.counts.refused.Add(1)
		_ = raw.Close()
	default:
		s.counts.refused.Add(1)
		s.refusing++
		s.workers.Go(s.newConn(raw).refuse)
	}
}

func (c *conn) refuse() {
	c.s.warn("shoalredis: a client was turned away; raise Config.MaxClients, or have clients use smaller pools")
	_ = c.socket.SetDeadline(time.Now().Add(time.Second))
	if _, err := c.socket.Write([]byte("-ERR max number of clients reached\r\n")); err == nil {
		c.linger()
	}
	c.kill()
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.s.refusing--
}

func (s *Server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c.id)
	s.counts.clients.Add(-1)
}

// clients returns those that are connected, oldest first.
func (s *Server) clients() []*conn {
	s.mu.Lock()
	all := slices.AppendSeq(make([]*conn, 0, len(s.conns)), maps.Values(s.conns))
	s.mu.Unlock()
	all = slices.DeleteFunc(all, func(c *conn) bool { return c.ctx.Err() != nil })
	slices.SortFunc(all, func(a, b *conn) int { return cmp.Compare(a.id, b.id) })
	return all
}

// client returns the one with that id, or nil.
func (s *Server) client(id int64) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.conns[id]; c != nil && c.ctx.Err() == nil {
		return c
	}
	return nil
}

// drain closes the listeners, and has each connection end when it comes to rest.
func (s *Server) drain(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stop(cause); s.drainBegan.CompareAndSwap(0, int64(s.uptime())) {
		for _, c := range s.conns {
			_ = c.raw.SetReadDeadline(time.Now().Add(drainQuiet))
		}
	}
}

func (s *Server) killAll() {
	all := s.clients()
	s.cancel()
	for _, c := range all {
		c.kill()
	}
}

// Shutdown lets clients finish, until ctx ends.
func (s *Server) Shutdown(ctx context.Context) error {
	s.drain(errShutdown)
	inTime := context.AfterFunc(ctx, s.killAll)
	busy := s.counts.clients.Load() > 0
	s.workers.Wait()
	if s.cancel(); !inTime() && busy {
		return fmt.Errorf("shoalredis: some clients had not finished, and were disconnected: %w", ctx.Err())
	}
	return nil
}

// Close disconnects all clients at once.
func (s *Server) Close() error {
	s.drain(errShutdown)
	s.killAll()
	s.workers.Wait()
	return nil
}
