package oracle_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// heard returns the events of each key, up to the one that mark causes.
func heard(c *client, mark string) map[string][]string {
	events := map[string][]string{}
	for {
		message := c.read().elems
		key, event := strings.TrimPrefix(message[2].text, "__keyspace@0__:"), message[3].text
		if key != mark {
			events[key] = append(events[key], event)
		} else if event == "del" {
			return events
		}
	}
}

func TestCommandsCauseRedisKeyspaceEvents(t *testing.T) {
	inEachLayout(t, func(d *duel, tags []string) {
		var listeners [2]*client
		for i, c := range []*client{d.ours, d.theirs} {
			require.Equal(d.t, "OK", c.do("CONFIG", "SET", "notify-keyspace-events", "KA").text)
			listeners[i] = dial(d.t, c.conn.RemoteAddr())
			listeners[i].do("PSUBSCRIBE", "__keyspace@0__:*")
		}
		// Events come in order within a slot.
		catchUp := func() (ours, theirs map[string][]string) {
			d.both("SET", d.tag+"mark", "")
			d.both("DEL", d.tag+"mark")
			return heard(listeners[0], d.tag+"mark"), heard(listeners[1], d.tag+"mark")
		}
		d.episodes(tags, 5, func(form string) {
			args := d.write(form)
			if spec, _ := d.table.Find(args); spec == nil || !spec.Has(command.Write) {
				return
			}
			if d.flushed {
				d.flushed = false
				catchUp()
			}
			if is(args, "set") && has(args, "exat", "pxat") && args[len(args)-1] == "1" { // which Redis stores, and then expires
				return
			}
			if d.play(args...); d.flushed {
				return
			}
			ours, theirs := catchUp()
			for key := range ours {
				if !strings.HasPrefix(key, d.tag) { // a flush of the last seed's
					delete(ours, key)
				}
			}
			// Redis announces these even if they change nothing.
			if is(args, "ltrim pfmerge append setrange") && len(ours) == 0 {
				return
			}
			if fmt.Sprint(ours) != fmt.Sprint(theirs) {
				d.differ(args, ours, theirs)
			}
		})
	})
}
