package control

import (
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Linked tells a new link everything, and starts its sender. The first answer to a
// ping must follow this, so a node that wakes from a pause learns that it has been
// replaced before it serves.
func (c *Controller) Linked(conn shard.Conn, peer proto.Member) *shard.Link {
	n := c.node
	c.mu.Lock()
	defer c.mu.Unlock()
	l, now := n.Link(conn, peer), n.Clock.Now()
	if !n.HasQuorum() {
		c.table.QuarantineSelf(now)
		c.setQuarantine(true)
	}
	c.table.Linked(peer, l, now)
	shard.Announce(proto.OpCondition, c.table.Self().Condition, l)
	shard.Announce(proto.OpClaims, c.table.AllClaims(), l)
	if p := c.table.OwnPlan(); p != nil {
		shard.Announce(proto.OpPlan, p, l)
	}
	n.Go(func() { n.Send(l) })
	n.Wake()
	return l
}

// Unlinked follows each Linked, once the connection has ended and before the
// peer's next Linked.
func (c *Controller) Unlinked(peer proto.MemberID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.table.Peer(peer); p != nil && p.Link != nil {
		p.Link.Unlinked()
	}
	now := c.node.Clock.Now()
	c.table.Unlinked(peer, now)
	c.publish(now)
	c.changed()
}

// Hear handles a peer's notice, on the link's reader.
func (c *Controller) Hear(from *shard.Link, op proto.Op, body []byte) {
	var err error
	switch op {
	case proto.OpCache:
		err = hear(from, body, func(notice proto.CacheNotice) error {
			defer func() { c.Restrain(c.node.Cache(proto.CacheIDOf(notice.Settings.Name))) }()
			return c.hearCache(from, notice)
		})
	case proto.OpCondition:
		err = hear(from, body, func(cond proto.Condition) error { return c.hearCondition(from, cond) })
	case proto.OpClaims:
		err = hear(from, body, func(u proto.ClaimUpdate) error { return c.hearClaims(from, u) })
	case proto.OpPlan:
		err = hear(from, body, func(p *proto.Plan) error { return c.hearPlan(from, p) })
	default:
		c.node.Hear(from, op, body)
	}
	if err != nil {
		c.cfg.Logger.Error("shoal: ignoring a message from a peer", "member", from.Member.Name, "error", err)
	}
}

func hear[N any](from *shard.Link, body []byte, handle func(N) error) error {
	var notice N
	if err := from.Messages.Unmarshal(body, &notice); err != nil {
		return err
	}
	return handle(notice)
}

func (c *Controller) hearClaims(from *shard.Link, u proto.ClaimUpdate) error {
	if slices.ContainsFunc(u.Claims, func(claim proto.Claim) bool { return int(claim.Range) >= c.cfg.Ranges }) {
		return proto.ErrMalformed
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.node.Clock.Now()
	if !c.table.Hear(from, u, now) {
		return nil
	}
	c.publish(now)
	for i := range u.Claims {
		if r := c.node.Range(u.Claims[i].Range); r.HearClaim(from, &u.Claims[i]) {
			c.gather(r)
		}
	}
	c.publish(now)
	c.changed()
	return nil
}

func (c *Controller) hearPlan(from *shard.Link, p *proto.Plan) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.table.HearPlan(from.Peer(), p) {
		return proto.ErrMalformed
	}
	c.node.Wake()
	return nil
}
