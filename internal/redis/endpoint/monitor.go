package endpoint

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

func (s *Server) defineMonitor() {
	s.definer("server")("monitor", 1, command.Admin|command.NoScript, func(c *conn, _ []string) {
		command.Require(!c.tx.running, "ERR MONITOR isn't allowed for DENY BLOCKING client")
		if !c.monitoring {
			c.setMonitoring(true)
			c.OK()
		}
	})
}

func (c *conn) stopMonitoring() {
	if c.monitoring {
		c.setMonitoring(false)
	}
}

func (c *conn) setMonitoring(on bool) {
	c.edit(func() { c.monitoring = on })
	s := c.s
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []*conn
	if old := s.monitors.Load(); old != nil {
		all = slices.DeleteFunc(slices.Clone(*old), func(other *conn) bool { return other == c })
	}
	if on {
		all = append(all, c)
	}
	if s.monitors.Store(&all); len(all) == 0 {
		s.monitors.Store(nil)
	}
}

// show tells the monitors of a command.
func (s *Server) show(c *conn, e *entry, args []string) {
	if monitors := s.monitors.Load(); monitors != nil && !e.Has(command.Admin) {
		tell(*monitors, monitorLine(c.db, addrText(c.raw.RemoteAddr()), redact(e, args)))
	}
}

// showScripted tells them of a command of a script that runs on this node.
func (s *Server) showScripted(cache string, args []string) {
	if monitors := s.monitors.Load(); monitors != nil {
		tell(*monitors, monitorLine(database(cache), "lua", args))
	}
}

func tell(monitors []*conn, line []byte) {
	for _, m := range monitors {
		m.push(line)
	}
}

func monitorLine(db database, sender string, args []string) []byte {
	const longest = 1 << 20
	now := time.Now()
	line := fmt.Appendf(nil, "+%d.%06d [%s %s]", now.Unix(), now.Nanosecond()/1000, word(db.label()), sender)
	for _, arg := range args {
		line = append(line, ' ', '"')
		for i := 0; i < len(arg) && len(line) < longest; i++ {
			if j := strings.IndexByte("\\\"\n\r\t\a\b", arg[i]); j >= 0 {
				line = append(line, '\\', `\"nrtab`[j])
			} else if arg[i] < ' ' || arg[i] > '~' {
				line = fmt.Appendf(line, `\x%02x`, arg[i])
			} else {
				line = append(line, arg[i])
			}
		}
		if len(line) >= longest {
			return append(line, "...\"\r\n"...)
		}
		line = append(line, '"')
	}
	return append(line, '\r', '\n')
}

// redact returns a command's arguments without its passwords.
func redact(e *entry, args []string) []string {
	from, to := 1, len(args)
	switch e.Name {
	case "auth":
	case "hello", "config|set":
		from = 1 + slices.IndexFunc(args, func(arg string) bool { return command.Is(arg, "auth") || command.Is(arg, "requirepass") })
		if to = min(from+2, to); from == 0 {
			return args
		}
	default:
		return args
	}
	args = slices.Clone(args)
	for i := from; i < to; i++ {
		args[i] = "(redacted)"
	}
	return args
}
