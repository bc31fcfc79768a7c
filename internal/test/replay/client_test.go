package replay_test

import (
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// The calls here run on a process's task, and retry as the engine's client does.

// retry calls attempt, with the link to key's owner or nil, until it reports true.
func (p *process) retry(key string, attempt func(id slot.Range, l *shard.Link, deadline clock.Time) bool) bool {
	n, id := p.node, slot.RangeOf(key)
	deadline := n.Within(timeout)
	for backoff := time.Millisecond; p.time() < deadline && !n.Stopped(); backoff = min(2*backoff, tick) {
		if l := n.Route(id); n.Valid(p.time()) && (l != nil || n.Owns(id)) {
			if n.Owns(id) {
				l = nil
			}
			if attempt(id, l, deadline) {
				return true
			}
		}
		p.Await(p.ctx, min(n.Within(backoff), deadline), n.Rerouted.Next())
	}
	return false
}

// get returns key's value, or "" for a miss.
func (p *process) get(c *shard.Cache, key string) (value string, ok bool) {
	n := p.node
	if en, _ := n.Hit(c, key); en != nil {
		if !n.Owns(slot.RangeOf(key)) {
			p.w.seen.nearHits++
		}
		return en.Value(), true
	}
	var it shard.Item
	ok = p.retry(key, func(id slot.Range, l *shard.Link, deadline clock.Time) (ok bool) {
		if l == nil {
			it, ok = n.Read(c, id, key, proto.ReadOwner)
			return ok
		}
		asked, a := p.time(), n.Ask(c, id, key, 0)
		reply, _ := l.Conn.Ask(p.ctx, deadline, proto.OpRead, a.Append(c.ID.Append(nil)))
		in := proto.NewReader(reply)
		it, ok = n.Receive(c, l, &a, asked, &in)
		return ok
	})
	return it.Value, ok
}

// write returns proto.Retry if nothing was applied, and proto.Unconfirmed if there is no telling.
func (p *process) write(c *shard.Cache, m *proto.Mutation) (res proto.Result) {
	n := p.node
	defer n.Delivered(slot.RangeOf(m.Key), &m.Delivery)
	p.retry(m.Key, func(id slot.Range, l *shard.Link, deadline clock.Time) bool {
		if m.Kind.NeedsID() {
			n.Stamp(id, &m.Delivery, l, p.time())
		}
		if l == nil {
			w := shard.Write{Mutation: *m, Cache: c}
			n.Apply(p.ctx, deadline, id, &w)
			res = w.Result
			return res.Status != proto.Retry
		}
		asked, a := p.time(), n.BeginWrite(c, id, m)
		header := proto.WriteHeader{Cache: c.ID, Allowed: deadline.Sub(asked) * 9 / 10}
		reply, err := l.Conn.Ask(p.ctx, deadline, proto.OpWrite, append(m.AppendHead(header.Append(nil)), m.Value...))
		in := proto.NewReader(reply)
		if res, m.Resent = in.Result(), m.Resent || errors.Is(err, proto.ErrLost); m.Released {
			n.EndWrite(c, l, &a, asked, m, res)
		}
		return res.Status != proto.Retry
	})
	if m.Resent && (res.Status == proto.Retry || res.Status == proto.Forgotten) {
		res.Status = proto.Unconfirmed
	}
	return res
}

// deleteByPrefix deletes a key that is no other's prefix, the long way.
func (p *process) deleteByPrefix(key string) proto.Status {
	st := proto.Retry
	p.retry(key, func(id slot.Range, l *shard.Link, deadline clock.Time) bool {
		q := proto.DeletePrefixRequest{Cache: p.values.ID, Prefix: key, Ranges: []slot.Range{id}, Allowed: deadline.Sub(p.time()) * 9 / 10}
		a, err := shard.Ask(p.ctx, deadline, l, proto.OpDeletePrefix, q, p.deletePrefix)
		lost := errors.Is(err, proto.ErrLost)
		if len(a.Done) > 0 {
			st = proto.OK
		} else if a.Touched || lost {
			st = proto.Unconfirmed
		}
		return st == proto.OK || lost // a request that was lost may still be at work
	})
	return st
}

// call runs a function on this process, which owns the keys, as the engine's job does.
func (p *process) call(keys []string, fn func(tx *shard.Tx)) proto.Status {
	var tx shard.Tx
	tx.Init(p.node, keys, proto.Options{})
	deadline := p.node.Within(timeout)
	start := tx.Begin(deadline)
	if start == shard.MustQueue && tx.Queue(p.ctx, deadline) {
		start = tx.Begin(deadline)
	}
	if start != shard.Running {
		tx.Withdraw()
		return proto.Retry
	}
	fn(&tx)
	p.sleep(p.upTo(2 * time.Millisecond)) // the range may move meanwhile
	if tx.End(); !tx.Commit(proto.OK, "", p.time()) {
		tx.Finish(p.ctx, deadline)
	}
	st, _ := tx.Outcome()
	return st
}
