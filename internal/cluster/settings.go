package cluster

import (
	"fmt"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// Difference is a setting of a cache that a member has declared otherwise than this node.
type Difference struct {
	Member, Setting string
	Here, There     string
}

type setting struct {
	name  string
	value any
}

// settingsOf lists what members should agree on. One of version 1 tells less.
func settingsOf(n proto.CacheNotice) []setting {
	list := []setting{{"MaxBytes", n.Settings.MaxBytes}, {"MaxEntries", n.Settings.MaxEntries}, {"Policy", n.Settings.Policy}}
	if l := n.Lifetimes; l != nil {
		list = append(list, setting{"TTL", l.TTL}, setting{"StaleFor", l.StaleFor}, setting{"NegativeTTL", l.NegativeTTL})
	}
	return list
}

// HearCache notes how a member, which may be this node, holds a cache. It returns
// a difference for each setting that had not differed before.
func (t *Table[L]) HearCache(from proto.MemberID, id proto.CacheID, n proto.CacheNotice) (news []Difference) {
	p := t.byID[from]
	if p == nil || p.caches[id] == n {
		return nil
	}
	if p.caches == nil {
		p.caches = map[proto.CacheID]proto.CacheNotice{}
	}
	p.caches[id] = n
	for _, d := range t.Differences(id) {
		if !slices.Contains(t.differed[id], d.Setting) {
			t.differed[id], news = append(t.differed[id], d.Setting), append(news, d)
		}
	}
	return news
}

// Strictest returns the policy that evicts least, of those with which members have
// declared a cache.
func (t *Table[L]) Strictest(id proto.CacheID) (policy evict.Policy) {
	for _, p := range t.peers {
		if n := p.caches[id]; n.Declared {
			policy = store.Stricter(policy, n.Settings.Policy)
		}
	}
	return policy
}

// Differences compares a cache with each member's, where both have declared it.
// They come in order of the members' names.
func (t *Table[L]) Differences(id proto.CacheID) (all []Difference) {
	own := t.self.caches[id]
	if !own.Declared || strings.HasPrefix(own.Settings.Name, proto.Reserved) {
		return nil
	}
	here := settingsOf(own)
	for _, p := range t.peers {
		if n := p.caches[id]; n.Declared {
			there := settingsOf(n)
			for i, s := range here[:min(len(here), len(there))] {
				if s != there[i] {
					all = append(all, Difference{Member: p.Name, Setting: s.name, Here: fmt.Sprint(s.value), There: fmt.Sprint(there[i].value)})
				}
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Difference) int { return strings.Compare(a.Member, b.Member) })
	return all
}
