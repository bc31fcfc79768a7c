package endpoint

import (
	"crypto/sha256"
	"crypto/subtle"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

const (
	// version is that of the Redis whose commands these are.
	version = "7.0.15"

	readerName = "readonly"
	maxName    = 1 << 10
)

func (s *Server) defineConnection() {
	def := s.definer("connection")
	def("auth", -2, command.NoScript|command.Fast, (*conn).auth)
	def("hello", -1, command.NoScript|command.Fast, (*conn).hello)
	def("reset", 1, command.NoScript|command.Fast, (*conn).reset)
	def("quit", -1, command.NoScript|command.Fast, func(c *conn, _ []string) {
		c.closing = true
		c.OK()
	})
	s.defineAnywhere("ping", -1, "connection", func(c *command.Call) {
		if command.Require(len(c.Args) <= 2, command.ErrArity("ping")); len(c.Args) == 2 {
			c.Bulk(c.Args[1])
		} else {
			c.Status("PONG")
		}
	})
	s.defineAnywhere("echo", 2, "connection", func(c *command.Call) { c.Bulk(c.Args[1]) })
	s.defineAnywhere("time", 1, "server", func(c *command.Call) {
		now := time.Now()
		c.Bulks(strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/1000))
	})
}

// defineAnywhere adds a command that needs neither data nor a connection.
func (s *Server) defineAnywhere(name string, arity int, group string, run func(*command.Call)) {
	s.define(&command.Spec{Name: name, Arity: arity, Flags: command.Fast, Group: group, Run: run}, func(c *conn, args []string) {
		if c.subs.count > 0 && !c.RESP3 && len(args) <= 2 { // only PING gets this far
			c.Bulks("pong", strings.Join(args[1:], ""))
			return
		}
		run(&command.Call{Writer: &c.Writer, Args: args})
	})
}

func (c *conn) logOut() {
	if c.s.cfg.needsLogin() {
		c.grant(guest)
		_ = c.raw.SetReadDeadline(time.Now().Add(loginLimit))
	} else {
		c.grant(readWrite)
	}
}

func (c *conn) grant(a access) {
	c.edit(func() { c.access = a })
	c.in.Guest, c.data.ReadOnly = a == guest, a != readWrite
}

func (c *conn) logIn(user, password string) {
	given := sha256.Sum256([]byte(password))
	is := func(password string) bool {
		wanted := sha256.Sum256([]byte(password))
		return subtle.ConstantTimeCompare(given[:], wanted[:]) == 1 && password != ""
	}
	switch cfg := &c.s.cfg; {
	case user == "default" && (is(cfg.Password) || !cfg.needsLogin()):
		c.grant(readWrite)
	case is(cfg.ReadOnlyPassword) && (user == "default" || user == readerName):
		c.grant(readOnly)
	default:
		panic(command.Error("WRONGPASS invalid username-password pair or user is disabled."))
	}
	_ = c.raw.SetReadDeadline(time.Time{})
}

func (a access) user() string {
	if a == readOnly {
		return readerName
	}
	return "default"
}

func (c *conn) auth(args []string) {
	command.Require(len(args) <= 3, command.ErrSyntax)
	if len(args) == 3 {
		c.logIn(args[1], args[2])
	} else {
		command.Require(c.s.cfg.needsLogin(),
			"ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
		c.logIn("default", args[1])
	}
	c.OK()
}

func (c *conn) hello(args []string) {
	resp3 := c.RESP3
	if len(args) > 1 {
		n, ok := command.ParseInt(args[1])
		command.Require(ok, "ERR Protocol version is not an integer or out of range")
		command.Require(n == 2 || n == 3, "NOPROTO unsupported protocol version")
		resp3 = n == 3
	}
	var login []string
	name := c.name
	for rest := args[min(2, len(args)):]; len(rest) > 0; {
		switch {
		case command.Is(rest[0], "auth") && len(rest) >= 3:
			login, rest = rest[1:3], rest[3:]
		case command.Is(rest[0], "setname") && len(rest) >= 2:
			name, rest = label("Client names", rest[1]), rest[2:]
		default:
			panic(command.Errorf("ERR Syntax error in HELLO option '%.128s'", rest[0]))
		}
	}
	if login != nil {
		c.logIn(login[0], login[1])
	}
	command.Require(c.access != guest, "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> "+
		"option can be used to authenticate the client and select the RESP protocol version at the same time")
	c.edit(func() { c.name = name })
	c.speak(resp3)
	c.Map(7)
	for _, text := range []string{"server", "redis", "version", version, "proto"} {
		c.Bulk(text)
	}
	c.Int(c.protocol())
	c.Bulk("id")
	c.Int64(c.id)
	for _, text := range []string{"mode", "cluster", "role", "master", "modules"} {
		c.Bulk(text)
	}
	c.Array(0)
}

func (c *conn) speak(resp3 bool) {
	c.edit(func() { c.resp3, c.RESP3 = resp3, resp3 })
}

func (p *profile) protocol() int {
	if p.resp3 {
		return 3
	}
	return 2
}

// label returns a copy of text that is fit for CLIENT LIST.
func label(what, text string) string {
	command.Require(!strings.ContainsFunc(text, func(r rune) bool { return r < '!' || r > '~' }),
		command.Error("ERR "+what+" cannot contain spaces, newlines or special characters."))
	command.Require(len(text) <= maxName, command.Error("ERR "+what+" may have 1024 bytes at most."))
	return strings.Clone(text)
}

func (c *conn) reset([]string) {
	c.leave()
	c.B = c.out.takeHeld(c.B)
	c.replyAt, c.mute = len(c.B), muting{}
	c.edit(func() { c.name, c.noEvict, c.readsReplicas = "", false, false })
	c.useFirstDatabase()
	c.speak(false)
	c.logOut()
	c.Status("RESET")
}

func (s *Server) defineACL() {
	def := s.definer("server")
	def("acl|whoami", 2, command.NoScript, func(c *conn, _ []string) { c.Bulk(c.access.user()) })
	def("acl|users", 2, command.NoScript|command.Admin, func(c *conn, _ []string) {
		if s.cfg.ReadOnlyPassword == "" {
			c.Bulks("default")
		} else {
			c.Bulks("default", readerName)
		}
	})
	def("acl|cat", -2, command.NoScript, (*conn).listCategory)
}
