package engine

import (
	"slices"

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
	request []byte
	reply   wire.Pending
}

// batch is how scatter handles the items of one kind of batch, by index.
type batch struct {
	op     proto.Op
	key    func(i int) string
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
	for pending = slices.DeleteFunc(pending, b.done); len(pending) > 0; {
		before := len(pending)
		c.round(pending, b)
		if pending = slices.DeleteFunc(pending, b.done); len(pending) == 0 {
			break
		}
		if len(pending) == before {
			if err := c.pause(); err != nil {
				return err
			}
		}
		c.backoff = max(c.backoff, 1)
		if err := c.admit(); err != nil {
			return err
		}
	}
	return nil
}

func (c *call) round(pending []int, b *batch) {
	var here []int
	var shares []share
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
			guess := min(len(pending), 1024)
			shares = append(shares, share{link: l, indexes: make([]int, 0, guess), request: b.header(make([]byte, 0, 16*guess))})
		}
		if s := &shares[at]; len(s.request) < maxBatchMessage {
			s.indexes, s.request = append(s.indexes, i), b.encode(s.request, l, i)
		}
	}
	started := shares[:0]
	for _, s := range shares {
		var err error
		if s.reply, err = connOf(s.link).Start(c.ctx, c.deadline, b.op, nil, proto.View(s.request)); err == nil {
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
}
