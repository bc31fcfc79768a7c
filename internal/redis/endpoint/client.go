package endpoint

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

func (s *Server) defineClient() {
	const plain, admin = command.NoScript, command.NoScript | command.Admin
	def := s.definer("connection")
	def("client|id", 2, plain, func(c *conn, _ []string) { c.Int64(c.id) })
	def("client|info", 2, plain, func(c *conn, _ []string) { c.Verbatim(c.describe()) })
	def("client|list", -2, admin, (*conn).listClients)
	def("client|kill", -3, admin, (*conn).killClients)
	def("client|unblock", -3, admin, (*conn).unblockClient)
	def("client|getname", 2, plain, func(c *conn, _ []string) {
		if c.name == "" {
			c.Null()
		} else {
			c.Bulk(c.name)
		}
	})
	def("client|setname", 3, plain, func(c *conn, args []string) {
		c.edit(func() { c.name = label("Client names", args[2]) })
		c.OK()
	})
	def("client|setinfo", 4, plain, func(c *conn, args []string) {
		field := map[string]*string{"lib-name": &c.library, "lib-ver": &c.version}[strings.ToLower(args[2])]
		command.Require(field != nil, command.Errorf("ERR Unrecognized option '%.128s'", args[2]))
		c.edit(func() { *field = label(args[2], args[3]) })
		c.OK()
	})
	def("client|no-evict", 3, admin, func(c *conn, args []string) {
		c.edit(func() { c.noEvict = oneOf(args[2], "on", "off") == 0 })
		c.OK()
	})
	def("client|reply", 3, plain, func(c *conn, args []string) {
		switch oneOf(args[2], "on", "off", "skip") {
		case 0:
			c.mute = muting{}
			c.OK()
		case 1:
			c.mute.off = true
		default:
			c.mute.skipNext = true
		}
	})
	def("client|pause", -3, admin, func(c *conn, args []string) {
		command.Require(len(args) <= 4, errSubcommand(args))
		all := len(args) == 3 || command.Is(args[3], "all")
		command.Require(all || command.Is(args[3], "write"), "ERR CLIENT PAUSE mode must be WRITE or ALL")
		ms, ok := command.ParseInt(args[2])
		command.Require(ok, "ERR timeout is not an integer or out of range")
		command.Require(ms >= 0, "ERR timeout is negative")
		s.setPause(&pause{until: s.uptime() + time.Duration(min(ms, math.MaxInt32))*time.Millisecond, all: all, replaced: make(chan struct{})})
		c.OK()
	})
	def("client|unpause", 2, admin, func(c *conn, _ []string) {
		s.setPause(nil)
		c.OK()
	})
}

// describe returns the client's line in CLIENT LIST. Any goroutine may call it.
func (c *conn) describe() string {
	p, blocked := c.snapshot()
	now, last := c.s.uptime(), "NULL"
	if e := c.lastCommand.Load(); e != nil {
		last = e.Name
	}
	flags := chosen(option{"O", p.monitoring}, option{"P", p.kind() == "pubsub"}, option{"x", p.queued >= 0}, option{"b", blocked},
		option{"t", p.redirect >= 0}, option{"B", p.broadcast}, option{"r", p.readsReplicas}, option{"e", p.noEvict})
	pieces, events := c.out.pieces(), "r"
	if pieces > 0 {
		events = "rw"
	}
	// Arguments lie in the input's buffer, and replies leave theirs at once.
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=%s sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=%d argv-mem=0 multi-mem=%d rbs=%d rbp=%d obl=0 oll=%d omem=%d tot-mem=%d events=%s "+
		"cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
		c.id, addrText(c.raw.RemoteAddr()), addrText(c.raw.LocalAddr()), descriptor(c.raw), p.name, (now-c.opened)/time.Second,
		(now-time.Duration(c.lastActive.Load()))/time.Second, cmp.Or(strings.Join(flags, ""), "N"), word(p.db.label()),
		p.subscribed[channels], p.subscribed[patterns], p.subscribed[shardChannels], p.queued,
		p.unparsed, p.inputFree, p.queuedBytes, p.replyRoom, p.replyRoom, pieces, c.out.queued.Load(), c.account.held.Load(), events,
		last, p.access.user(), p.redirect, p.protocol(), p.library, p.version)
}

// descriptor returns -1 for a connection that has none.
func descriptor(conn net.Conn) int {
	number := -1
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { number = int(fd) })
		}
	}
	return number
}

// word keeps a user's text from breaking a line of fields.
func word(text string) string {
	return strings.Map(func(r rune) rune {
		if r <= ' ' || strings.ContainsRune(":,=\x7f", r) {
			return '_'
		}
		return r
	}, text)
}

func (p *profile) kind() string {
	if p.subscribed != [families]int{} {
		return "pubsub"
	}
	return "normal"
}

func clientKind(arg string) string {
	kind := strings.ToLower(arg)
	command.Require(slices.Contains([]string{"normal", "pubsub", "master", "replica", "slave"}, kind), command.Errorf("ERR Unknown client type '%.128s'", arg))
	return kind
}

func (c *conn) listClients(args []string) {
	var kind string
	clients := c.s.clients()
	switch {
	case len(args) == 4 && command.Is(args[2], "type"):
		kind = clientKind(args[3])
	case len(args) > 3 && command.Is(args[2], "id"):
		ids := map[int64]bool{}
		for _, arg := range args[3:] {
			id, ok := command.ParseInt(arg)
			command.Require(ok, "ERR Invalid client ID")
			ids[id] = true
		}
		clients = slices.DeleteFunc(clients, func(other *conn) bool { return !ids[other.id] })
	default:
		command.Require(len(args) == 2, command.ErrSyntax)
	}
	var text strings.Builder
	for _, other := range clients {
		if p, _ := other.snapshot(); kind == "" || p.kind() == kind {
			text.WriteString(other.describe())
		}
	}
	c.Verbatim(text.String())
}

func (c *conn) killClients(args []string) {
	filters, old := args[2:], len(args) == 3
	if old {
		filters = []string{"addr", args[2], "skipme", "no"}
	}
	command.Require(len(filters)%2 == 0, command.ErrSyntax)
	want, skipMe := map[string]string{}, true
	for pair := range slices.Chunk(filters, 2) {
		names := []string{"id", "type", "user", "skipme", "addr", "laddr"}
		switch name, value := names[oneOf(pair[0], names...)], pair[1]; name {
		case "id":
			id, ok := command.ParseInt(value)
			command.Require(ok && id > 0, "ERR client-id should be greater than 0")
			want[name] = value
		case "type":
			want[name] = clientKind(value)
		case "skipme":
			skipMe = oneOf(value, "yes", "no") == 0
		default:
			command.Require(name != "user" || value == "default" || value == readerName, command.Errorf("ERR No such user '%.128s'", value))
			want[name] = value
		}
	}
	killed := 0
	for _, other := range c.s.clients() {
		if other == c && skipMe || !other.matches(want) {
			continue
		}
		if killed++; other == c {
			c.closing = true
		} else {
			other.kill()
		}
	}
	if old {
		command.Require(killed > 0, "ERR No such client")
		c.OK()
	} else {
		c.Int(killed)
	}
}

func (c *conn) matches(want map[string]string) bool {
	p, _ := c.snapshot()
	has := map[string]string{
		"id": fmt.Sprint(c.id), "type": p.kind(), "user": p.access.user(),
		"addr": addrText(c.raw.RemoteAddr()), "laddr": addrText(c.raw.LocalAddr()),
	}
	for name, value := range want {
		if has[name] != value {
			return false
		}
	}
	return true
}

func (c *conn) unblockClient(args []string) {
	command.Require(len(args) <= 4, errSubcommand(args))
	cause := errTimeUp
	if len(args) == 4 && !command.Is(args[3], "timeout") {
		command.Require(command.Is(args[3], "error"), "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
		cause = errUnblocked
	}
	var blocked bool
	if other := c.s.client(command.Int64(args[2])); other != nil {
		other.edit(func() {
			if blocked = other.unblock != nil && !other.paused; blocked {
				other.unblock(cause)
			}
		})
	}
	c.Bit(blocked)
}
