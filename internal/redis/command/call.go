package command

import (
	"cmp"
	"context"
	"time"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/tree"
)

// Entry is what a key holds, as Redis's clients see it.
type Entry struct {
	Kind     kind.Kind
	Value    string    // of a plain key
	Root     tree.Root // of any other
	Deadline int64     // in Unix milliseconds, or zero for none

	Mirrored bool // its cache is, between regions

	// These are known only to a Shallow command.
	Size      int64
	Frequency uint8

	// These tell Put that the value is the key's last one, increased by so much.
	counts bool
	added  int64
}

// Exists reports whether there is such a key.
func (e Entry) Exists() bool { return e.Kind != kind.Missing }

// FirstDatabase is the name of the cache that is database 0.
const FirstDatabase = "redis"

// Key names a key of a cache.
type Key struct{ Cache, Name string }

// Message is a PUBLISH, or an SPUBLISH.
type Message struct {
	Sharded       bool
	Cache         string // the selected one
	Channel, Text string
}

// DB is the data that commands work on. An event is as in [Spec]. A method that cannot
// do its work calls [Must].
type DB interface {
	// Now returns the time in Unix milliseconds. It stands still during a transaction.
	Now() int64
	Get(Key) Entry
	// Put overwrites a key. An entry that is missing, or past its deadline, deletes it.
	Put(k Key, e Entry, event string)
	// Expire changes the deadline of a key that exists.
	Expire(k Key, deadline int64, event string)
	// Collect runs a request of package datatype, and returns its reply. One that waits does
	// so for timeout at most, or without end if that is zero, and then its reply is empty.
	// In a transaction the time is up at once.
	Collect(cache string, keys []string, r kind.Request, timeout time.Duration, event string) string
	// Publish sends a message, once the transaction has been committed.
	Publish(Message)
}

// Call is one command as it runs.
type Call struct {
	*resp.Writer
	Context  context.Context //nolint:containedctx // it ends with the command's time
	DB       DB
	Cache    string // the selected one
	ReadOnly bool   // the client may not write
	Script   bool   // a script sent the command
	Spec     *Spec
	Args     []string // with the name; they share a buffer, so clone what outlasts the call
	Event    string   // the Spec's, unless the command changes it

	request [192]byte // room for most
}

// Run runs a command, and appends its reply, which may be an error. If the DB could not
// go on it appends nothing and returns why, and the transaction must not be committed. A
// command that has written does not fail, as nothing would undo the write.
func (c *Call) Run(s *Spec, args []string) (err error) {
	start := len(c.B)
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case Error:
			c.B = c.B[:start]
			c.Error(string(cause))
		case Abort:
			c.B, err = c.B[:start], cause.Err
		default:
			c.B, err = c.B[:start], Errorf("ERR '%s' failed through a fault in shoal, and changed nothing: %v", s.Name, cause)
		}
	}()
	c.Spec, c.Args, c.Event = s, args, cmp.Or(s.Event, s.Name)
	if d, ok := c.DB.(*Draft); ok && c.Script && s.Has(ReadOnly) {
		d.ScriptRead = true
	}
	s.Run(c)
	return nil
}

// Get reads a key.
func (c *Call) Get(key string) Entry { return c.DB.Get(Key{c.Cache, key}) }

// Put overwrites a key.
func (c *Call) Put(key string, e Entry) { c.DB.Put(Key{c.Cache, key}, e, c.Event) }

// Delete removes a key, if it is there.
func (c *Call) Delete(key string) { c.DB.Put(Key{c.Cache, key}, Entry{}, "del") }

// Collect runs a request of package datatype that does not wait, and returns its reply.
func (c *Call) Collect(keys []string, r kind.Request) string { return c.Await(keys, r, 0) }

// Await is Collect for a request that may wait. See [DB].
func (c *Call) Await(keys []string, r kind.Request, timeout time.Duration) string {
	return c.DB.Collect(c.Cache, keys, r, timeout, c.Event)
}
