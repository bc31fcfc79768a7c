// Package wire carries calls, replies and notices between two nodes over one
// connection.
//
// [Dial] and [Accept] authenticate the peer and return a [Link]. Messages of up
// to 32 KiB, and ordered messages of any size, share one queue and arrive in
// the order in which they were sent. Larger messages travel in chunks under a
// window, so the others pass them.
package wire

import (
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// Version is the newest protocol version that this build speaks.
	Version = proto.Wire2
	// MinVersion is the oldest protocol version that this build speaks.
	MinVersion = proto.Wire1
	// Magic is the first byte that a dialer sends. No memberlist stream, TLS
	// record or text protocol starts with it.
	Magic = byte(0xB5)
	// MaxMessage is the size of the largest call or reply.
	MaxMessage = 80 << 20
	// MaxOrdered is the size of the largest message on the ordered lane.
	MaxOrdered = 1 << 20
)

// Op says what a message is for.
type Op = proto.Op

// Handler receives a peer's messages on the link's reader goroutine. Its
// methods must not block, and body is valid only until they return.
type Handler interface {
	// Request handles a message sent with Call, Start or Go.
	Request(op Op, body []byte, r Reply)
	// Notice handles a message sent with Notify.
	Notice(op Op, body []byte)
}

// A failed call matches exactly one of these.
var (
	// ErrNotSent means that the peer's handler did not get the message and
	// never will, so it is safe to send again.
	ErrNotSent = proto.ErrNotSent
	// ErrLost means that the peer may have acted on the message.
	ErrLost = proto.ErrLost
)

// Causes that accompany ErrNotSent or ErrLost, or that end a link.
var (
	// ErrClosed means that this side closed or is draining the link.
	ErrClosed = errors.New("link closed")
	// ErrTooLarge means that a message is over MaxMessage or MaxOrdered.
	ErrTooLarge = errors.New("message too large: send less at a time")
	// ErrBusy means that the peer has too many replies waiting to be sent on
	// this link. The link is still up.
	ErrBusy = errors.New("the peer's replies are backed up: try again shortly")
	// ErrBacklog means that the link was closed because the peer read too slowly.
	ErrBacklog = errors.New("the peer is not keeping up: check its load and the network")
	// ErrProtocol means that the peer sent something that no node would.
	ErrProtocol = errors.New("the peer does not follow shoal's protocol")
)

// Reasons for a failed handshake.
var (
	// ErrWrongCluster means that the peer has another cluster name.
	ErrWrongCluster = errors.New("the peer belongs to another cluster: check Config.Cluster and Config.Seeds")
	// ErrWrongSecret means that one side does not accept the other's first
	// secret, or that only one side has any.
	ErrWrongSecret = errors.New("the peer's secret does not match: each node's first secret must be in the other's Config.Secrets")
	// ErrVersion means that the two sides share no protocol version.
	ErrVersion = errors.New("no protocol version in common with the peer: upgrade one release at a time")
	// ErrRefused means that the acceptor's answer was no.
	ErrRefused = errors.New("the link was refused")
)

func notSent(cause error) error { return fmt.Errorf("%w: %w", ErrNotSent, cause) }

func lost(cause error) error { return fmt.Errorf("%w: %w", ErrLost, cause) }

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrProtocol, fmt.Sprintf(format, args...))
}
