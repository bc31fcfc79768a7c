package swim

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// probes watches memberlist's pings. Each ends its UDP stage in exactly one of
// NotifyPingComplete and unanswered, and, with no indirect pings, nothing else
// takes a sequence number. So the ping under way is number ended or ended+1.
type probes struct {
	ended atomic.Uint32
	log   *logger
}

func (p *probes) AckPayload() []byte { return nil }

func (p *probes) NotifyPingComplete(n *memberlist.Node, _ time.Duration, _ []byte) {
	p.ended.Add(1)
	p.log.udpWorks(n.Name)
}

// unanswered is asked whether to skip the retry over TCP.
func (p *probes) unanswered(string) bool {
	p.ended.Add(1)
	return false
}

// releaseProbe ends the wait of a ping to a silent peer by answering it.
// memberlist's prober ignores Shutdown while it waits, and would outlive Close
// by up to a probe interval. No further ping can begin to wait, because the
// transport refuses to send by now.
func (s *Swim) releaseProbe() {
	ended := s.probes.ended.Load()
	for _, seq := range [...]uint32{ended, ended + 1} {
		if buf, err := sealedAck(s.key, s.trans.label, seq); err == nil {
			// The channel has no buffer, and its reader runs until Shutdown.
			s.trans.packets <- &memberlist.Packet{Buf: buf, From: &net.UDPAddr{}, Timestamp: time.Now()}
		}
	}
}

// sealedAck builds the packet that acknowledges ping seq in memberlist's protocol.
func sealedAck(key []byte, label string, seq uint32) ([]byte, error) {
	const ackType, encryptionVersion = 2, 1
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	ack := append([]byte{ackType}, "\x81\xa5SeqNo\xce"...) // msgpack: {"SeqNo": uint32}
	ack = binary.BigEndian.AppendUint32(ack, seq)
	return memberlist.AddLabelHeaderToPacket(gcm.Seal([]byte{encryptionVersion}, nil, ack, []byte(label)), label)
}
