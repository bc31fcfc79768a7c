package mesh

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"
)

// ID names one run of one node. It is random and never zero, so a restart is a
// death and a join.
type ID uint64

// NewID draws a boot id.
func NewID() ID {
	var b [8]byte
	_, _ = rand.Read(b[:]) // crypto/rand never fails
	return max(ID(binary.LittleEndian.Uint64(b[:])), 1)
}

// String gives the id in hexadecimal.
func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Member describes a node. It does not change while the node runs.
type Member struct {
	ID ID `msgpack:"ID"`
	// Addr is the advertised ip:port and Host is its IP.
	Name string `msgpack:"Name"`
	Addr string `msgpack:"Addr"`
	Zone string `msgpack:"Zone"`
	Host string `msgpack:"Host"`
	// Born is the node's wall clock at its start, in nanoseconds.
	Born int64 `msgpack:"Born"`
}

// Seniority orders members oldest first, in the same way on every node.
func Seniority(a, b Member) int {
	return cmp.Or(cmp.Compare(a.Born, b.Born), cmp.Compare(a.ID, b.ID))
}

// maxText bounds a member's strings taken together, so that a hello fits in
// the handshake.
const maxText = 1536

func (m Member) check() error {
	if m.ID == 0 {
		return fmt.Errorf("%w: a member has no boot id", errMalformed)
	}
	if len(m.Name)+len(m.Addr)+len(m.Zone)+len(m.Host) > maxText {
		return fmt.Errorf("%w: a member's description is over %d bytes", errMalformed, maxText)
	}
	if _, err := netip.ParseAddrPort(m.Addr); err != nil {
		return fmt.Errorf("%w: a member's address: %w", errMalformed, err)
	}
	return nil
}
