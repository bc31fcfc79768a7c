package shard

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

const maxCaches = 1024

// Declare makes a cache usable on this node. The node may hold entries of it
// already, for members that declared it earlier.
func (n *Node) Declare(s proto.Settings, r Reading) (*Cache, error) {
	c, err := n.declare(s, r)
	if err == nil {
		c.Store.Shrink()
	}
	return c, err
}

func (n *Node) declare(s proto.Settings, r Reading) (*Cache, error) {
	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	if err := checkBridged(n.bridged, s.Name); err != nil {
		return nil, err
	}
	if c := n.Cache(proto.CacheIDOf(s.Name)); c != nil && c.Name == s.Name && c.reading.Load() != nil {
		if c.reserved() || r.Yields {
			return c, nil
		} else if !c.reading.Load().Yields {
			return nil, fmt.Errorf("shoal: cache %q is already declared on this node; share that Cache, or choose another name", s.Name)
		}
	}
	c, err := n.configure(proto.CacheNotice{Settings: s, Declared: true, Lifetimes: &r.Lifetimes})
	if err == nil {
		c.reading.Store(&r)
	}
	return c, err
}

// Adopt takes up a cache that a peer or the disk has told of.
func (n *Node) Adopt(notice proto.CacheNotice) error {
	s := notice.Settings
	if s.MaxBytes <= 0 || s.MaxEntries < 0 || len(s.Name) > proto.MaxName {
		return proto.ErrMalformed
	}
	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	next := proto.CacheNotice{Settings: s}
	if c := n.Cache(proto.CacheIDOf(s.Name)); c != nil && c.Name == s.Name {
		if c.reading.Load() != nil || !notice.Declared {
			next = c.Notice()
		}
		if next.Settings.Form = cmp.Or(next.Settings.Form, s.Form, c.Form()); next.Settings == *c.settings.Load() {
			return nil
		}
	}
	_, err := n.configure(next)
	return err
}

// configure creates or changes a cache. Peers and the disk hear of it before
// anything can be written to it. The caller holds catalogMu.
func (n *Node) configure(notice proto.CacheNotice) (*Cache, error) {
	s, old := notice.Settings, n.caches.Load()
	id := proto.CacheIDOf(s.Name)
	c := old.byID[id]
	fresh := c == nil
	switch {
	case fresh && len(old.list) >= maxCaches:
		return nil, fmt.Errorf("shoal: cache %q would be one more than the %d that a cluster may have; put several kinds of key in one cache", s.Name, maxCaches)
	case fresh:
		c = &Cache{ID: id, Name: s.Name, Meter: meter.NewCache(), Mode: n.modeOf(id)}
		c.Store = store.New(limitsOf(s), n.Clock, evictor{n, c})
	case c.Name != s.Name:
		return nil, fmt.Errorf("shoal: the names %q and %q have the same hash; rename one of the caches", s.Name, c.Name)
	default:
		s.Form = cmp.Or(s.Form, c.Form())
		notice.Settings = s
		c.Store.Configure(limitsOf(s))
	}
	c.settings.Store(&s)
	Announce(proto.OpCache, notice, *n.links.Load()...)
	n.save(c.settingsRecord())
	if fresh {
		next := &catalog{list: append(slices.Clone(old.list), c), byID: map[proto.CacheID]*Cache{id: c}}
		maps.Copy(next.byID, old.byID)
		n.caches.Store(next)
		// The cache is published, so it hears of any change of role that this walk misses.
		for r := range n.Ranges {
			r.mu.Lock()
			c.Store.SetReplica(r.id, r.own.Role() == ownership.Replica || r.own.Role() == ownership.Copying)
			r.mu.Unlock()
		}
	}
	backlog := min(max(n.budget(), minBacklog), maxBacklog)
	n.Totals.backlogLimit.Store(backlog)
	n.Totals.stageLimit.Store(2*n.budget() + backlog) // a small entry's record is twice its size
	return c, nil
}
