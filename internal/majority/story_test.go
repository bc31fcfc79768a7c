package majority

import (
	"cmp"
	"strconv"
	"strings"
	"testing"

	"github.com/shoalcache/shoal/internal/test/golden"
	"github.com/shoalcache/shoal/internal/test/story"
)

// Nodes are numbered from 1 as they start. "settle" and "show" print who serves,
// each with the voters that it knows.
func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		w := &world{now: 1e9}
		return func(c *story.Cmd) {
			var named []*node
			for _, arg := range c.Args {
				if i, err := strconv.Atoi(arg); err == nil {
					named = append(named, w.nodes[i-1])
				}
			}
			switch c.Name {
			case "start":
				for range c.Int("count", 1) {
					n := w.start(cmp.Or(c.Text("at"), strconv.Itoa(len(w.nodes)+1)), c.Int("side", 0))
					n.mayFound, n.outsider = c.Has("seeded"), c.Has("outsider")
				}
			case "move":
				for _, n := range named {
					n.side = c.Int("side", 0)
				}
			case "crash":
				for _, n := range named {
					n.dead = true
				}
			case "leave":
				for _, n := range named {
					w.leave(n, func() bool { return true })
				}
			case "tell": // along a chain of nodes
				for i := range named[1:] {
					w.tell(named[i], named[i+1])
				}
			case "settle":
				w.settle()
				show(c, w)
			case "show":
				show(c, w)
			default:
				c.Unknown()
			}
		}
	})
}

func show(c *story.Cmd, w *world) {
	var states []string
	groups := map[string][]Voter{}
	for _, n := range w.live() {
		if n.outsider {
			continue
		}
		w.step(n)
		state := story.If(n.record.Quorate, "serve", "refuse") + " voters=" + strings.Join(ids(n.Voters()), ",")
		if n.record.Next.Version != 0 {
			state += " next=" + strings.Join(ids(n.record.Next.Voters), ",")
		}
		if groups[state] == nil {
			states = append(states, state)
		}
		groups[state] = append(groups[state], n.Voter)
	}
	for _, state := range states {
		c.Say("%s %s", strings.Join(ids(groups[state]), ","), state)
	}
}

func TestARecordHasExplicitKeys(t *testing.T) { golden.ExplicitKeys[Record](t) }
