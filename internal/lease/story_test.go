package lease_test

import (
	"math/bits"
	"testing"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/story"
)

const term = lease.Term(time.Second)

// A command begins with the side that it runs on: owner, holder or admission.
func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		o, h, a := &owner{marks: map[string]lease.Marks{}}, &holder{requests: map[string]request{}}, lease.NewAdmission(0)
		return func(c *story.Cmd) {
			switch verb, key := c.Args[0], c.Args[len(c.Args)-1]; c.Name {
			case "owner":
				o.interpret(c, verb, key)
			case "holder":
				h.interpret(c, verb, key)
			case "admission":
				admit(a, c, verb, key)
			default:
				c.Unknown()
			}
		}
	})
}

func maskOf(link string) lease.Mask { return 1 << (link[0] - 'a') }

func linksIn(m lease.Mask) (links string) {
	for i := range lease.MaskBits {
		links += story.If(m>>i&1 != 0, " "+string(rune('a'+i)), "")
	}
	return story.If(m != 0, links, "nobody")
}

// hashOf lets a story choose its collisions: keys with the same first letter share
// a holder's count and a cell of the admission table.
func hashOf(key string) lease.Hash {
	return lease.Hash(key[0])<<56 | lease.Hash(len(key))<<8 | lease.Hash(key[0])
}

type owner struct {
	lease.Grantor
	marks      map[string]lease.Marks // of each key's entry
	revocation *lease.Revocation[string]
}

func (o *owner) interpret(c *story.Cmd, verb, name string) {
	now, key, m := clock.Time(c.Now), proto.Key{Cache: 1, Name: name}, o.marks[name]
	switch verb {
	case "grant":
		if to := maskOf(c.Text("to")); o.MayGrant(m) {
			o.marks[name] = o.Grant(m, to, now)
		} else {
			c.Say("refused")
		}
	case "holders":
	case "released":
		o.marks[name] = m.Without(maskOf(c.Text("by")))
	case "revoke":
		o.marks[name], o.revocation = m|lease.Revoking, &lease.Revocation[string]{}
		o.revocation.Sent(bits.OnesCount16(uint16(o.Holders(key, m))), now)
	case "revoked":
		o.marks[name] = o.Revoked(key, m)
	case "replace":
		delete(o.marks, name)
	case "evict":
		o.Evicted(key, o.Holders(key, m), term.LapsesAt(now))
		delete(o.marks, name)
	default:
		o.interpretKeyless(c, verb, name)
		return
	}
	c.Say("%s is held by %s %s", name, linksIn(o.Holders(key, o.marks[name])), story.If(o.HasTombstones(), "(tombstones)", ""))
}

func (o *owner) interpretKeyless(c *story.Cmd, verb, name string) {
	now := clock.Time(c.Now)
	switch verb {
	case "answered":
		var reply []byte
		if asked := c.Duration("refill"); asked != 0 {
			reply = proto.Refill{Asked: clock.Time(asked)}.Append(nil)
		}
		o.revocation.Answered(c.Text("by"), reply)
		o.sayProgress(c)
	case "silent":
		c.Say("%s's lease lapses at %v", name, o.revocation.Silent(term, clock.Time(c.Duration("heard")), now).Sub(0))
		o.sayProgress(c)
	case "in-use":
		c.Say("%v", o.marks[name].ReadElsewhere(now))
	case "tick":
		c.Say("%s", story.If(o.Tick(now), "tombstones are left", "no tombstones"))
	case "suspend":
		o.Suspend()
		c.Say("the range is held by %s", linksIn(o.Any()))
	case "revoked-all":
		o.RevokedAll(^lease.Mask(0))
	case "resume":
		o.Resume()
	default:
		c.Unknown()
	}
}

func (o *owner) sayProgress(c *story.Cmd) {
	if c.Say("%s", story.If(o.revocation.Over(), "over", "waiting")); o.revocation.Over() {
		for _, r := range o.revocation.Refills() {
			c.Say("%s wants the next value, as of %v", r.From, r.Request.Asked.Sub(0))
		}
	}
}

type holder struct {
	lease.Holder
	requests map[string]request // by the option "id"
}

// request is what is remembered of anything that may bring a lease.
type request struct {
	count lease.Invalidations
	at    clock.Time
}

func (h *holder) interpret(c *story.Cmd, verb, key string) {
	now, hash, id := clock.Time(c.Now), hashOf(key), c.Text("id")
	switch verb {
	case "ask":
		h.requests[id] = request{h.Asking(hash), now}
	case "invalidate":
		h.requests[id] = request{h.Invalidate(hash), now}
	case "begin-write":
		h.requests[id] = request{h.BeginWrite(hash).AfterWrite(), now}
	case "end-write":
		h.EndWrite(hash)
	case "receive":
		c.Say("%s", story.If(h.Keep(hash, h.requests[id].count, h.requests[id].at), "kept", "not kept"))
	case "clear":
		c.Say("%s", story.If(h.Clear(), "copies to drop", "nothing to drop"))
	case "refuse":
		h.RefuseUntil(clock.Time(c.Duration("until")))
	case "pong":
		c.Say("reads its copies until %v", term.HeldUntil(clock.Time(c.Duration("pinged"))).Sub(0))
	default:
		c.Unknown()
	}
}

func admit(a *lease.Admission, c *story.Cmd, verb, key string) {
	var s lease.Score
	for range c.Int("times", 1) {
		switch hash := hashOf(key); verb {
		case "miss", "miss-with-room":
			s = a.ReadRemotely(hash, verb == "miss-with-room")
		case "revoked":
			s = a.Revoked(hash, (lease.OneRead * lease.Marks(c.Int("reads", 0))).Reads())
		case "no-room":
			a.NoRoom(hash)
			s = a.Score(hash)
		default:
			c.Unknown()
		}
	}
	c.Say("score %d: %s %s %s", s, story.If(s.EarnsLease(), "lease", "no lease"), story.If(s.Popular(), "popular", ""), story.If(s.Hot(), "hot", ""))
}
