package command

import (
	"math"
)

const second = 1000

// Expiry is a time as a command gives it.
type Expiry struct {
	Text     string
	Unit     int64 // in milliseconds, or zero if none was given
	Absolute bool
}

func errExpireTime(name string) Error { return Errorf("ERR invalid expire time in '%s' command", name) }

// Millis returns the time in milliseconds, and whether it is a valid one for SET.
func (x Expiry) Millis() (int64, bool) {
	n, ok := ParseInt(x.Text)
	return n * x.Unit, ok && n > 0 && n <= math.MaxInt64/x.Unit
}

// deadline returns the time for SET and its like, or zero if none was given.
func (c *Call) deadline(x Expiry) int64 {
	if x.Unit == 0 {
		return 0
	}
	Int64(x.Text)
	at, ok := x.Millis()
	if !x.Absolute {
		at += c.DB.Now()
	}
	if !ok || at <= 0 {
		panic(errExpireTime(c.Spec.Name))
	}
	return at
}

// SetOptions is those of SET and GETEX.
type SetOptions struct {
	Expiry
	IfMissing, IfPresent, Get bool
	KeepTTL                   bool // or for GETEX, PERSIST
}

// ParseSet reads the options of SET, or fails the command.
func ParseSet(args []string) SetOptions { return parseSetOptions(args[3:], true) }

func parseSetOptions(args []string, set bool) (o SetOptions) {
	for i := 0; i < len(args); i++ {
		x := Expiry{Unit: 1}
		switch word := args[i]; {
		case set && Is(word, "nx") && !o.IfPresent:
			o.IfMissing = true
		case set && Is(word, "xx") && !o.IfMissing:
			o.IfPresent = true
		case set && Is(word, "get"):
			o.Get = true
		case o.Unit == 0 && (set && Is(word, "keepttl") || !set && Is(word, "persist")):
			o.KeepTTL = true
		case Is(word, "ex"), Is(word, "exat"):
			x.Unit = second
			fallthrough
		case Is(word, "px"), Is(word, "pxat"):
			x.Absolute = len(word) > len("px")
			Require(i+1 < len(args) && !o.KeepTTL && (o.Unit == 0 || o.Unit == x.Unit && o.Absolute == x.Absolute), ErrSyntax)
			i++
			x.Text = args[i]
			o.Expiry = x
		default:
			panic(ErrSyntax)
		}
	}
	return o
}

// set replies with the old value, or else by one of the two functions.
func (c *Call) set(value string, o SetOptions, stored, spared func()) {
	key, deadline := c.Args[1], c.deadline(o.Expiry)
	old := c.Get(key)
	if o.Get {
		c.replyString(old)
		stored, spared = func() {}, func() {}
	}
	if o.IfMissing && old.Exists() || o.IfPresent && !old.Exists() {
		spared()
		return
	}
	if c.Event = "set"; o.KeepTTL {
		deadline = old.Deadline
	} else if deadline != 0 {
		c.Event = "set expire"
	}
	c.Put(key, plain(value, deadline))
	stored()
}

func getex(c *Call) {
	o, key := parseSetOptions(c.Args[2:], false), Key{c.Cache, c.Args[1]}
	e := c.DB.Get(key)
	switch c.replyString(e); {
	case !e.Exists():
	case o.Unit != 0:
		c.DB.Expire(key, c.deadline(o.Expiry), "expire")
	case o.KeepTTL && e.Deadline != 0:
		c.DB.Expire(key, 0, "persist")
	}
}

func (c *Call) setAll(ifMissing bool) bool {
	if len(c.Args)%2 == 0 {
		panic(ErrArity(c.Spec.Name))
	}
	found := false
	for i := 1; i < len(c.Args); i += 2 { // a key of another slot fails it before any write
		found = c.Get(c.Args[i]).Exists() || found
	}
	for i := 1; i < len(c.Args) && (!found || !ifMissing); i += 2 {
		c.Put(c.Args[i], plain(c.Args[i+1], 0))
	}
	return !found
}
