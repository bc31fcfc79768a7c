package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// This file makes an Engine an [archive.Cluster].

var _ archive.Cluster = (*Engine)(nil)

// beginStep starts one of a long job's many calls, which outlasts a failover whatever Timeout is.
func (c *client) beginStep(ctx context.Context) call {
	call := c.begin(ctx)
	limit := call.start.Add(max(c.node.Config.Timeout, 5*c.node.Config.FailAfter, 30*time.Second))
	if _, ok := ctx.Deadline(); !ok || limit < call.deadline {
		call.deadline = limit
	}
	return call
}

func (c *call) admitArchive() error {
	if err := c.admit(); err != nil {
		return err
	}
	return c.node.Require(proto.Wire2, "backups and restores; finish the deploy first")
}

func (c *client) portable(name string) (*shard.Cache, error) {
	if !archive.Portable(name) {
		return nil, fmt.Errorf("shoal: cache %q is reserved, and is neither backed up nor restored", name)
	}
	if cache := c.node.Cache(proto.CacheIDOf(name)); cache != nil && cache.Name == name {
		return cache, nil
	}
	return nil, fmt.Errorf("shoal: the cluster has no cache %.255q; declare it on some node first", name)
}

// Wall returns the time by the node's wall clock.
func (e *Engine) Wall() time.Time { return e.wall() }

// Caches implements [archive.Cluster].
func (e *Engine) Caches(ctx context.Context) ([]archive.Cache, error) {
	call := e.beginStep(ctx)
	if err := call.admitArchive(); err != nil {
		return nil, err
	}
	var caches []archive.Cache
	members, index := e.ClusterStats(ctx), map[string]int{}
	for _, c := range e.node.Caches() {
		if archive.Portable(c.Name) {
			index[c.Name], caches = len(caches), append(caches, archive.Cache{Settings: c.Notice().Settings, Evictions: map[string]uint64{}})
		}
	}
	for _, m := range members {
		for i := 0; m.Stats != nil && i < len(m.Stats.Caches); i++ {
			s := &m.Stats.Caches[i]
			if at, ok := index[s.Name]; ok {
				caches[at].Keys += int64(max(s.Entries-s.NearEntries-s.ReplicaEntries, 0))
				caches[at].Evictions[m.Name] += s.Evictions
			}
		}
	}
	slices.SortFunc(caches, func(a, b archive.Cache) int { return cmp.Compare(a.Settings.Name, b.Settings.Name) })
	return caches, nil
}

// DumpCursor returns the cursor from which Dump gives one key, and no other.
func DumpCursor(cache, key string) (string, error) {
	q := proto.DumpRequest{Cache: proto.CacheIDOf(cache), Ranges: []slot.Range{slot.RangeOf(key)}, Place: proto.Place{From: key}, Only: true}
	return proto.View(q.Append(nil)), proto.CheckKey(key)
}

// Dump implements [archive.Cluster]. A cursor is the request for all that is left.
func (e *Engine) Dump(ctx context.Context, cache, cursor string) (block []byte, next string, _ error) {
	c, err := e.portable(cache)
	if err != nil {
		return nil, "", err
	}
	todo := proto.DumpRequest{Cache: c.ID, Ranges: AllRanges()}
	if in := proto.NewReader([]byte(cursor)); cursor != "" {
		if todo = in.DumpRequest(); in.Bad() || todo.Cache != c.ID {
			return nil, "", errors.New("shoal: that is not a cursor of this cache; start with an empty one")
		}
	}
	for call := e.beginStep(ctx); ; {
		l, err := call.locate(todo.Ranges[0])
		if err = cmp.Or(err, call.admitArchive()); err != nil {
			return nil, "", err
		}
		q := todo
		q.Ranges = slices.DeleteFunc(slices.Clone(todo.Ranges), func(id slot.Range) bool {
			return id != todo.Ranges[0] && (e.node.Route(id) != l || l == nil && !e.node.Owns(id))
		})
		if a, ok := call.dump(l, q); ok && (a.Done > 0 || a.From != q.From || len(a.Block) > 0) {
			var done [slot.Ranges]bool
			for _, id := range q.Ranges[:min(a.Done+1, len(q.Ranges))] {
				done[id] = true
			}
			begun := q.Ranges[a.Done:min(a.Done+1, len(q.Ranges))]
			todo.Ranges, todo.Place = slices.Concat(begun, slices.DeleteFunc(todo.Ranges, func(id slot.Range) bool { return done[id] })), a.Place
			if len(todo.Ranges) > 0 {
				next = proto.View(todo.Append(nil))
			}
			return a.Block, next, nil
		}
		if err := call.pause(); err != nil {
			return nil, "", err
		}
	}
}

func (c *call) dump(l *shard.Link, q proto.DumpRequest) (_ proto.DumpReply, ok bool) {
	if l == nil {
		return c.node.ServeDump(q), true
	}
	reply, err := l.Conn.Ask(c.ctx, c.deadline, proto.OpDump, q.Append(nil))
	in := proto.NewReader(reply)
	a := in.DumpReply()
	return a, err == nil && !in.Bad() && a.Done <= len(q.Ranges)
}

// portion is the records of a block that go to one owner.
type portion struct {
	link     *shard.Link
	block    archive.Block
	indexes  []int
	statuses []byte
}

// Load implements [archive.Cluster].
func (e *Engine) Load(ctx context.Context, id uint64, block []byte) (loaded archive.Loaded, _ error) {
	call := e.beginStep(ctx)
	if err := call.admitArchive(); err != nil {
		return loaded, err
	}
	statuses, err := e.checkBlock(block)
	for unfinished := func(st proto.Status) bool { return st == proto.Retry }; err == nil && slices.ContainsFunc(statuses, unfinished); {
		var progress bool
		var obstacle proto.Status
		for _, p := range call.loadRound(id, block, statuses) {
			for i := 0; i < len(p.indexes) && len(p.statuses) == len(p.indexes); i++ {
				if st := proto.Status(p.statuses[i]); st == proto.Unconfirmed || st == proto.NoReplicas {
					obstacle = st
				} else if st != proto.Retry {
					statuses[p.indexes[i]], progress = st, true
				}
			}
		}
		if progress {
			call = e.beginStep(ctx)
		} else if err = call.pause(); err != nil && obstacle != proto.Retry && ctx.Err() == nil {
			err = fmt.Errorf("%w (the replicas are missing or behind: %w)", proto.ErrNoReplicas, err)
		}
		if err == nil && slices.ContainsFunc(statuses, unfinished) {
			err = call.admitArchive()
		}
	}
	loaded, failed := tally(block, statuses)
	return loaded, cmp.Or(err, failed)
}

// checkBlock creates the caches that a block describes, and returns a status for each
// record, which is Retry for those that are to be sent.
func (e *Engine) checkBlock(block []byte) (statuses []proto.Status, _ error) {
	var rec archive.Record
	var known string
	for in := archive.Decode(block); in.Left() > 0; {
		if err := in.Next(&rec); err != nil {
			return nil, fmt.Errorf("shoal: %w", err)
		}
		st := proto.Retry
		if rec.Settings != nil && archive.Portable(rec.Cache) {
			rec.Settings.Name = strings.Clone(rec.Cache)
			if err := e.node.Adopt(proto.CacheNotice{Settings: *rec.Settings}); err != nil {
				return nil, err
			}
			if e.checkBudgets(); differ(e.node.Cache(proto.CacheIDOf(rec.Cache)).Form(), rec.Settings.Form) {
				e.cfg.Logger.Warn("shoal: a cache is being loaded with values of another type than it is declared with, so reading them may fail", "cache", rec.Settings.Name)
			}
			st = proto.OK
		}
		if rec.Cache != known {
			if _, err := e.portable(rec.Cache); err != nil {
				return nil, err
			}
			known = rec.Cache
		}
		statuses = append(statuses, st)
	}
	return statuses, nil
}

func differ(a, b codec.Form) bool { return a != b && a != codec.Unknown && b != codec.Unknown }

// loadRound sends the records whose status is Retry to their owners, all at once.
func (c *call) loadRound(id uint64, block []byte, statuses []proto.Status) []*portion {
	var portions []*portion
	var rec archive.Record
	// A range's owner is looked up once, so that its records stay in order.
	var of [slot.Ranges]*portion
	ownerless := new(portion)
	header := proto.LoadHeader{Stream: id, Allowed: min(c.allowance(), c.node.Config.Timeout)}
	for i, in := 0, archive.Decode(block); in.Left() > 0 && in.Next(&rec) == nil; i++ {
		if statuses[i] != proto.Retry {
			continue
		}
		r := slot.RangeOf(rec.Key)
		if of[r] == nil {
			l := c.node.Route(r)
			switch at := slices.IndexFunc(portions, func(p *portion) bool { return p.link == l }); {
			case l == nil && !c.node.Owns(r):
				of[r] = ownerless
			case at >= 0:
				of[r] = portions[at]
			default:
				of[r] = &portion{link: l, block: archive.Block{Bytes: header.Append(make([]byte, 0, 32+len(block)/len(c.node.View())))}}
				portions = append(portions, of[r])
			}
		}
		if p := of[r]; p != ownerless {
			p.block.Append(&rec)
			p.indexes = append(p.indexes, i)
		}
	}
	c.run.Each(len(portions), len(portions), func(i int) {
		if p := portions[i]; p.link == nil {
			p.statuses = c.node.ServeLoad(c.ctx, nil, p.block.Bytes)
		} else {
			p.statuses, _ = p.link.Conn.Ask(c.ctx, c.deadline, proto.OpLoad, p.block.Bytes) // with none, all are sent again
		}
	})
	return portions
}

// tally counts a block's keys, and returns the error of a record after which a load cannot go on.
func tally(block []byte, statuses []proto.Status) (loaded archive.Loaded, err error) {
	var rec archive.Record
	for i, in := 0, archive.Decode(block); i < len(statuses) && in.Next(&rec) == nil; i++ {
		var reason string
		switch st := statuses[i]; {
		case st == proto.TooLarge:
			loaded.Oversized, reason = true, "is over the cache's whole budget"
		case st == proto.TooManyMembers:
			loaded.Oversized, reason = true, "is a set of more than a mirrored cache takes at once, which is about 8 MiB"
		case st == proto.NotMirrored:
			reason = "is of a kind that region.Mirror cannot merge"
		case st == proto.Refused:
			reason = "outgrew the cache's budget, or was evicted or written to, while it was being loaded"
		case st != proto.OK && st != proto.Miss && st != proto.Retry && err == nil:
			err = fmt.Errorf("storing key %.100q in cache %q: %w", rec.Key, rec.Cache, st.Err())
		case st == proto.OK && rec.EndsKey():
			loaded.Stored++
		case st == proto.Miss && rec.EndsKey():
			loaded.Expired++
		}
		if reason != "" && rec.EndsKey() {
			loaded.Add(archive.Loaded{Dropped: 1, Reasons: []string{fmt.Sprintf("key %.100q of cache %q %s", rec.Key, rec.Cache, reason)}})
		}
	}
	return loaded, err
}
