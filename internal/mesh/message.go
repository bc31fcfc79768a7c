package mesh

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/wire"
)

// The mesh's messages are notices, so they keep their order, but for opRelayed.
const (
	opKeep    wire.Op = iota // the lower boot id has chosen this link; body: its serial
	opPing                   // body: the sender's clock, and perhaps a question; see contact.go
	opPong                   // body: the ping's clock, and the contacts if it asked
	opReport                 // body: a report
	opGoodbye                // the sender is leaving for good
	opDrained                // the link is ending: the sender has no call outstanding, and starts none

	// These go only to a peer that offers Relays. A notice's body begins with the tunnel's number.
	opTunnel     // opens one; then a tunnelRequest
	opTunnelData // then its next bytes
	opTunnelRead // then how many more of its bytes have been read
	opTunnelEnd  // closes or refuses it
	opRelayed    // a request for what Mesh.Relayed returns

	opRelease // a relayed link is ending: the sender serves no near copy that came by it

	// Version 1 ignores these.
	opRecord      // body: a majority.Record
	opWhereabouts // body: a whereabouts

	firstEngineOp wire.Op = 16
)

var errMalformed = errors.New("malformed membership message")

// hello is what each side says of itself in the handshake.
type hello struct {
	Member Member `msgpack:"Member"`
	// Leaving carries the goodbye to a peer that had no link to hear it on.
	Leaving bool `msgpack:"Leaving"`

	// These are from the offer around it.
	relays    bool
	failAfter time.Duration
}

// offer is a hello with what the sender can do beyond version 1.
type offer struct {
	hello
	// Relays says that it accepts tunnels, and passes them on.
	Relays bool `msgpack:"Relays"`
	// FailAfter is its setting, and says that it allows for a peer's being shorter.
	FailAfter time.Duration `msgpack:"FailAfter,omitempty"`
}

// tunnelRequest says where a tunnel is to lead.
type tunnelRequest struct {
	far        ID
	directOnly bool // the relay is to refuse if its own link with far is relayed
}

func (r tunnelRequest) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, uint64(r.far))
	if r.directOnly {
		return append(b, 1)
	}
	return append(b, 0)
}

func parseTunnelRequest(data []byte) (tunnelRequest, error) {
	if len(data) < 9 {
		return tunnelRequest{}, fmt.Errorf("%w: a tunnel leads nowhere", errMalformed)
	}
	return tunnelRequest{ID(binary.BigEndian.Uint64(data)), data[8] != 0}, nil
}

// report tells a peer which members the sender reaches. The first on a link is
// Full, and the rest are changes to it.
type report struct {
	Full    bool       `msgpack:"Full"`
	Reached []sighting `msgpack:"Reached"`
	Dropped []ID       `msgpack:"Dropped"`
	// Doubted is members whose answers are overdue, for peers whose links with them rest.
	Doubted []ID `msgpack:"Doubted,omitempty"`
}

// sighting is a member that the sender has linked with and not given up.
type sighting struct {
	Member Member `msgpack:"Member"`
	// Sure is false while the sender's knowledge may be out of date: the link is
	// down, or the sender has been paused. Such a sighting keeps a member in a
	// view, but does not bring back one that has left it.
	Sure bool `msgpack:"Sure"`
}

func parseHello(messages *codec.Messages, data []byte) (hello, error) {
	var o offer
	if err := messages.Unmarshal(data, &o); err != nil {
		return hello{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if err := checkMember(o.Member); err != nil {
		return hello{}, err
	}
	if o.FailAfter != 0 && (o.FailAfter < minFailAfter || o.FailAfter > maxFailAfter) {
		return hello{}, fmt.Errorf("%w: a member's FailAfter is %v", errMalformed, o.FailAfter)
	}
	o.relays, o.failAfter = o.Relays, o.FailAfter
	return o.hello, nil
}

func parseReport(messages *codec.Messages, data []byte) (report, error) {
	var r report
	if err := messages.Unmarshal(data, &r); err != nil {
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
