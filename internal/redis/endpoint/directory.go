package endpoint

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// An endpoint makes itself known by subscribing to a topic of directoryBus that names its
// member and its address. Every member hears of each subscription, later joiners too, and
// forgets it when the subscriber has gone. Nothing is published there.
const directoryBus = proto.Reserved + "endpoints"

// peer is a member that has an endpoint.
type peer struct {
	proto.Member
	at address
}

// id is the member's in Redis's form.
func (p *peer) id() string {
	sum := sha256.Sum256([]byte(p.ID.String()))
	return hex.EncodeToString(sum[:20])
}

// directory is the endpoints of the cluster.
type directory struct {
	s      *Server
	recent atomic.Pointer[listing]

	mu  sync.Mutex
	own []address // of the listeners
}

type listing struct {
	peers []*peer // the other members', in order of name
	until time.Duration
}

// announce tells the cluster of a listener, from the node's start until ctx ends.
func (s *Server) announce(ctx context.Context, addr net.Addr) {
	at, ok := parseAddress(cmp.Or(s.cfg.Advertise, addrText(addr)))
	if !ok {
		return
	}
	d := &s.directory
	d.mu.Lock()
	defer d.mu.Unlock()
	d.own = append(d.own, at)
	topic := s.engine.Shard().Config.Self.ID.String() + " " + net.JoinHostPort(at.host, strconv.Itoa(at.port))
	s.workers.Go(func() {
		for nap := time.Millisecond; s.loading(); nap = min(2*nap, 50*time.Millisecond) {
			select {
			case <-time.After(nap):
			case <-ctx.Done():
				return
			}
		}
		sub := s.subscribers().Subscribe(messaging.NewInbox(), []proto.Filter{channels.filter(directoryBus, topic)})
		defer s.subscribers().Cancel(sub)
		<-ctx.Done()
	})
}

func (d *directory) member() proto.Member {
	n := d.s.engine.Shard()
	view := n.View()
	if i := slices.IndexFunc(view, func(m proto.Member) bool { return m.ID == n.Config.Self.ID }); i >= 0 {
		return view[i]
	}
	return n.Config.Self
}

// self returns this endpoint, as a client should know it.
func (d *directory) self(c *conn) *peer {
	p := &peer{Member: d.member()}
	local := c.local()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, at := range d.own {
		if p.at.port == 0 || at.port == local.port {
			p.at = at
		}
	}
	if p.at.ip().IsUnspecified() {
		p.at.host = cmp.Or(p.Host, local.host)
	}
	return p
}

// others returns the endpoints of the other members that this one's clients could reach.
func (d *directory) others() (peers []*peer) {
	self, topics := d.member(), d.s.subscribed(channels, directoryBus)
	for _, m := range d.s.engine.Shard().View() {
		var best *peer
		for _, topic := range topics {
			id, text, _ := strings.Cut(topic, " ")
			at, ok := parseAddress(text)
			if !ok || m.ID == self.ID || id != m.ID.String() {
				continue
			}
			if at.ip().IsUnspecified() {
				at.host = m.Host
			}
			sameHost := m.Host == self.Host || address{host: m.Host}.ip().IsLoopback() || d.s.cfg.Advertise != ""
			if !at.ip().IsLoopback() || best == nil && sameHost {
				best = &peer{m, at}
			}
		}
		if best != nil {
			peers = append(peers, best)
		}
	}
	return peers
}

// elsewhere returns the endpoint of a range's owner, unless that is this node or has none.
func (d *directory) elsewhere(id slot.Range) *peer {
	const fresh = 50 * time.Millisecond
	n := d.s.engine.Shard()
	link := n.Route(id)
	if link == nil || n.Owns(id) {
		return nil
	}
	l := d.recent.Load()
	if now := d.s.uptime(); l == nil || now > l.until {
		l = &listing{d.others(), now + fresh}
		d.recent.Store(l)
	}
	return ownedBy(l.peers, link.Peer())
}

func ownedBy(peers []*peer, id proto.MemberID) *peer {
	if i := slices.IndexFunc(peers, func(p *peer) bool { return p.ID == id }); i >= 0 {
		return peers[i]
	}
	return nil
}

// layout is the cluster as Redis's clients see it.
type layout struct {
	self  *peer
	peers []*peer // with self, in order of id
	runs  []run
}

// run is neighbouring slots of one endpoint.
type run struct {
	first, last int
	*peer
}

// layout gives every slot an endpoint. The slots of a member that has none, or of no
// member just now, are shared out, since any endpoint answers for them.
func (d *directory) layout(c *conn) layout {
	n := d.s.engine.Shard()
	l := layout{self: d.self(c)}
	l.peers = append(d.others(), l.self)
	slices.SortFunc(l.peers, func(a, b *peer) int { return cmp.Compare(a.ID, b.ID) })
	standIns := l.peers
	if d.s.stopping.Err() != nil && len(l.peers) > 1 {
		standIns = slices.DeleteFunc(slices.Clone(l.peers), func(p *peer) bool { return p == l.self })
	}
	for id := range slot.Range(slot.Ranges) {
		var owner proto.MemberID
		if link := n.Route(id); n.Owns(id) {
			owner = l.self.ID
		} else if link != nil {
			owner = link.Peer()
		}
		p := cmp.Or(ownedBy(standIns, owner), standIns[int(id)*len(standIns)/slot.Ranges])
		if last := len(l.runs) - 1; last >= 0 && l.runs[last].peer == p {
			l.runs[last].last += slot.PerRange
		} else {
			l.runs = append(l.runs, run{int(id) * slot.PerRange, (int(id)+1)*slot.PerRange - 1, p})
		}
	}
	return l
}

func (l *layout) runsOf(p *peer) []run {
	return slices.DeleteFunc(slices.Clone(l.runs), func(r run) bool { return r.peer != p })
}
