package membership

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"

	"github.com/shoalcache/shoal/internal/port"
)

// otherCluster is the whole answer to a stream with a foreign label, where
// memberlist would hang up without a word. No message begins so.
const otherCluster = port.GossipByte

var errOtherCluster = errors.New("the node belongs to another cluster")

// stream is a connection as memberlist sees it, in plain text.
type stream struct {
	net.Conn
	sealer   *sealer
	r        io.Reader // what the peer said; nil until a dialed node has answered
	unsealed int       // bytes of the label that a dialer has yet to write
	release  context.CancelFunc
}

func (s *stream) Read(b []byte) (int, error) {
	if s.r == nil {
		answer := bufio.NewReader(s.Conn)
		first, err := answer.Peek(1)
		if err != nil {
			return 0, err
		}
		if first[0] == otherCluster {
			return 0, errOtherCluster
		}
		plain, err := s.sealer.readMessage(answer)
		if err != nil {
			return 0, err
		}
		s.r = bytes.NewReader(plain)
	}
	return s.r.Read(b)
}

// Write relies on memberlist to write each message in one call.
func (s *stream) Write(b []byte) (int, error) {
	out := b
	if len(b) <= s.unsealed {
		s.unsealed -= len(b)
	} else {
		out = s.sealer.message(b)
	}
	if _, err := s.Conn.Write(out); err != nil {
		return 0, err
	}
	return len(b), nil
}

func (s *stream) Close() error {
	defer s.release()
	return s.Conn.Close()
}
