package bridge

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// peer is another region, as this node sends to it.
type peer struct {
	*Bridge
	index     int
	name      string
	due       [outbox.Lanes]dueSet
	redial    shard.Nudge // the region has been heard from
	connected atomic.Bool
	resyncs   atomic.Uint64
}

func newPeer(b *Bridge, index int, name string) *peer {
	p := &peer{Bridge: b, index: index, name: name, redial: shard.NewNudge()}
	for i := range p.due {
		p.due[i].wake = shard.NewNudge()
	}
	return p
}

// dueSet is the ranges that may have something for a lane.
type dueSet struct {
	words [slot.Ranges / 64]atomic.Uint64
	wake  shard.Nudge
}

func (s *dueSet) add(id slot.Range) {
	if word, bit := &s.words[id/64], uint64(1)<<(id%64); word.Load()&bit == 0 && word.Or(bit) == 0 {
		s.wake.Send()
	}
}

// drain yields the ranges and takes them out. It must be run to its end.
func (s *dueSet) drain(visit func(slot.Range)) {
	for i := range s.words {
		for word := s.words[i].Swap(0); word != 0; word &= word - 1 {
			visit(slot.Range(64*i + bits.TrailingZeros64(word)))
		}
	}
}

// lag sums up the ranges for which this node speaks.
func (p *peer) lag() (lag time.Duration, bytes int64, waiting bool) {
	now := p.node.Clock.Now()
	for i := range p.ranges {
		r := &p.ranges[i]
		r.locked(func(speaks bool) {
			if speaks {
				l, n, w := r.Lag(p.index, now)
				lag, bytes, waiting = max(lag, l), bytes+int64(n), waiting || w
			}
		})
	}
	return lag, bytes, waiting
}

// run keeps a link to the region until the node stops.
func (p *peer) run() {
	const firstBackoff, maxBackoff, patience = 25 * time.Millisecond, time.Second, 10 * time.Second
	n, ctx := p.node, p.node.Context()
	lostAt, backoff, missed := n.Clock.Now(), firstBackoff, false
	for ctx.Err() == nil {
		p.env.Hold(ctx.Done())
		if link, err := p.connect(ctx); err == nil {
			if missed {
				n.Config.Logger.Info("shoal: reached another region again", "region", p.name)
			}
			p.serve(ctx, link)
			lostAt, backoff, missed = n.Clock.Now(), firstBackoff, false
		} else if missed = n.Clock.Now().Sub(lostAt) > patience; missed {
			p.warn(p.name, "cannot reach another region, which is falling behind; check that it runs, the network, and region.Config.Peers", "region", p.name, "error", err)
		}
		n.Await(ctx, n.Within(backoff), p.redial)
		backoff = min(2*backoff, maxBackoff)
	}
}

// connect tries the region's addresses in a random order. One that is slow to answer
// does not hold the next up for long.
func (p *peer) connect(ctx context.Context) (*wire.Link, error) {
	const stagger = time.Second
	addrs, err := p.resolve(ctx)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		attempts sync.WaitGroup
		mu       sync.Mutex
		first    *wire.Link
	)
	for i := 0; i < len(addrs) && ctx.Err() == nil; i++ {
		ended := make(chan struct{})
		attempts.Go(func() {
			defer close(ended)
			link, failure := p.dial(ctx, addrs[i])
			mu.Lock()
			defer mu.Unlock()
			switch {
			case failure != nil:
				err = fmt.Errorf("%s: %w", addrs[i], failure)
			case first == nil:
				first = link
				cancel()
			default:
				link.Close()
			}
		})
		p.node.Await(ctx, p.node.Within(stagger), ended)
	}
	if attempts.Wait(); first == nil {
		return nil, errors.Join(err, ctx.Err())
	}
	return first, nil
}

// resolve returns an error if it has no address, and perhaps if it has some.
func (p *peer) resolve(ctx context.Context) (addrs []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	err = errors.New("its names have no address")
	for _, e := range p.cfg.Peers[p.name] {
		ips, failure := e.Resolve(ctx, p.env.Network)
		if failure != nil {
			err = failure
		}
		for _, ip := range ips {
			addrs = append(addrs, netip.AddrPortFrom(ip, e.Port).String())
		}
	}
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	return addrs, err
}

const wrongSecret = "a link with another region failed, as the secrets do not match; each region's first secret must be in the other's region.Config.Secrets"

func (p *peer) dial(ctx context.Context, addr string) (*wire.Link, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := p.env.Network.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	ours, _ := codec.Marshal(hello{From: p.cfg.Name, To: p.name}) // it always encodes
	link, answer, err := wire.Dial(ctx, conn, p.security, p.node.Clock, ours)
	var theirs hello
	switch {
	case errors.Is(err, wire.ErrWrongSecret):
		p.warn(p.name, wrongSecret, "region", p.name, "addr", addr)
	case errors.Is(err, wire.ErrWrongCluster):
		p.warn(p.name, "a peer's address is a cluster's port; put the other region's region.Config.Addr in Peers, not its shoal.Config.Addr", "region", p.name, "addr", addr)
	case errors.Is(err, wire.ErrRefused) && codec.Unmarshal(answer, &theirs) == nil && !theirs.Unready:
		p.warn(p.name, "a link with another region was refused: "+misnamed(p.cfg.Name, p.name, theirs.From, false), "addr", addr)
	}
	return link, err
}

// deaf is the handler of a link that this node has dialled, on which it only asks.
type deaf struct{}

func (deaf) Request(_ proto.Op, _ []byte, r wire.Reply) { r.Send(nil, "") }
func (deaf) Notice(proto.Op, []byte)                    {}

// serve sends on a link until it ends or falls silent, or its far end can take no changes.
func (p *peer) serve(ctx context.Context, link *wire.Link) {
	n := p.node
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer link.Close()
	tasks.Go(func() { _ = link.Run(deaf{}) }) // whatever ends it, another is dialled

	var told []proto.Settings
	greet := func(full bool) {
		g, settings := greeting{Time: p.shared.Clock.At(n.Clock.Now())}, p.mirroredSettings()
		if full || !slices.Equal(settings, told) {
			g.Full, g.Caches, g.Settings, told = true, p.cfg.Caches, settings, settings
		}
		body, _ := codec.Marshal(g) // it always encodes
		link.Go(0, proto.OpRegionGreeting, body, func(reply []byte, err error) {
			if err == nil && len(reply) == 0 {
				link.Close()
			}
		})
	}
	greet(true)
	p.connected.Store(true)
	defer p.connected.Store(false)
	for kind := range outbox.Lanes {
		l := newLane(p, kind, link)
		tasks.Go(l.send)
		tasks.Go(l.collect)
	}
	for !n.Await(ctx, n.Within(beat), link.Done()) && ctx.Err() == nil && n.Clock.Now().Sub(link.Heard()) < p.silence() {
		greet(false)
	}
}
