package shard

import (
	"cmp"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// tellOutbox passes on a record that the log has moved past.
func (r *Range) tellOutbox(rec *proto.Record, now clock.Time) {
	e := r.env
	if n := rec.Note; n != nil {
		var mode proto.Mode
		if del := n.Prefix; del != nil {
			if c := e.Cache(cmp.Or(del.Tagged, proto.CacheID(del.Prefix.Cache))); c != nil {
				mode = c.Mode
			}
		}
		e.outboxes[r.id].Noted(n, mode, rec.Offset, now)
	}
	for ch := range rec.Changes {
		if mode := e.modeOf(ch.Key.Cache); mode != 0 {
			e.outboxes[r.id].Changed(mode, ch.Key, ch.Entry, ch.Memo, rec.Kind == proto.RecordWrite, rec.Offset, now)
		}
	}
}

// modeOf is quicker than a map for the few caches that are bridged.
func (e *env) modeOf(id proto.CacheID) proto.Mode {
	for _, b := range e.bridged {
		if b.ID == id {
			return b.Mode
		}
	}
	return 0
}
