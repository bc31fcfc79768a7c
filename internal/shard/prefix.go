package shard

import (
	"strings"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// ServeKeys answers OpKeys.
func (n *Node) ServeKeys(q proto.KeysRequest) (a proto.KeysReply) {
	// A step stops here, counting the bytes of the keys found and a little for each entry looked at.
	const maxWork = 512 << 10
	c, work := n.Cache(q.Cache), 0
	for i := 0; c != nil && i < len(q.Ranges) && work < maxWork; i++ {
		r := n.Range(q.Ranges[i])
		var keys []string
		var cursor, generation uint64
		for first := true; first || cursor != 0 && work < maxWork; first = false {
			r.mu.Lock()
			now, current := n.Clock.Now(), uint64(n.Config.Self.ID)+r.own.Generation()
			if first && i == 0 && q.Cursor != 0 {
				if a.Restarted = q.Generation != current; !a.Restarted {
					cursor = q.Cursor
				}
			}
			if !r.serves() || !n.Valid(now) || !first && generation != current {
				r.mu.Unlock()
				return a
			}
			generation = current
			cursor = c.Store.Scan(r.data(), cursor, scanStep/4, func(en *store.Entry) {
				if work += 8; en.Fresh(now) && strings.HasPrefix(en.Key(), q.Prefix) {
					keys, work = append(keys, strings.Clone(en.Key())), work+len(en.Key())+16
				}
			})
			r.mu.Unlock()
		}
		a.Keys, a.Cursor, a.Generation = append(a.Keys, keys), cursor, generation
	}
	return a
}
