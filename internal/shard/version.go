package shard

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
)

// Speaks reports whether the peer understands a version of the wire.
func (l *Link) Speaks(version int) bool { return l.Conn.Version() >= version }

// Require returns [proto.ErrUpgrading] while a member's release predates the version
// of the wire that a feature needs. Such a member may join at any time, so each
// message must still be checked against its link.
func (e *env) Require(version int, feature string) error {
	for _, l := range *e.links.Load() {
		if !l.Speaks(version) && !l.Left() && e.inView(l.Peer()) {
			return fmt.Errorf("%w (member %q lacks %s)", proto.ErrUpgrading, l.Member.Name, feature)
		}
	}
	return nil
}
