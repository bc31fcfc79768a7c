// Package bridge is the I/O between regions. Each node sends the changes to the ranges that
// it owns to one node of every other region, which passes them on to their owners there.
// The decisions are made in packages outbox and mirror.
package bridge

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"hash/maphash"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/stats"
)

// Config is a bridge's settings, once they have been checked.
type Config struct {
	Name, Addr string
	Peers      map[string][]network.Endpoint
	Secrets    []string
	Caches     map[string]proto.Mode
	// Buffer is the bytes that a node may keep of changes that wait for a region, and
	// again of tombstones.
	Buffer int64
}

// DefaultBuffer holds about half a million keys, and 150,000 tombstones.
const DefaultBuffer = 32 << 20

const (
	// beat is the period of greetings, and of the ranges' upkeep.
	beat             = 250 * time.Millisecond
	handshakeTimeout = 5 * time.Second
	maxHandshakes    = 64
	maxReceiving     = 96 << 20 // bytes of batches that are being applied
)

// Bridge is one node's links with the other regions.
type Bridge struct {
	cfg      Config
	engine   *engine.Engine
	node     *shard.Node
	security *wire.Security
	modes    map[proto.CacheID]proto.Mode
	shared   outbox.Config
	ranges   [slot.Ranges]rangeState
	peers    []*peer // in order of name

	env       hook.Env
	listener  atomic.Pointer[net.Listener]
	receiving *semaphore.Weighted
	scratch   sync.Pool // of *scratch

	warnMu sync.Mutex
	warned map[string]clock.Time
}

// Attach gives a node that has not started a bridge.
func Attach(e *engine.Engine, cfg Config) (*Bridge, error) {
	b := &Bridge{
		cfg: cfg, engine: e, node: e.Shard(), modes: map[proto.CacheID]proto.Mode{},
		receiving: semaphore.NewWeighted(maxReceiving), warned: map[string]clock.Time{}, scratch: sync.Pool{New: func() any { return new(scratch) }},
	}
	var err error
	if b.security, err = wire.NewSecurity("\x00regions", cfg.Secrets); err != nil { // a name that no cluster has
		return nil, err
	}
	if b.shared.Rules.Integers, err = codec.For[int64](nil); err != nil {
		return nil, err
	}
	var caches []shard.Bridged
	digest := fnv.New64a()
	for _, name := range slices.Sorted(maps.Keys(cfg.Caches)) {
		id, mode := proto.CacheIDOf(name), cfg.Caches[name]
		b.modes[id], caches = mode, append(caches, shard.Bridged{ID: id, Mode: mode})
		_, _ = digest.Write(id.Append([]byte{byte(mode)})) // never fails
	}
	for i, name := range slices.Sorted(maps.Keys(cfg.Peers)) {
		b.peers, b.shared.Peers = append(b.peers, newPeer(b, i, name)), append(b.shared.Peers, mirror.RegionOf(name))
	}
	b.shared.Self, b.shared.Digest, b.shared.Seed = mirror.RegionOf(cfg.Name), digest.Sum64(), maphash.MakeSeed()
	b.shared.Queues.Limit, b.shared.Tombstones.Limit = cmp.Or(cfg.Buffer, DefaultBuffer), cmp.Or(cfg.Buffer, DefaultBuffer)
	outboxes := make([]shard.Outbox, len(b.ranges))
	for i := range b.ranges {
		r := &b.ranges[i]
		r.bridge, r.id, outboxes[i] = b, slot.Range(i), r
		r.Init(&b.shared)
	}
	if err := e.SetBridge(b, outboxes, caches); err != nil {
		return nil, err
	}
	e.AddStats(b.fill)
	return b, nil
}

// Open implements [engine.Bridge].
func (b *Bridge) Open(ctx context.Context, env hook.Env) error {
	if b.env = env; env.Network == nil {
		b.env.Network = network.Host{}
	}
	l, err := b.env.Network.Listen(ctx, b.cfg.Addr)
	if err != nil {
		return fmt.Errorf("shoal: listening for other regions; check region.Config.Addr: %w", err)
	}
	b.listener.Store(&l)
	b.witnessWall()
	return nil
}

func (b *Bridge) witnessWall() {
	wall := b.env.Wall().UnixNano()
	b.shared.Clock.Witness(wall, b.node.Clock.Now())
}

// Run implements [engine.Bridge].
func (b *Bridge) Run() {
	if l := b.listener.Load(); l != nil {
		b.node.Go(func() { b.accept(*l) })
	}
	b.node.Go(b.upkeep)
	for _, p := range b.peers {
		b.node.Go(p.run)
	}
}

// Close implements [engine.Bridge].
func (b *Bridge) Close() {
	if l := b.listener.Swap(nil); l != nil {
		_ = (*l).Close() // there is nothing to lose
	}
}

// Drain implements [engine.Bridge]. It waits only for regions that are in reach.
func (b *Bridge) Drain(ctx context.Context) {
	n := b.node
	awaited := func(p *peer) bool {
		_, _, waiting := p.lag()
		return waiting && p.connected.Load()
	}
	for deadline := n.Within(n.Config.Timeout); slices.ContainsFunc(b.peers, awaited) && n.Clock.Now() < deadline && ctx.Err() == nil && !n.Stopped(); {
		n.Await(ctx, n.Within(10*time.Millisecond), nil)
	}
	b.notePositions()
}

func (b *Bridge) fill(s *stats.Node) {
	for _, p := range b.peers {
		lag, bytes, _ := p.lag()
		s.Regions = append(s.Regions, stats.Region{Name: p.name, Connected: p.connected.Load(), Lag: lag, BacklogBytes: bytes, Resyncs: p.resyncs.Load()})
	}
}

// silence is how long a link may carry nothing before it is given up.
func (b *Bridge) silence() time.Duration {
	return max(b.node.Config.FailAfter, 2*time.Second) + time.Second
}

// warn logs a message about one subject at most once a minute.
func (b *Bridge) warn(subject, message string, args ...any) {
	const maxSubjects = 1024
	now, key := b.node.Clock.Now(), subject+message
	b.warnMu.Lock()
	maps.DeleteFunc(b.warned, func(_ string, at clock.Time) bool { return now.Sub(at) >= time.Minute })
	_, recent := b.warned[key]
	due := !recent && len(b.warned) < maxSubjects
	if due {
		b.warned[key] = now
	}
	if b.warnMu.Unlock(); due && !b.node.Stopped() {
		b.node.Config.Logger.Warn("shoal: "+message, args...)
	}
}
