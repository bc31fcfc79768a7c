package collection

import (
	"context"
	"sort"
	"strings"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// pager is a set or a sorted set that is read a page at a time.
type pager struct {
	fetch  func(from string) (items []Scored, next string, more bool, err error)
	items  []Scored
	next   string // no member lies between items and this
	more   bool
	failed *error // shared by the pagers of one combination
}

func (p *pager) Seek(member string, after bool) (datatype.Scored, bool) {
	for *p.failed == nil {
		p.items = p.items[sort.Search(len(p.items), func(i int) bool {
			return p.items[i].Member > member || !after && p.items[i].Member == member
		}):]
		if len(p.items) > 0 {
			return datatype.Scored(p.items[0]), true
		}
		if !p.more {
			break
		}
		p.items, p.next, p.more, *p.failed = p.fetch(max(member, p.next))
	}
	return datatype.Scored{}, false
}

// combineHere combines collections that no one request can reach. It holds a page of
// each, and a result no larger than a reply.
func combineHere(ctx context.Context, how datatype.Combination, all []handle, scan datatype.Op, width int, read func(*reply) Scored) (members []Scored, err error) {
	inputs := make([]datatype.Input, len(all))
	for i, h := range all {
		inputs[i] = &pager{more: true, failed: &err, fetch: func(from string) ([]Scored, string, bool, error) {
			return page(ctx, h, scan, from, width, read)
		}}
	}
	size := 0
	for m := range datatype.Combine(how, datatype.Sum, inputs) {
		if size += len(m.Member) + 11; size > kind.MaxReply {
			return nil, translate(datatype.ErrReplyTooLarge)
		}
		members = append(members, Scored{strings.Clone(m.Member), m.Score}) // not to keep its page alive
	}
	if err != nil {
		return nil, err
	}
	return members, nil
}
