// Package membership finds the members of a cluster, with memberlist.
//
// It only says whom to dial. Links decide who is alive, so failure detection
// here serves just to forget the dead, and is tuned to cost little.
package membership

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
)

// leaveFanout is how many members hear of a departure at first hand.
const leaveFanout = 8

// Config describes a node to its [Swim].
type Config struct {
	Cluster string
	// ID is the boot id. It is the node's name in memberlist, so names never
	// clash and a restart is a new member.
	ID uint64
	// Keys are AES keys. The first encrypts, and all are accepted.
	Keys      [][]byte
	Seeds     []string
	Discovery gossip.Discovery
	FailAfter time.Duration
	// Network is the real one if nil.
	Network network.Network
	// Port must outlive the Swim, which closes its UDP socket.
	Port   *port.Port
	Logger *slog.Logger
	// Journal is told of the seeds that refuse this node. It may be nil.
	Journal *history.Journal
	// Found reports a member to link with, perhaps more than once, and perhaps
	// before Start returns. The address may be a guess. It must not block, and may
	// call Known and Join.
	Found func(id uint64, addr netip.AddrPort)
}

// Swim is one node's part in the gossip. Its methods are safe for concurrent use.
type Swim struct {
	cfg     Config
	list    *memberlist.Memberlist
	trans   *transport
	members *members
	log     *logger
	book    *seedBook

	ctx       context.Context // ends with Close
	cancel    context.CancelFunc
	seeking   context.Context // ends with Leave too
	endSearch context.CancelFunc
	joinSlots chan struct{}
	met       chan struct{} // closed after the first exchange with another node
	metOnce   sync.Once
	wg        sync.WaitGroup
	closeOnce sync.Once

	// mu guards tasks, and orders calls of wg.Go before Close's wg.Wait.
	mu    sync.Mutex
	tasks map[string]bool // joins and lookups under way
}

// Start begins to gossip, and tries every seed at once. It returns when another
// node has answered, all have failed, or FailAfter has passed; the search goes
// on until Leave or Close. ctx bounds only this call.
func Start(ctx context.Context, cfg Config) (*Swim, error) {
	seeds, err := ParseSeeds(cfg.Seeds)
	if err != nil {
		return nil, err
	}
	if cfg.Network == nil {
		cfg.Network = network.Host{}
	}
	s := &Swim{
		cfg:       cfg,
		joinSlots: make(chan struct{}, maxJoins),
		met:       make(chan struct{}),
		tasks:     make(map[string]bool),
		book:      newSeedBook(),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.seeking, s.endSearch = context.WithCancel(s.ctx)
	s.log = newLogger(s.ctx, cfg.Logger)
	s.members = newMembers(s.seeking, cfg.ID, cfg.Found)
	if s.trans, err = newTransport(s.ctx, cfg); err == nil {
		s.list, err = memberlist.Create(s.memberlistConfig())
	}
	if err != nil {
		s.cancel()
		return nil, fmt.Errorf("shoal: starting gossip: %w", err)
	}
	s.wg.Go(s.trans.readPackets)
	s.wg.Go(func() { s.trans.acceptStreams(&s.wg) })

	if err := s.search(ctx, seeds); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Swim) memberlistConfig() *memberlist.Config {
	beat := probeInterval(s.cfg.FailAfter)

	c := memberlist.DefaultLANConfig()
	c.Name = nodeName(s.cfg.ID)
	c.Label = s.trans.label
	c.UDPBufferSize -= sealOverhead
	c.Transport = s.trans
	c.Events = s.members
	c.Ping = pings{s.log}
	c.Logger = log.New(s.log, "", 0)
	c.EnableCompression = false // its tables cost more than a ping does
	c.TCPTimeout = streamTimeout(s.cfg.FailAfter)
	c.ProbeInterval = beat
	c.ProbeTimeout = beat / 2
	c.GossipInterval = beat / 2
	c.PushPullInterval = 30 * beat
	c.GossipToTheDeadTime = 30 * beat
	c.SuspicionMult = 2
	c.SuspicionMaxTimeoutMult = 1
	c.AwarenessMaxMultiplier = 1
	c.IndirectChecks = 0 // a relay's goroutine would outlive Close
	c.QueueCheckInterval = time.Hour
	return c
}

func probeInterval(failAfter time.Duration) time.Duration {
	return min(max(failAfter/2, 250*time.Millisecond), 5*time.Second)
}

func streamTimeout(failAfter time.Duration) time.Duration {
	return min(max(failAfter, 2*time.Second), 10*time.Second)
}

// Known returns the other members. One that crashed lingers for some seconds.
func (s *Swim) Known() map[uint64]netip.AddrPort { return s.members.snapshot() }

// Leave stops the search for peers and tells some members, who tell the rest,
// that this node is going. It waits at most timeout for them.
func (s *Swim) Leave(timeout time.Duration) {
	peers := slices.Collect(maps.Values(s.Known()))
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	peers = peers[:min(len(peers), leaveFanout)]
	told := make(chan struct{})

	s.mu.Lock()
	if s.seeking.Err() != nil {
		s.mu.Unlock()
		return
	}
	s.endSearch()
	s.wg.Go(func() {
		// memberlist would wait for several rounds of gossip. Have it only mark
		// the node as gone, and carry the mark in an exchange of state.
		_ = s.list.Leave(time.Nanosecond)
		var exchanges sync.WaitGroup
		for _, addr := range peers {
			exchanges.Go(func() { _ = s.exchange(addr) })
		}
		exchanges.Wait()
		close(told)
	})
	s.mu.Unlock()

	select {
	case <-told:
	case <-time.After(timeout):
	}
}

// Close stops at once, and tells nobody. It may be repeated.
func (s *Swim) Close() {
	s.closeOnce.Do(func() {
		s.mu.Lock()
		s.cancel()
		s.mu.Unlock()
		_ = s.cfg.Port.Packets().Close()
		s.wg.Wait() // first, as list.Leave panics after list.Shutdown
		s.answerPing()
		_ = s.list.Shutdown() // it only ever returns nil
	})
}
