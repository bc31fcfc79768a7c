package endpoint

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// slowlog holds the latest slow commands, oldest first.
type slowlog struct {
	mu      sync.Mutex
	entries []slowCommand
	nextID  int64
}

type slowCommand struct {
	id, at, micros int64
	args           []string
	addr, name     string
}

func (l *slowlog) add(c *conn, e *entry, args []string, took time.Duration) {
	const maxArgs, maxArg = 32, 128
	args = redact(e, args)
	kept := make([]string, min(len(args), maxArgs))
	for i := range kept {
		switch arg := args[i]; {
		case i == maxArgs-1 && len(args) > maxArgs:
			kept[i] = fmt.Sprintf("... (%d more arguments)", len(args)-i)
		case len(arg) > maxArg:
			kept[i] = fmt.Sprintf("%s... (%d more bytes)", arg[:maxArg], len(arg)-maxArg)
		default:
			kept[i] = strings.Clone(arg)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = append(l.entries, slowCommand{l.nextID, time.Now().Unix(), took.Microseconds(), kept, addrText(c.raw.RemoteAddr()), c.name})
	l.entries = l.entries[max(0, len(l.entries)-int(c.s.settings.slowLength.Load())):]
	l.nextID++
}

func (l *slowlog) latest() []slowCommand {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := slices.Clone(l.entries)
	slices.Reverse(all)
	return all
}

func (s *Server) defineSlowlog() {
	def, l := s.definer("server"), &s.slowlog
	def("slowlog|len", 2, command.Admin, func(c *conn, _ []string) { c.Int(len(l.latest())) })
	def("slowlog|reset", 2, command.Admin, func(c *conn, _ []string) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.entries = nil
		c.OK()
	})
	def("slowlog|get", -2, command.Admin, func(c *conn, args []string) {
		command.Require(len(args) <= 3, errSubcommand(args))
		all, count := l.latest(), int64(10)
		if len(args) == 3 {
			var ok bool
			count, ok = command.ParseInt(args[2])
			command.Require(ok && count >= -1, "ERR count should be greater than or equal to -1")
		}
		if count >= 0 && count < int64(len(all)) {
			all = all[:count]
		}
		c.Array(len(all))
		for _, slow := range all {
			c.Array(6)
			c.Int64(slow.id)
			c.Int64(slow.at)
			c.Int64(slow.micros)
			c.Bulks(slow.args...)
			c.Bulk(slow.addr)
			c.Bulk(slow.name)
		}
	})
}
