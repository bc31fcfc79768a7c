package mesh

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/wire"
)

// The mesh's messages are all notices, so they keep their order.
const (
	opKeep    wire.Op = iota // the lower boot id has chosen this link; body: its serial
	opPing                   // body: the sender's clock
	opPong                   // body: that of the ping
	opReport                 // body: a report
	opGoodbye                // the sender is leaving for good
	opDrained                // after a goodbye: the sender has no call outstanding, and starts none

	firstEngineOp wire.Op = 16
)

var errMalformed = errors.New("malformed membership message")

// hello is what each side says of itself in the handshake.
type hello struct {
	Member Member `msgpack:"Member"`
	// Leaving carries the goodbye to a peer that had no link to hear it on.
	Leaving bool `msgpack:"Leaving"`
}

// report tells a peer which members the sender reaches. The first on a link is
// Full, and the rest are changes to it.
type report struct {
	Full    bool       `msgpack:"Full"`
	Reached []sighting `msgpack:"Reached"`
	Dropped []ID       `msgpack:"Dropped"`
}

// sighting is a member that the sender has linked with and not given up.
type sighting struct {
	Member Member `msgpack:"Member"`
	// Sure is false while the sender's knowledge may be out of date: the link is
	// down, or the sender has been paused. Such a sighting keeps a member in a
	// view, but does not bring back one that has left it.
	Sure bool `msgpack:"Sure"`
}

func parseHello(data []byte) (hello, error) {
	var h hello
	if err := codec.Unmarshal(data, &h); err != nil {
		return hello{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if err := checkMember(h.Member); err != nil {
		return hello{}, err
	}
	return h, nil
}

func parseReport(data []byte) (report, error) {
	var r report
	if err := codec.Unmarshal(data, &r); err != nil {
		return report{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	for _, s := range r.Reached {
		if err := checkMember(s.Member); err != nil {
			return report{}, err
		}
	}
	return r, nil
}

// parseNumber reads the body of a keep, a ping or a pong. It ignores what
// follows the number, which leaves later versions room to say more.
func parseNumber(data []byte) (uint64, error) {
	if len(data) < 8 {
		return 0, fmt.Errorf("%w: %d bytes in place of a number", errMalformed, len(data))
	}
	return binary.BigEndian.Uint64(data), nil
}

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }
