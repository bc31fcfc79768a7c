package engine

import (
	"slices"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// maxBatchMessage is where a batch's share for one owner is cut. The rest goes
// in the next round.
const maxBatchMessage = 4 << 20

// share is the part of a batch that goes to one owner.
type share struct {
	link    *shard.Link
	indexes []int
	bytes   int
	reply   wire.Pending
}

// batch is how scatter handles the items of one kind of batch, by index.
type batch struct {
	op     proto.Op
	need   need // but for its bytes
	key    func(i int) string
	size   func(i int) int // that it carries, there or back
	header func(request []byte) []byte
	encode func(request []byte, to *shard.Link, i int) []byte
	local  func(indexes []int)
	remote func(l *shard.Link, indexes []int, in proto.Reader, err error)
	done   func(i int) bool
}

// scatter sends one message to each owner of a batch's n items, works on this
// node's share meanwhile, and repeats that for whatever is not done.
func (c *call) scatter(n int, b *batch) error {
	pending := make([]int, n)
	for i := range pending {
		pending[i] = i
	}
	if err := c.admit(); err != nil {
		return err
	}
	defer c.release()
	for pending = slices.DeleteFunc(pending, b.done); len(pending) > 0; {
		before := len(pending)
		if err := c.round(pending, b); err != nil {
			return err
		}
		if pending = slices.DeleteFunc(pending, b.done); len(pending) == 0 {
			break
		}
		if len(pending) == before {
			if err := c.pause(); err != nil {
				return err
			}
		}
		c.pass.rest()
		c.backoff = max(c.backoff, 1)
		if err := c.admit(); err != nil {
			return err
		}
	}
	return nil
}

// divide sorts items by their owners, and leaves out those that have none.
func (c *call) divide(pending []int, b *batch) (here []int, shares []share) {
	for _, i := range pending {
		id := slot.RangeOf(b.key(i))
		if c.node.Owns(id) {
			here = append(here, i)
			continue
		}
		l := c.node.Route(id)
		if l == nil {
			continue
		}
		at := 0
		for at < len(shares) && shares[at].link != l {
			at++
		}
		if at == len(shares) {
			shares = append(shares, share{link: l, indexes: make([]int, 0, min(len(pending), 1024))})
		}
		shares[at].indexes = append(shares[at].indexes, i)
	}
	return here, shares
}

// enterRound takes room for a whole round at one gate, as it could not wait at a
// second without holding up the first. That is the gate of the owner which has been
// silent longest, so an owner that has stopped fills no gate but its own.
func (c *call) enterRound(here []int, shares []share, b *batch) (bool, error) {
	if len(here)+len(shares) == 0 {
		c.pass.leave()
		return false, nil
	}
	var quietest *shard.Link
	n := b.need
	for at := range shares {
		s := &shares[at]
		if quietest == nil || s.link.Heard() < quietest.Heard() {
			quietest = s.link
		}
		s.bytes = b.weigh(s.indexes)
		n.bytes += s.bytes
	}
	if n.lane != admission.Reads {
		n.bytes += b.weigh(here)
	}
	return c.enter(quietest, n)
}

// weigh returns the size of as many of the items as one message would take.
func (b *batch) weigh(indexes []int) (bytes int) {
	for at := 0; at < len(indexes) && bytes < maxBatchMessage; at++ {
		bytes += b.size(indexes[at])
	}
	return bytes
}

func (c *call) round(pending []int, b *batch) error {
	here, shares := c.divide(pending, b)
	if entered, err := c.enterRound(here, shares, b); !entered {
		return err
	}
	started := shares[:0]
	for _, s := range shares {
		room := 32 * min(len(s.indexes)+1, 1024)
		if b.need.lane != admission.Reads {
			room += s.bytes
		}
		request, n := b.header(make([]byte, 0, room)), 0
		for ; n < len(s.indexes) && len(request) < maxBatchMessage; n++ {
			request = b.encode(request, s.link, s.indexes[n])
		}
		op, err := b.op, error(nil)
		if c.asking(s.link); op == proto.OpWrite {
			op = c.writeOp(s.link)
		}
		if s.reply, err = connOf(s.link).Start(c.ctx, c.deadline, op, nil, proto.View(request)); err == nil {
			s.indexes = s.indexes[:n]
			started = append(started, s)
		}
	}
	b.local(here)
	for _, s := range started {
		resp, err := s.reply.Wait(c.ctx)
		if b.remote(s.link, s.indexes, proto.NewReader(resp.Bytes()), err); err == nil {
			resp.Release()
		}
	}
	return nil
}
