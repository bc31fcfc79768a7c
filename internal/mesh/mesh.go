// Package mesh knows which members are alive and keeps one link with each.
//
// Gossip only says whom to dial. The links decide who is alive: a member is in
// the view while this node reaches it, or a peer that this node reaches says
// that it does. A link that cannot be made directly is tunnelled through such a
// peer. The decisions are made by a state that has no sockets or timers; [Mesh]
// feeds it events and carries out what it returns.
package mesh

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/membership"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/wire"
)

var (
	// ErrNoQuorum means that this node reaches fewer than Quorum members.
	ErrNoQuorum = proto.ErrNoQuorum
	// ErrClosed means that the mesh has left or has been closed.
	ErrClosed = errors.New("shoal: the node is closed")
)

// Events receives a mesh's news. The methods are called from many goroutines,
// with no lock of the mesh held. They must not block, nor call Leave or Close.
type Events interface {
	// Linked announces a session whose member is already in the view, and returns
	// the handler for its ops from 16 up. Nothing is delivered, and no ping or
	// pong is sent, until it returns: what it sends precedes the first pong.
	Linked(s *Session) Handler
	// Unlinked follows when the session's reader has ended. For one peer, Linked
	// and Unlinked strictly alternate.
	Unlinked(s *Session)
	// Changed says that View or Reaches has changed.
	Changed()
	// AskQuorum asks a peer that is not under [Majority] whether it has its own
	// quorum. It alone may block, until ctx ends or the deadline passes.
	AskQuorum(ctx context.Context, deadline clock.Time, s *Session) bool
}

// Config describes a node to [Open].
type Config struct {
	// Self is this node. Open fills in Addr and Host, and ID and Born if zero.
	Self                     Member
	Cluster, Addr, Advertise string
	Seeds                    []string
	Discovery                gossip.Discovery
	Secrets                  []string
	// Quorum is how many members, this one included, it must reach to be valid.
	// It may be [Majority].
	Quorum int
	// FailAfter is the silence after which a member is given up.
	FailAfter time.Duration
	Clock     clock.Clock
	Env       hook.Env
	Logger    *slog.Logger
	Journal   *history.Journal // may be nil
}

// Mesh is one node's membership and links. It is safe for concurrent use.
type Mesh struct {
	// validUntil is loaded by every read on every core. The padding keeps the
	// mutex and the counters off its cache line.
	validUntil  clock.Cell
	quorumUntil clock.Cell
	roster      atomic.Pointer[roster]
	_           [64]byte

	cfg             Config
	events          Events
	port            *port.Port
	security        *wire.Security
	hello, farewell []byte
	complaints      limiter
	messages        codec.Messages
	gossip          atomic.Pointer[membership.Swim] // set by Join
	kick            chan struct{}                   // wakes the loop to dial
	stranded        atomic.Bool
	hosted          bool // it runs on the machine's own network, and so on its clocks

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	stopped chan struct{} // closed when Close has finished

	mu       sync.Mutex
	phase    phase
	state    *state
	sessions map[ID]*Session     // the newest for each peer, until it has been Unlinked
	links    map[*wire.Link]bool // all that are past the handshake, chosen or not; true if direct
	news     chan struct{}       // closed by the next event; nil if nobody waits

	sightings []sighting // that some peers have yet to be told of
	sightedAt clock.Time // the first of them

	suspend suspendWatch
	record  struct { // this node's, encoded
		serial uint64
		body   []byte
		err    error
	}

	sent, received uint64 // by links that have ended
}

// phase only ever moves forward. The state is fed only while active.
type phase uint8

const (
	opened phase = iota
	active
	leaving
	closed
)

// Open binds the port. There is no traffic and no event until [Mesh.Join].
func Open(ctx context.Context, cfg Config, ev Events) (*Mesh, error) {
	hosted := cfg.Env.Network == nil
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	security, err := wire.NewSecurity(cfg.Cluster, cfg.Secrets)
	if err != nil {
		return nil, err
	}
	p, err := port.Open(ctx, cfg.Env.Network, cfg.Addr, cfg.Advertise)
	if err != nil {
		return nil, err
	}
	cfg.Self.Addr, cfg.Self.Host = p.Addr().String(), p.Addr().Addr().String()
	m := &Mesh{
		cfg: cfg, events: ev, port: p, security: security, hosted: hosted,
		kick:     make(chan struct{}, 1),
		stopped:  make(chan struct{}),
		state:    newState(cfg.Self, cfg.FailAfter, cfg.Quorum),
		sessions: map[ID]*Session{},
		links:    map[*wire.Link]bool{},
	}
	if m.hello, err = codec.Marshal(offer{hello: hello{Member: cfg.Self}, Relays: true, FailAfter: cfg.FailAfter}); err == nil {
		m.farewell, err = codec.Marshal(hello{Member: cfg.Self, Leaving: true})
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	m.roster.Store(m.state.review())
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m, nil
}

func (c *Config) complete() (err error) {
	if c.FailAfter < minFailAfter || c.FailAfter > maxFailAfter {
		return fmt.Errorf("shoal: Config.FailAfter is %v; use %v to %v", c.FailAfter, minFailAfter, maxFailAfter)
	}
	const room = maxText - 256 // the rest is for Addr and Host
	if n := len(c.Self.Name) + len(c.Self.Zone); n > room {
		return fmt.Errorf("shoal: Config.Name and Config.Zone take %d bytes; shorten them to %d in all", n, room)
	}
	c.Env = hook.From(hook.With(context.Background(), c.Env))
	if c.Env.Network == nil {
		c.Env.Network = network.Host{}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Self.ID == 0 {
		c.Self.ID = NewID()
	}
	if c.Self.Born == 0 {
		c.Self.Born = c.Env.Wall().UnixNano()
	}
	c.Seeds, err = membership.ParseSeeds(c.Seeds)
	return err
}

// Self returns this node.
func (m *Mesh) Self() Member { return m.cfg.Self }

// View returns everyone alive, this node included, oldest first. The caller
// must not change it. It takes no lock, and stays as it is after Leave or Close.
func (m *Mesh) View() []Member { return m.roster.Load().members }

// Reaches reports whether id is in the view and this node has not itself given
// it up. Its link may be down for the moment. It takes no lock.
func (m *Mesh) Reaches(id ID) bool { return m.roster.Load().reaches[id] }

// ValidUntil returns the time before which this node may answer from memory.
// It is zero before Join, and from the start of Leave or Close.
func (m *Mesh) ValidUntil() clock.Time { return m.validUntil.Load() }

// Validity returns the cell behind ValidUntil, for a hit to read without a call.
func (m *Mesh) Validity() *clock.Cell { return &m.validUntil }

// HasQuorum reports whether enough members have answered lately.
func (m *Mesh) HasQuorum() bool {
	return m.cfg.Quorum <= 1 || m.cfg.Clock.Now() < m.quorumUntil.Load()
}

// FailAfters returns the shortest and the longest FailAfter of any member.
func (m *Mesh) FailAfters() (shortest, longest time.Duration) {
	r := m.roster.Load()
	return r.pace, r.longest
}

// Await waits until this node is valid. It fails with [ErrNoQuorum] once the
// quorum has been missing for FailAfter/4, unless relays are about to restore it,
// or with [ErrClosed], ctx's error or [os.ErrDeadlineExceeded].
func (m *Mesh) Await(ctx context.Context, deadline clock.Time) error {
	for m.cfg.Clock.Now() >= m.ValidUntil() {
		m.mu.Lock()
		now := m.cfg.Clock.Now()
		over, valid := m.phase >= leaving, now < m.ValidUntil()
		noQuorumAt, news := m.state.noQuorumAt(now), m.subscribe()
		m.mu.Unlock()
		switch {
		case over:
			return ErrClosed
		case valid:
			return nil
		case now >= noQuorumAt:
			return ErrNoQuorum
		case now >= deadline:
			return os.ErrDeadlineExceeded
		}
		if err := wait(ctx, news, min(deadline, noQuorumAt).Sub(now)); err != nil {
			return err
		}
	}
	return nil
}

// Traffic returns the bytes that all links, past and present, have carried.
func (m *Mesh) Traffic() (sent, received uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	sent, received = m.sent, m.received
	for l, direct := range m.links {
		if direct { // the others' bytes are among these
			s, r := l.Traffic()
			sent, received = sent+s, received+r
		}
	}
	return sent, received
}

// subscribe returns a channel that the next event closes. The caller holds mu.
func (m *Mesh) subscribe() <-chan struct{} {
	if m.news == nil {
		m.news = make(chan struct{})
	}
	return m.news
}

// broadcast wakes the subscribers. The caller holds mu.
func (m *Mesh) broadcast() {
	if m.news != nil {
		close(m.news)
		m.news = nil
	}
}

// wait returns nil when c is ready or d has passed, or else ctx's error.
func wait(ctx context.Context, c <-chan struct{}, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-c:
	case <-timer.C:
	}
	return nil
}
