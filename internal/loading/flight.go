package loading

import (
	"errors"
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

	Loaded  chan struct{} // closed once Results and Err are set
	Done    chan struct{} // closed once the owners have been told too
	Results map[string]Result
	Err     error

	current map[string]bool // the keys with tags whose owners vouched for the load; set before Done
}

// Result is what a loader made of one key. The zero value says that there is no record.
type Result struct {
	Found bool
	// Private results, errors and absences included, are for the flight's own caller.
	Private bool
	// Refused says that the codec could not encode the value.
	Refused bool
	// Write has the encoded value, and the options with which to store it.
	Write proto.Mutation
	// Unencoded is set for a value that will not be stored. Each caller gets its own from it.
	Unencoded func() any
}

// privateTicket marks the AbandonLoad of a private result. An owner that does not
// know it ends the lease all the same.
const privateTicket = 1

// NewFlight returns a flight that has yet to load.
func NewFlight(token uint64, keys []string) *Flight {
	return &Flight{Token: token, Keys: keys, Loaded: make(chan struct{}), Done: make(chan struct{})}
}

// HasLoaded reports whether Results and Err are set.
func (f *Flight) HasLoaded() bool {
	select {
	case <-f.Loaded:
		return true
	default:
		return false
	}
}

// Storable reports whether every result of a flight that has loaded may be stored.
func (f *Flight) Storable() bool {
	for _, r := range f.Results {
		if r.Private || r.Unencoded != nil {
			return false
		}
	}
	return f.Err == nil
}

// Renew returns the mutations that keep the flight's leases alive.
func (f *Flight) Renew() []proto.Mutation {
	ms := make([]proto.Mutation, len(f.Keys))
	for i, key := range f.Keys {
		ms[i] = proto.Mutation{Kind: proto.RenewLoad, Key: key, Expect: f.Token}
	}
	return ms
}

// Land returns the mutations that store what was loaded, or that give the leases
// back. A key with no record is remembered as absent for negativeTTL, or else removed.
//
// stale says that the flight was to replace values past their TTL. Those that a
// private result cannot replace are removed, so that callers go back to the source.
func (f *Flight) Land(negativeTTL time.Duration, stale bool) []proto.Mutation {
	if negativeTTL == 0 {
		negativeTTL = -1
	}
	ms := make([]proto.Mutation, len(f.Keys))
	for i, key := range f.Keys {
		switch r := f.Results[key]; {
		case r.Private && stale && f.Err == nil:
			ms[i] = proto.Mutation{Kind: proto.Fill, TTL: -1}
		case r.Private:
			ms[i] = proto.Mutation{Kind: proto.AbandonLoad, Ticket: privateTicket}
		case errors.Is(f.Err, proto.ErrNotFound), r.Unencoded != nil: // the source may be well
			ms[i] = proto.Mutation{Kind: proto.AbandonLoad}
		case f.Err != nil:
			ms[i] = proto.Mutation{Kind: proto.AbandonLoad, Number: 1}
		case r.Found:
			ms[i] = r.Write
			ms[i].Kind = proto.Fill
		default:
			ms[i] = proto.Mutation{Kind: proto.Fill, Absent: true, TTL: negativeTTL, Retag: r.Write.Retag, Tags: r.Write.Tags}
		}
		ms[i].Key, ms[i].Expect = key, f.Token
	}
	return ms
}

// Landed notes the answer to one of Land's mutations.
func (f *Flight) Landed(m *proto.Mutation, res proto.Result) {
	if m.Tags == "" || res.Number == 0 {
		return
	}
	if f.current == nil {
		f.current = map[string]bool{}
	}
	f.current[m.Key] = true
}

// MayBeOutdated reports whether one of a result's tags may have been deleted during
// the load. That leaves the lease in force, so a caller may have joined afterwards.
func (f *Flight) MayBeOutdated(key string) bool {
	if f.Token == 0 || f.Results[key].Write.Tags == "" {
		return false
	}
	select {
	case <-f.Done:
		return !f.current[key]
	default:
		return true
	}
}

// Unstored returns the mutation that gives back a lease which the answer to a
// Fill has left in force, if it has.
func Unstored(fill *proto.Mutation, st proto.Status) (proto.Mutation, bool) {
	return proto.Mutation{Kind: proto.AbandonLoad, Key: fill.Key, Expect: fill.Expect, Absent: fill.Absent},
		st == proto.Full || st == proto.TooLarge || st == proto.NoReplicas || st == proto.Upgrading
}
