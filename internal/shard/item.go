package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// Item is what a read found.
type Item struct {
	proto.Item
	Entry     *store.Entry // set if the value is in this node's memory
	Unreached bool         // a batch could not read it
	source    meter.Event
}

func fresh(en *store.Entry, now clock.Time) *store.Entry {
	if en == nil || !en.Fresh(now) {
		return nil
	}
	return en
}

func itemOf(en *store.Entry, now clock.Time, source meter.Event) Item {
	if en == nil || en.Gone(now) {
		return Item{}
	}
	a := en.Attrs()
	it := Item{Item: proto.Item{Value: en.Value(), Version: en.Version(), LoadTime: a.LoadTime, Absent: a.Absent}, Entry: en, source: source}
	if en.IsTree() {
		it.Value, it.Tree = "", true
	}
	if a.Deadline != 0 {
		if it.Left = a.Deadline.Sub(now); it.Left == 0 {
			it.Left = -1
		}
	}
	return it
}
