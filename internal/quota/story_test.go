package quota_test

import (
	"fmt"
	"testing"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/quota"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/test/story"
)

func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) { return nodes{}.interpret })
}

type node struct {
	quota.Ledger[string]
	usage store.Usage
}

type nodes map[string]*node

// interpret runs a command on the node that its first argument names. Every write
// is one entry of so many bytes.
func (ns nodes) interpret(c *story.Cmd) {
	name, now := c.Args[0], clock.Time(c.Now)
	n, need := ns.get(name), store.Room{Bytes: int64(c.Int("bytes", 0)), Entries: 1}
	show := func(r store.Room) string {
		return fmt.Sprint(r.Bytes, "B") + story.If(n.usage.MaxEntries != 0, fmt.Sprintf(" in %d entries", r.Entries), "")
	}
	switch c.Name {
	case "budget":
		n.usage = store.Usage{MaxBytes: need.Bytes, MaxEntries: c.Int("entries", 0), PinnedBytes: int64(c.Int("used", 0))}
	case "reserve": // and give the owner its credit
		room, ok := n.Reserve(n.usage, need, c.Text("for"), now)
		if c.Say("%s", story.If(ok, "reserved "+show(room), "full")); ok {
			ns.get(c.Text("for")).Credit(name, room, now)
		}
	case "spend":
		short, ok := n.Spend(c.List("replicas"), need, now)
		c.Say("%s", story.If(ok, "spent", "too little credit with "+short))
		return
	case "take":
		c.Say("%s", story.If(n.Take(n.usage, need, c.Text("from")), "taken", "full"))
	case "store":
		n.usage.PinnedBytes += need.Bytes
		n.usage.PinnedEntries++
		n.Release(need)
	case "release":
		n.Release(need)
	case "tick":
		n.Tick(now)
	default:
		c.Unknown()
	}
	c.Say("%s has %s free", name, show(n.Free(n.usage)))
}

func (ns nodes) get(name string) *node {
	if ns[name] == nil {
		ns[name] = &node{}
	}
	return ns[name]
}
