package membership

import (
	"bytes"
	"io"
	"log"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/stretchr/testify/require"
)

// pipe is a memberlist transport whose packets the test reads and writes.
type pipe struct {
	memberlist.Transport // for streams, which are not used
	in                   chan *memberlist.Packet
	out                  chan []byte
}

func (p pipe) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return net.IPv4(10, 0, 0, 1), 1, nil
}
func (p pipe) PacketCh() <-chan *memberlist.Packet { return p.in }
func (pipe) StreamCh() <-chan net.Conn             { return nil }
func (pipe) Shutdown() error                       { return nil }

func (p pipe) WriteTo(b []byte, _ string) (time.Time, error) {
	p.out <- bytes.Clone(b)
	return time.Now(), nil
}

// inbox is a memberlist delegate that takes user messages.
type inbox struct {
	memberlist.Delegate // for state, which is not exchanged
	got                 chan string
}

func (inbox) NodeMeta(int) []byte  { return nil }
func (i inbox) NotifyMsg(b []byte) { i.got <- string(b) }

// Nodes of wire version 1 leave encryption to memberlist.
func TestPacketsAreSealedAsMemberlistSealsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const label = "cluster"
		key := bytes.Repeat([]byte{7}, 32)
		p, messages := pipe{in: make(chan *memberlist.Packet), out: make(chan []byte, 1)}, inbox{got: make(chan string, 1)}
		c := memberlist.DefaultLANConfig()
		c.Label, c.SecretKey, c.Transport, c.Delegate, c.Logger = label, key, p, messages, log.New(io.Discard, "", 0)
		c.ProbeInterval, c.GossipInterval, c.PushPullInterval, c.EnableCompression = 0, 0, 0, false
		list, err := memberlist.Create(c)
		require.NoError(t, err)
		defer func() { require.NoError(t, list.Shutdown()) }()
		s, err := newSealer([][]byte{key}, label)
		require.NoError(t, err)

		require.NoError(t, list.SendToAddress(memberlist.Address{Addr: "10.0.0.2:1"}, []byte("hello")))
		sealed, _, err := memberlist.RemoveLabelHeaderFromPacket(<-p.out)
		require.NoError(t, err)
		plain, err := s.open(sealed, s.label)
		require.NoError(t, err)

		packet, err := memberlist.AddLabelHeaderToPacket(s.seal(nil, plain, s.label), label)
		require.NoError(t, err)
		p.in <- &memberlist.Packet{Buf: packet, From: &net.UDPAddr{}, Timestamp: time.Now()}
		require.Equal(t, "hello", <-messages.got)
	})
}
