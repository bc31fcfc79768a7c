package loading

import (
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/proto"
)

// Wanted maps each key to load to the version that is there and will not do, or
// to zero.
type Wanted map[string]uint64

// Acquire returns the mutations that ask for the keys' leases, by key.
func (w Wanted) Acquire(token uint64) []proto.Mutation {
	ms := make([]proto.Mutation, 0, len(w))
	for _, key := range slices.Sorted(maps.Keys(w)) {
		ms = append(ms, proto.Mutation{Kind: proto.AcquireLoad, Key: key, Expect: token, Ticket: w[key]})
	}
	return ms
}

// Grant is the owners' answer to a request for load leases.
type Grant struct {
	Won       []string
	Delay     time.Duration // to wait before loading, since the source has been failing
	Others    []Other
	Unreached []string
	Abandon   []proto.Mutation // leases that were won and must not be used
}

// Other is a key that somebody else is loading, or has stored if Holder is zero.
type Other struct {
	Key    string
	Holder uint64
}

// Add sorts in the answer to one AcquireLoad.
func (g *Grant) Add(m *proto.Mutation, res proto.Result) {
	switch {
	case res.Status == proto.OK && m.Resent:
		// The first request may yet reach the owner, and revive this token's
		// lease after a write has voided it. The next round has a new token.
		g.Abandon = append(g.Abandon, proto.Mutation{Kind: proto.AbandonLoad, Key: m.Key, Expect: m.Expect})
	case res.Status == proto.OK:
		g.Won, g.Delay = append(g.Won, m.Key), max(g.Delay, time.Duration(res.Number))
	case res.Status == proto.Refused:
		g.Others = append(g.Others, Other{m.Key, uint64(res.Number)})
	case res.Status == proto.Present:
		g.Others = append(g.Others, Other{Key: m.Key})
	default:
		g.Unreached = append(g.Unreached, m.Key)
	}
}

// Flight is one call of a loader, which any caller in the process may share.
// A caller joins only the flight that the owner has just named as the lease's
// holder, so one who arrives after a Set or Delete never gets an older result.
type Flight struct {
	Token uint64   // zero if it has no lease, because no owner could be reached
	Keys  []string // sorted

	Loaded chan struct{} // closed once Values and Err are set
	Done   chan struct{} // closed once the owners have been told too
	Values map[string]string
	Err    error
}

// NewFlight returns a flight that has yet to load.
func NewFlight(token uint64, keys []string) *Flight {
	return &Flight{Token: token, Keys: keys, Loaded: make(chan struct{}), Done: make(chan struct{})}
}

// HasLoaded reports whether Values and Err are set.
func (f *Flight) HasLoaded() bool {
	select {
	case <-f.Loaded:
		return true
	default:
		return false
	}
}

// Renew returns the mutations that keep the flight's leases alive.
func (f *Flight) Renew() []proto.Mutation {
	ms := make([]proto.Mutation, len(f.Keys))
	for i, key := range f.Keys {
		ms[i] = proto.Mutation{Kind: proto.RenewLoad, Key: key, Expect: f.Token}
	}
	return ms
}

// Land returns the mutations that store what was loaded, each with the options of
// like, or that give the leases back. A key with no record is remembered as absent
// for negativeTTL, or else removed.
func (f *Flight) Land(like proto.Mutation, negativeTTL time.Duration) []proto.Mutation {
	if negativeTTL == 0 {
		negativeTTL = -1
	}
	ms := make([]proto.Mutation, len(f.Keys))
	for i, key := range f.Keys {
		switch value, found := f.Values[key]; {
		case f.Err != nil:
			ms[i] = proto.Mutation{Kind: proto.AbandonLoad, Number: 1}
		case found:
			ms[i] = like
			ms[i].Kind, ms[i].Value = proto.Fill, value
		default:
			ms[i] = proto.Mutation{Kind: proto.Fill, Absent: true, TTL: negativeTTL}
		}
		ms[i].Key, ms[i].Expect = key, f.Token
	}
	return ms
}

// Unstored returns the mutation that gives back a lease which the answer to a
// Fill has left in force, if it has.
func Unstored(fill *proto.Mutation, st proto.Status) (proto.Mutation, bool) {
	return proto.Mutation{Kind: proto.AbandonLoad, Key: fill.Key, Expect: fill.Expect, Absent: fill.Absent},
		st == proto.Full || st == proto.TooLarge || st == proto.NoReplicas
}
