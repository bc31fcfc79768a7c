package shard

import (
	"math"
	"strings"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// ServeKeys answers OpKeys.
func (n *Node) ServeKeys(q proto.KeysRequest) (a proto.KeysReply) {
	// A step stops here, counting the bytes of the keys found and a little for each entry looked at.
	const maxWork = 512 << 10
	c, work, left, significant := n.Cache(q.Cache), 0, math.MaxInt, uint64(math.MaxUint64)
	if q.Limit > 0 {
		left, significant = q.Limit, 1<<proto.GenerationBits-1
	}
	for i := 0; c != nil && i < len(q.Ranges) && work < maxWork && left > 0; i++ {
		r := n.Range(q.Ranges[i])
		var keys []string
		var cursor, generation uint64
		for first := true; first || cursor != 0 && work < maxWork && left > 0; first = false {
			r.mu.Lock()
			now, current := n.Clock.Now(), uint64(n.Config.Self.ID)+r.own.Generation()
			if first && i == 0 && q.Cursor != 0 {
				if a.Restarted = (q.Generation^current)&significant != 0; !a.Restarted {
					cursor = q.Cursor
				}
			}
			if !r.serves() || !n.Valid(now) || !first && generation != current {
				r.mu.Unlock()
				return a
			}
			if generation = current; q.Count {
				a.Count, cursor = a.Count+c.Store.Len(r.data()), 0
			} else {
				cursor = c.Store.Scan(r.data(), cursor, min(scanStep/4, left), func(en *store.Entry) {
					work, left = work+8, left-1
					if en.Fresh(now) && strings.HasPrefix(en.Key(), q.Prefix) && (q.Kinds == 0 || q.Kinds>>keyOf("", en).Kind&1 != 0) {
						keys, work = append(keys, strings.Clone(en.Key())), work+len(en.Key())+16
					}
				})
			}
			r.mu.Unlock()
		}
		a.Keys, a.Cursor, a.Generation = append(a.Keys, keys), cursor, generation
	}
	return a
}
