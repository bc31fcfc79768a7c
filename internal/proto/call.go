package proto

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Options is what a caller's write options come to.
type Options struct {
	TTL      time.Duration
	HasTTL   bool
	KeepTTL  bool
	Retag    bool
	Tags     store.Tags
	Replicas int
	Event    string // names a request's changes to watchers: see [EventOf]. It needs wire 2
}

// Call is a request of OpCall. The reply is a status, then the function's result
// or its encoded error.
type Call struct {
	Allowed  time.Duration // how long the owner may work on it
	Function string
	Options  Options
	Keys     []string
	Arg      string
	// TraceParent joins the run to its caller's trace. It needs wire 2.
	TraceParent string
	Delivery    // sent only if Tracked
}

const (
	callHasTTL = 1 << iota
	callKeepTTL
	callTracked
	callResent
	callRetag
	callTraced
	callEvent
)

// AppendHead encodes c up to its argument, which must follow.
func (c *Call) AppendHead(b []byte) []byte {
	o := c.Options
	b = append(appendText(appendVarint(b, c.Allowed), c.Function), bit(o.HasTTL, callHasTTL)|bit(o.KeepTTL, callKeepTTL)|
		bit(c.Tracked, callTracked)|bit(c.Resent, callResent)|bit(o.Retag, callRetag)|bit(c.TraceParent != "", callTraced)|bit(o.Event != "", callEvent))
	if c.Tracked {
		b = appendVarint(appendU64(b, c.ID), c.Age)
	}
	if c.TraceParent != "" {
		b = appendText(b, c.TraceParent)
	}
	if o.Retag {
		b = appendText(b, string(o.Tags))
	}
	if o.Event != "" {
		b = appendText(b, o.Event)
	}
	b = appendUvarint(appendUvarint(appendVarint(b, o.TTL), o.Replicas), len(c.Keys))
	for _, key := range c.Keys {
		b = appendText(b, key)
	}
	return b
}

// Call reads a call, and appends its keys to keys.
func (r *Reader) Call(keys []string) Call {
	c := Call{Allowed: r.duration(), Function: r.text(MaxName), Keys: keys}
	flags := r.u8()
	if flags&callTracked != 0 {
		c.Delivery = Delivery{Tracked: true, Resent: flags&callResent != 0, ID: r.u64(), Age: max(r.duration(), 0)}
	}
	c.Options = Options{HasTTL: flags&callHasTTL != 0, KeepTTL: flags&callKeepTTL != 0, Retag: flags&callRetag != 0}
	if flags&callTraced != 0 {
		c.TraceParent = r.text(MaxTraceParent)
	}
	if c.Options.Retag {
		c.Options.Tags = r.tags()
	}
	if flags&callEvent != 0 {
		c.Options.Event = r.text(MaxName)
	}
	c.Options.TTL, c.Options.Replicas = r.duration(), r.replicas()
	for n := r.upTo(MaxCallKeys); len(c.Keys) < n && !r.bad; {
		c.Keys = append(c.Keys, r.key())
	}
	if c.Arg, r.rest = View(r.rest), nil; CheckCallKeys(c.Keys) != nil {
		r.fail()
	}
	return c
}

// CheckCallKeys refuses keys that one call of a function may not name.
func CheckCallKeys(keys []string) error {
	if len(keys) == 0 {
		return errors.New("shoal: a function needs at least one key, to say where it runs")
	}
	size := 0
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
		if size += len(key); len(keys) > 1 && slot.Of(key) != slot.Of(keys[0]) {
			return fmt.Errorf("%w (%.64q and %.64q do not)", ErrCrossSlot, keys[0], key)
		}
	}
	if len(keys) > MaxCallKeys || size > MaxValue {
		return fmt.Errorf("%w (one call may name %d keys, of 32 MiB in all)", ErrTooLarge, MaxCallKeys)
	}
	return nil
}

// KnownErrors lists the errors that a function's callers can match on any node.
type KnownErrors []error

// Encode gives err's text, and the place and text of each known error that it matches.
func (known KnownErrors) Encode(err error) string {
	const longest = 64 << 10
	text := err.Error()
	b := appendText(nil, text[:min(len(text), longest)])
	for i, target := range known {
		if errors.Is(err, target) {
			b = appendText(appendUvarint(b, i), target.Error())
		}
	}
	return View(b)
}

// Decode goes by text, since releases in one deploy may list their errors in
// different orders, and by place among errors of one text.
func (known KnownErrors) Decode(encoded string) error {
	in := NewReader([]byte(encoded))
	err := &functionError{text: in.value()}
	for in.More() {
		i, text := in.upTo(1<<30), in.value()
		if i >= len(known) || known[i].Error() != text {
			i = slices.IndexFunc(known, func(target error) bool { return target.Error() == text })
		}
		if i >= 0 {
			err.matches = append(err.matches, known[i])
		}
	}
	if len(err.matches) == 1 && err.matches[0].Error() == err.text {
		return err.matches[0]
	}
	return err
}

// functionError is a function's error as its caller sees it, the same on every node.
type functionError struct {
	text    string
	matches []error
}

func (e *functionError) Error() string   { return e.text }
func (e *functionError) Unwrap() []error { return e.matches }
