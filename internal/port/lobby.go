package port

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/network"
)

// lobbyGrace is how long a guest is safe from eviction. A burst that fills the
// lobby must not push a peer out before its goroutine has even run.
const lobbyGrace = 20 * time.Millisecond

// Lobby bounds the connections that have yet to prove themselves. When it is
// full a newcomer is not refused, which would let idlers lock peers out: the
// oldest guest from the address with the most guests is closed instead.
type Lobby struct {
	size   int
	mu     sync.Mutex
	guests []*guest // oldest first
	left   chan struct{}
}

type guest struct {
	from  netip.Addr
	since time.Time
	evict context.CancelFunc
}

// NewLobby returns a lobby with room for size connections.
func NewLobby(size int) *Lobby { return &Lobby{size: size, left: make(chan struct{}, 1)} }

// Admit gives conn a place, which in a flood may take some milliseconds. Until
// leave is called, conn is closed and stay ends if the guest is evicted or ctx
// ends. leave must be called, and reports whether conn was spared.
func (l *Lobby) Admit(ctx context.Context, conn net.Conn) (stay context.Context, leave func() bool) {
	stay, cancel := context.WithCancel(ctx)
	g := &guest{from: network.AddrPort(conn.RemoteAddr()).Addr(), evict: cancel}
	for wait := l.enter(g); wait > 0 && ctx.Err() == nil; wait = l.enter(g) {
		select {
		case <-time.After(wait):
		case <-l.left:
		case <-ctx.Done():
		}
	}
	spare := context.AfterFunc(stay, func() { _ = conn.Close() })
	return stay, sync.OnceValue(func() bool {
		spared := spare()
		if !spared {
			_ = conn.Close() // the AfterFunc may not have run yet
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.remove(g)
		select {
		case l.left <- struct{}{}:
		default:
		}
		return spared
	})
}

// enter seats g, or says how long to wait before trying again.
func (l *Lobby) enter(g *guest) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.guests) >= l.size {
		victim := l.victim()
		if wait := lobbyGrace - time.Since(victim.since); wait > 0 {
			return wait
		}
		l.remove(victim)
	}
	g.since = time.Now()
	l.guests = append(l.guests, g)
	return 0
}

func (l *Lobby) victim() *guest {
	count := make(map[netip.Addr]int)
	for _, g := range l.guests {
		count[g.from]++
	}
	victim := l.guests[0]
	for _, g := range l.guests {
		if count[g.from] > count[victim.from] {
			victim = g
		}
	}
	return victim
}

func (l *Lobby) remove(g *guest) {
	g.evict()
	if i := slices.Index(l.guests, g); i >= 0 {
		l.guests = slices.Delete(l.guests, i, i+1)
	}
}
