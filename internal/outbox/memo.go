package outbox

import (
	"encoding/binary"

	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// memo is the steps that a logged change takes in the outbox of each copy. A caller's
// change with no memo queues its key. The steps are part of the wire and the disk.
type memo []byte

const (
	stepNone      = iota
	stepQueue     // subject, member, the region that it came from
	stepBury      // subject, member, dots, offset or zero for the record's own
	stepPositions // digest, then region, offset and debts to the end
)

// Quiet is the memo of a change that no other region is to hear of.
const Quiet = "\x00"

func (m memo) queue(s subject, member string, from mirror.Region) memo {
	return binary.AppendUvarint(proto.AppendText(append(m, stepQueue, byte(s)), member), uint64(from))
}

func (m memo) bury(s subject, member string, dots mirror.Dots, at replicate.Offset) memo {
	return binary.AppendUvarint(proto.AppendText(proto.AppendText(append(m, stepBury, byte(s)), member), string(dots)), uint64(at))
}

// buryKey leaves a tombstone, unless base ends nothing.
func (m memo) buryKey(base mirror.Stamp, at replicate.Offset) memo {
	if base == (mirror.Stamp{}) {
		return m
	}
	return m.bury(aKey, "", mirror.DotOf(base), at)
}

// text returns the memo of a caller's change, which must not be empty.
func (m memo) text() string {
	if len(m) == 0 {
		return Quiet
	}
	return proto.View(m)
}
