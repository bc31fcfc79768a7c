package endpoint

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/slot"
)

// Every endpoint is shown as a master with no replicas, as each member owns some slots
// and holds copies of others', which Redis has no way to say.

func (s *Server) defineCluster() {
	def := s.definer("cluster")
	def("cluster|keyslot", 3, 0, func(c *conn, args []string) { c.Int(slot.Of(args[2])) })
	def("cluster|myid", 2, 0, func(c *conn, _ []string) { c.Bulk(s.directory.self(c).id()) })
	def("cluster|info", 2, 0, (*conn).clusterInfo)
	def("cluster|nodes", 2, 0, (*conn).clusterNodes)
	def("cluster|slots", 2, 0, (*conn).clusterSlots)
	def("cluster|shards", 2, 0, (*conn).clusterShards)
	def("cluster|countkeysinslot", 3, 0, func(c *conn, args []string) {
		id, count := command.Int64(args[2]), 0
		command.Require(id >= 0 && id < slot.Count, "ERR Invalid slot")
		for range c.keysIn(int(id)) {
			count++
		}
		c.Int(count)
	})
	def("cluster|getkeysinslot", 4, 0, func(c *conn, args []string) {
		id, most := command.Int64(args[2]), command.Int64(args[3])
		command.Require(id >= 0 && id < slot.Count && most >= 0, "ERR Invalid slot or number of keys")
		var keys []string
		bytes := 0
		for key := range c.keysIn(int(id)) {
			if int64(len(keys)) == most {
				break
			}
			keys, bytes = append(keys, key), bytes+len(key)+16
			command.Require(bytes <= kind.MaxReply, command.ErrReplyTooLarge)
		}
		c.Bulks(keys...)
	})
	for _, name := range []string{"cluster|replicas", "cluster|slaves"} {
		def(name, 3, command.Admin, func(c *conn, args []string) {
			known := slices.ContainsFunc(s.directory.layout(c).peers, func(p *peer) bool { return p.id() == args[2] })
			command.Require(known, command.Errorf("ERR Unknown node %.128s", args[2]))
			c.Array(0)
		})
	}
	def("asking", 1, command.Fast, func(c *conn, _ []string) { c.OK() }) // no slot is ever half moved
	for _, name := range []string{"readonly", "readwrite"} {
		def(name, 1, command.Fast, func(c *conn, _ []string) {
			c.edit(func() { c.readsReplicas = name == "readonly" })
			c.OK()
		})
	}
	s.definer("server")("role", 1, command.Admin|command.NoScript|command.Fast, func(c *conn, _ []string) { c.values(list{"master", 0, list{}}) })
}

// keysIn yields a slot's keys, as SCAN would.
func (c *conn) keysIn(id int) iter.Seq[string] {
	command.Require(c.data.DB != nil, errOnlyBus)
	within := slot.Range(id / slot.PerRange)
	return func(yield func(string) bool) {
		for at, more := engine.CursorOf(within), true; more; more = at != 0 && at < engine.CursorOf(within+1) {
			keys, next, err := c.data.DB.Page(c.ctx, at, proto.KeysRequest{Limit: 1024}, c.s.cfg.Redirect)
			command.Must(err)
			for _, key := range keys {
				if slot.Of(key) == id && !yield(key) {
					return
				}
			}
			at = next
		}
	}
}

// redirection returns the error by which a strict cluster refuses these keys here, if any.
func (s *Server) redirection(keys []string) command.Error {
	if len(keys) == 0 {
		return ""
	}
	first := slot.Of(keys[0])
	if slices.ContainsFunc(keys[1:], func(key string) bool { return slot.Of(key) != first }) {
		return command.ErrCrossSlot
	}
	if p := s.directory.elsewhere(slot.Range(first / slot.PerRange)); p != nil {
		return command.Errorf("MOVED %d %s", first, p.at)
	}
	return ""
}

func (c *conn) clusterInfo([]string) {
	l, stats := c.s.directory.layout(c), c.s.engine.Stats()
	state, served, size := "fail", 0, 0
	for _, run := range stats.Slots.Map {
		if run.Owner != "" {
			served += run.Last - run.First + 1
		}
	}
	if served == slot.Count && stats.HasQuorum {
		state = "ok"
	}
	for _, p := range l.peers {
		size += min(1, len(l.runsOf(p)))
	}
	var r report
	r.add("cluster_state", state, "cluster_slots_assigned", slot.Count, "cluster_slots_ok", served, "cluster_slots_pfail", 0,
		"cluster_slots_fail", slot.Count-served, "cluster_known_nodes", len(l.peers), "cluster_size", size)
	c.Verbatim(r.String())
}

func (c *conn) clusterNodes([]string) {
	l := c.s.directory.layout(c)
	var text strings.Builder
	for _, p := range l.peers {
		flags := "master"
		if p == l.self {
			flags = "myself,master"
		}
		bus, _ := parseAddress(p.Addr)
		fmt.Fprintf(&text, "%s %s@%d %s - 0 0 0 connected", p.id(), p.at, bus.port, flags)
		for _, r := range l.runsOf(p) {
			fmt.Fprintf(&text, " %d-%d", r.first, r.last)
		}
		text.WriteByte('\n')
	}
	c.Verbatim(text.String())
}

func (c *conn) clusterSlots([]string) {
	runs := c.s.directory.layout(c).runs
	c.Array(len(runs))
	for _, r := range runs {
		c.values(list{r.first, r.last, list{r.at.host, r.at.port, r.id(), fields{}}})
	}
}

func (c *conn) clusterShards([]string) {
	l, port := c.s.directory.layout(c), "port"
	if c.s.cfg.TLS != nil {
		port = "tls-port"
	}
	c.Array(len(l.peers))
	for _, p := range l.peers {
		var slots list
		for _, r := range l.runsOf(p) {
			slots = append(slots, r.first, r.last)
		}
		node := fields{"id", p.id(), port, p.at.port, "ip", p.at.host, "endpoint", p.at.host, "role", "master", "replication-offset", 0, "health", "online"}
		c.values(fields{"slots", slots, "nodes", list{node}})
	}
}
