package membership

import (
	"bytes"
	"io"
	"log"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

// memberlist's prober ignores Shutdown while it waits for an answer, and would
// outlive Close by up to a probe interval. It cannot be turned off, as nothing
// else in memberlist forgets the dead. So Close has the ping answered, by a
// stand-in: a memberlist in this process that bears the silent peer's name.

// pings hears of the pings that were answered over UDP.
type pings struct{ log *logger }

func (pings) AckPayload() []byte { return nil }

func (p pings) NotifyPingComplete(n *memberlist.Node, _ time.Duration, _ []byte) {
	p.log.udpWorks(n.Name)
}

// outbox keeps the latest packets sent. They are not parsed, so any may be the ping.
type outbox struct {
	mu      sync.Mutex
	packets [64]sentPacket // a node sends about ten in a probe interval, in a cluster of any size
	next    int
}

type sentPacket struct {
	to  string // a node's name
	at  time.Time
	buf []byte
}

func (o *outbox) add(to string, buf []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.packets[o.next] = sentPacket{to: to, at: time.Now(), buf: bytes.Clone(buf)}
	o.next = (o.next + 1) % len(o.packets)
}

// recent returns the packets that are no older than age, by recipient.
func (o *outbox) recent(age time.Duration) map[string][][]byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	byName := make(map[string][][]byte)
	for _, p := range o.packets {
		if p.to != "" && time.Since(p.at) <= age {
			byName[p.to] = append(byName[p.to], p.buf)
		}
	}
	return byName
}

// answerPing ends the prober's wait, if it is waiting. No further ping can begin
// to wait, because the transport refuses to send by now.
func (s *Swim) answerPing() {
	for name, packets := range s.trans.sent.recent(probeInterval(s.cfg.FailAfter)) {
		s.standIn(name, packets)
	}
}

// standIn receives packets in the named node's place, and returns once this
// node's memberlist has the answers.
func (s *Swim) standIn(name string, packets [][]byte) {
	link := &loopback{transport: s.trans, in: make(chan *memberlist.Packet)}
	c := memberlist.DefaultLANConfig()
	c.Name, c.Label, c.Transport = name, s.trans.label, link
	c.Logger = log.New(io.Discard, "", 0)
	c.EnableCompression = false
	c.ProbeInterval, c.GossipInterval, c.PushPullInterval = 0, 0, 0 // it only answers
	list, err := memberlist.Create(c)
	if err != nil {
		return // the prober then ends when its wait does
	}
	// Packets are handled in turn, so an empty one is taken only after the rest.
	for _, buf := range append(packets, nil) {
		link.in <- localPacket(buf)
	}
	_ = list.Shutdown() // it only ever returns nil
}

// loopback is a stand-in's transport. All that it sends goes to this node.
type loopback struct {
	*transport
	in chan *memberlist.Packet
}

func (l *loopback) PacketCh() <-chan *memberlist.Packet { return l.in }
func (l *loopback) StreamCh() <-chan net.Conn           { return nil }

func (l *loopback) WriteToAddress(b []byte, to memberlist.Address) (time.Time, error) {
	return l.WriteTo(b, to.Addr)
}

func (l *loopback) WriteTo(b []byte, _ string) (time.Time, error) {
	l.packets <- localPacket(b) // its reader runs until Shutdown
	return time.Now(), nil
}

func localPacket(b []byte) *memberlist.Packet {
	return &memberlist.Packet{Buf: bytes.Clone(b), From: &net.UDPAddr{}, Timestamp: time.Now()}
}
