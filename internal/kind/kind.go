// Package kind is all that the engine knows of collections: a key holds a tree of
// some [Kind], and a [Func] turns a [Request] into a reply and patches. The
// operations themselves are in package datatype, which the engine does not link.
package kind

import (
	"strings"

	"github.com/shoalcache/shoal/internal/tree"
)

// Kind says what a key holds. The numbers are part of the wire and disk formats.
type Kind uint8

// A geo set is a sorted set, as in Redis.
const (
	Missing     Kind = 0
	Plain       Kind = 1 // a value, and not a tree
	Hash        Kind = 2
	List        Kind = 3
	Set         Kind = 4
	SortedSet   Kind = 5
	Stream      Kind = 6
	Bitmap      Kind = 7
	HyperLogLog Kind = 8
)

// Limits of one call, in bytes. Each leaves room in a message for its envelope.
const (
	MaxElement = 32 << 20
	MaxRequest = 40 << 20
	MaxReply   = 40 << 20
	MaxWrite   = 72 << 20 // the patches and the reply together
)

// Request is an operation and its arguments, in the form in which it travels. Its
// first byte holds flags. It refers to its keys by position, so their names travel
// beside it. They lie in one slot and one cache, and the same one may come twice.
type Request string

// The flags of a request.
const (
	// FlagWrites is set if the request may change a key.
	FlagWrites = 1 << iota
	// FlagWaits is set if the caller wants to wait when there is nothing to take.
	FlagWaits
	// FlagStrings lets bitmaps, HyperLogLogs and plain values stand in for each
	// other, as all three are strings in Redis.
	FlagStrings
	// FlagQuick is set if the work is logarithmic, but for a few hundred items.
	FlagQuick
)

// Writes reports whether r must run on the owner, under the lock. Any other
// request needs only roots that were current together.
func (r Request) Writes() bool { return r != "" && r[0]&FlagWrites != 0 }

// Waits reports whether r may end as [Outcome.Wait].
func (r Request) Waits() bool { return r != "" && r[0]&FlagWaits != 0 }

// Quick reports whether r takes little time, however large its collections.
func (r Request) Quick() bool { return r != "" && r[0]&FlagQuick != 0 }

// Key is one of a request's keys, before the call and after it.
type Key struct {
	Name    string
	Kind    Kind
	Root    tree.Root
	Value   string // of a Plain key
	Version uint64 // of its entry, or zero

	// Patch is set by the call if it changed the key, and then Kind and Root are
	// the new ones. Kind is Missing if the key is to be deleted. The patch of a key
	// that had no tree starts with a reset. Of several keys with one name, only the
	// first gets a patch.
	Patch tree.Patch
	// Replaced is set if the key was overwritten whole, and so counts as new for its TTL.
	Replaced bool
	// Besides is set if the call did a second thing to the key, as when an add also trims.
	Besides bool
}

// Events returns the names of the changes to the key, which has the given index among its
// request's. The words of names go with the keys in order, and the last with any further
// ones. What follows a plus sign in a word counts only with Besides.
func (k *Key) Events(names string, index int) string {
	name, rest, more := strings.Cut(names, " ")
	for ; index > 0 && more; index-- {
		name, rest, more = strings.Cut(rest, " ")
	}
	name, second, _ := strings.Cut(name, "+")
	switch {
	case name == "":
	case k.Kind == Missing && k.Replaced:
		return "del"
	case k.Kind == Missing:
		return name + " del"
	case k.Besides && second != "":
		return name + " " + second
	}
	return name
}

// Env is what a call may know of the world.
type Env struct {
	Now  int64  // the owner's wall clock, in Unix milliseconds
	Seed uint64 // a random number
	// Readds has a set put a member that it holds already, which then outlives a remove
	// in another region.
	Readds bool
	// Woken is set if the request has waited, so its keys were fit for it at first.
	Woken bool
	// Scratch, if it is set, is memory that the call may keep for the next one.
	Scratch *Scratch
}

// Scratch spares a series of calls their garbage. One call uses it at a time.
type Scratch struct {
	oneKey [1]Key
	// Func is for the [Func] to use as it likes.
	Func any
}

// Keys returns room for n keys.
func (s *Scratch) Keys(n int) []Key {
	if n == 1 {
		return s.oneKey[:]
	}
	return make([]Key, n)
}

// Outcome is how a call ended. A request that failed, for a wrong kind or any
// other reason, has a reply that says so, and no patches.
type Outcome struct {
	// Reply is opaque to the engine. It is new memory, and never empty.
	Reply string
	// Wait is set if the request waits and found nothing. No key has a patch. Run
	// it again when one of its keys changes; if the caller cannot wait, as in a
	// function, Reply is the answer.
	Wait bool
}

// Func runs a request, and notes its changes in keys. It is pure: it never blocks
// or panics, whatever the request's bytes, and keeps none of its arguments. All
// the patches must be committed together, or none.
type Func func(r Request, keys []Key, env Env) Outcome
