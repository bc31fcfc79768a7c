package mesh

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/shoalcache/shoal/internal/proto"
)

// ID is a node's boot id.
type ID = proto.MemberID

// Member describes a node.
type Member = proto.Member

// NewID draws a boot id.
func NewID() ID {
	var b [8]byte
	_, _ = rand.Read(b[:]) // crypto/rand never fails
	return max(ID(binary.LittleEndian.Uint64(b[:])), 1)
}

// Seniority orders members oldest first, in the same way on every node.
func Seniority(a, b Member) int {
	return cmp.Or(cmp.Compare(a.Born, b.Born), cmp.Compare(a.ID, b.ID))
}

// maxText bounds a member's strings taken together, so that a hello fits in
// the handshake.
const maxText = 1536

func checkMember(m Member) error {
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
