package engine

import (
	"errors"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// delivering is what deliver needs to know of a write.
type delivering struct {
	identified bool // the owner must be able to tell a repeat from a new write
	repeatable bool // even so, an owner of wire 1 may be sent it again
	replicas   int
	lane       admission.Lane // for small requests of its kind
	bytes      int
}

// deliver takes a write to its range's owner, again and again if need be, and returns
// its last status. attempt is given the link, or nil if this node is the owner. If
// it gets no reply it returns Retry, and sets d.Resent unless nothing was sent.
func (c *call) deliver(id slot.Range, d *proto.Delivery, how delivering, attempt func(*shard.Link) proto.Status) (st proto.Status, err error) {
	defer c.node.Delivered(id, d)
	defer c.release()
	for err == nil {
		var l *shard.Link
		if l, err = c.reach(id, c.needToWrite(how.lane, how.bytes, how.replicas)); err != nil {
			break
		}
		if how.identified && (l != nil || d.Resent || how.replicas > 0) && !c.node.Stamp(id, d, l, c.now()) && !how.repeatable {
			return proto.Retry, c.unknown()
		}
		allowed := c.now().Add(c.allowance())
		st = attempt(l)
		switch {
		case st == proto.Unconfirmed && d.Tracked && c.ctx.Err() == nil && c.node.Clock.Now() < allowed:
			d.Resent = true // its owner has stepped down, and the next one can tell
		case d.Resent && !d.Tracked && !how.repeatable:
			return proto.Retry, c.unknown()
		case st == proto.Failed:
			return st, nil
		case !c.again(st):
			if err = c.outcome(st); err == nil || d.Tracked && st != proto.NoReplicas && st != proto.UnknownFunc {
				return st, err // such an owner has looked for earlier attempts
			}
			continue
		}
		err = c.pause()
	}
	// An error that says "nothing was applied" is untrue if an earlier attempt was lost.
	if d.Resent && st != proto.Miss && !errors.Is(err, proto.ErrUnknownOutcome) {
		return st, c.unknown()
	}
	return st, err
}
