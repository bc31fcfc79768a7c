package loading_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/story"
)

func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		w := &world{items: map[string]proto.Item{}, won: map[uint64]*loading.Flight{}}
		return w.interpret
	})
}

// world is a range's owner, and the flights of one process that calls it.
type world struct {
	table loading.Table
	items map[string]proto.Item
	won   map[uint64]*loading.Flight // by token, in any process

	flights   loading.Flights
	endings   uint64            // when the process last asked the owner
	changed   <-chan struct{}   // what its watcher sleeps on
	ownerless []*loading.Flight // numbered from 1
}

func keyOf(name string) proto.Key { return proto.Key{Cache: 1, Name: name} }

func (w *world) interpret(c *story.Cmd) {
	now, token := clock.Time(c.Now), uint64(c.Int("token", 0))
	switch c.Name {
	case "acquire":
		w.acquire(c, token)
	case "renew":
		for _, m := range w.won[token].Renew() {
			w.apply(c, m, 0)
		}
	case "land":
		w.land(c, w.won[token])
	case "write":
		w.items[c.Args[0]] = proto.Item{Version: uint64(c.Int("version", 0)), Left: c.Duration("ttl")}
		tell(c, w.table.End(keyOf(c.Args[0]), false))
	case "delete-prefix":
		tell(c, w.table.EndAll(func(k proto.Key) bool { return strings.HasPrefix(k.Name, c.Args[0]) })...)
	case "transfer":
		var next loading.Table
		next.Inherit(w.table.Leases(), now)
		tell(c, w.table.EndAll(nil)...)
		w.table = next
	case "tick":
		c.Say("%s", story.If(w.table.Tick(now), "something is left", "empty"))
	default:
		w.interpretProcess(c, token)
	}
	select {
	case <-w.changed:
		c.Say("the watcher wakes")
		w.changed = nil
	default:
	}
}

func (w *world) apply(c *story.Cmd, m proto.Mutation, from lease.Mask) proto.Result {
	item := w.items[m.Key]
	res, ending := w.table.Apply(keyOf(m.Key), &m, &item, from, clock.Time(c.Now))
	tell(c, ending)
	return res
}

func tell(c *story.Cmd, endings ...loading.Ending) {
	for _, e := range endings {
		links := ""
		for i := range lease.MaskBits {
			links += story.If(e.Watchers>>i&1 != 0, " "+string(rune('a'+i)), "")
		}
		if e.Token != 0 {
			c.Say("%s: lease %d ends%s%s", e.Key.Name, e.Token, story.If(e.Absent, ", absent", ""), story.If(links != "", "; tell"+links, ""))
		}
	}
}

func (w *world) acquire(c *story.Cmd, token uint64) {
	var from lease.Mask
	if link := c.Text("from"); link != "" {
		from = 1 << (link[0] - 'a')
	}
	wanted, g := loading.Wanted{}, loading.Grant{}
	for _, key := range c.Args {
		wanted[key] = uint64(c.Int("unusable", 0))
	}
	for _, m := range wanted.Acquire(token) {
		res := w.apply(c, m, from)
		if m.Resent = c.Text("request") == "resent"; c.Text("reply") == "lost" {
			res = proto.Result{}
		}
		g.Add(&m, res)
	}
	if w.won[token] = loading.NewFlight(token, g.Won); len(g.Won) > 0 {
		c.Say("won %v %s", g.Won, story.If(g.Delay > 0, "after "+g.Delay.String(), ""))
	}
	for _, o := range g.Others {
		c.Say("%s: %s", o.Key, story.If(o.Holder != 0, fmt.Sprint("wait for lease ", o.Holder), "present"))
	}
	for _, key := range g.Unreached {
		c.Say("%s: owner out of reach", key)
	}
	for _, m := range g.Abandon {
		c.Say("%s: abandon", m.Key)
		w.apply(c, m, from)
	}
}

// land stores a flight's result as an owner does: only while its lease holds.
func (w *world) land(c *story.Cmd, f *loading.Flight) {
	if f.Results = map[string]loading.Result{}; c.Has("failed") {
		f.Err = errors.New("the source is down")
	}
	for _, key := range c.List("found") {
		f.Results[key] = loading.Result{Found: true, Write: proto.Mutation{Value: "value", TTL: time.Minute}}
	}
	for _, m := range f.Land(c.Duration("negative-ttl"), false) {
		st := proto.OK
		switch {
		case m.Kind != proto.Fill:
			st = w.apply(c, m, 0).Status
		case !w.table.Holds(keyOf(m.Key), m.Expect):
			st = proto.Refused
		case c.Has("full"):
			st = proto.Full
		default:
			c.Say("%s: store %s ttl=%v", m.Key, story.If(m.Absent, "absence", m.Value), m.TTL)
			w.items[m.Key] = proto.Item{Version: 1, Left: m.TTL}
			tell(c, w.table.End(keyOf(m.Key), m.Absent))
		}
		if st == proto.Refused {
			c.Say("%s: refused", m.Key)
		}
		if abandon, ok := loading.Unstored(&m, st); ok {
			c.Say("%s: abandon", m.Key)
			w.apply(c, abandon, 0)
		}
	}
}

func (w *world) interpretProcess(c *story.Cmd, token uint64) {
	wanted := loading.Wanted{}
	for _, key := range c.Args {
		wanted[key] = 0
	}
	switch c.Name {
	case "enter":
		w.flights.Enter(c.Args)
	case "leave":
		w.flights.Leave(c.Args)
	case "ask-owner":
		w.endings = w.flights.Endings()
	case "launch":
		w.flights.Add(loading.NewFlight(token, c.Args))
	case "hear-ended":
		w.flights.Ended(proto.LoadEnded{Key: keyOf(c.Args[0]), Token: token, Absent: c.Has("absent")})
	case "watch":
		switch o := w.flights.Watch(loading.Other{Key: c.Args[0], Holder: token}, w.endings); {
		case o.Local != nil:
			c.Say("share the local flight with lease %d", o.Local.Token)
		case o.Changed != nil:
			c.Say("sleep")
			w.changed = o.Changed
		default:
			c.Say("%s", story.If(o.Absent, "no such record", "ask again"))
		}
	case "without-owner":
		own, shares := w.flights.WithoutOwner(c.Args)
		if len(own.Keys) > 0 {
			w.ownerless = append(w.ownerless, own)
		}
		for i, f := range w.ownerless {
			if keys, ok := shares[f]; ok {
				c.Say("%s flight %d for %v", story.If(f == own, "launch", "share"), i+1, keys)
			}
		}
	case "loaded":
		close(w.ownerless[c.Int("flight", 0)-1].Loaded)
	case "begin-refresh":
		w.flights.BeginRefresh(wanted)
		c.Say("reload %v", slices.Sorted(maps.Keys(wanted)))
	case "end-refresh":
		w.flights.EndRefresh(wanted)
	case "refreshing":
		c.Say("%v", w.flights.Refreshing(c.Args[0]))
	default:
		c.Unknown()
	}
}
