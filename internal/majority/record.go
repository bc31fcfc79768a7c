// Package majority agrees on who counts towards a quorum, as members come and go.
//
// The voters of one [Electorate] choose the next by single-decree Paxos. There are
// no requests or replies: each node tells its peers its [Record], and takes from
// theirs whatever is later than its own. A node has its quorum while it reaches
// most of the voters, and most of any that have been proposed in their place. A
// peer tells its record before it answers a ping, so a node that has missed a
// change hears of it from any majority of the voters that it knows.
//
// Nothing here has a lock, clock, random source, goroutine or I/O.
package majority

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
)

// ID is a node's boot id. A node that restarts is a new one, so none forgets a vote.
type ID = proto.MemberID

// Voter is a member of an electorate.
type Voter struct {
	ID   ID     `msgpack:"ID"`
	Addr string `msgpack:"Addr"`
}

// Ballot numbers an attempt to change an electorate.
type Ballot struct {
	N  uint64 `msgpack:"N"`
	By ID     `msgpack:"By"`
}

func (b Ballot) compare(o Ballot) int { return cmp.Or(cmp.Compare(b.N, o.N), cmp.Compare(b.By, o.By)) }

// Electorate is a set of voters. Its slice is shared, and never changes.
type Electorate struct {
	// Founding names the line of electorates, each chosen by the one before, that
	// this one is in. Its N exceeds that of any line which the founder gave up.
	Founding Ballot `msgpack:"Founding"`
	// Version counts along that line from 1. It is 0 for no electorate.
	Version uint64 `msgpack:"Version"`
	// Origin is the ballot that first proposed it. It settles a tie, which can
	// arise only where outsiders' votes were taken for granted.
	Origin Ballot  `msgpack:"Origin"`
	Voters []Voter `msgpack:"Voters"`
}

// compare orders two electorates of one line.
func (e *Electorate) compare(o *Electorate) int {
	return cmp.Or(cmp.Compare(e.Version, o.Version), e.Origin.compare(o.Origin))
}

func (e *Electorate) is(o *Electorate) bool { return e.Founding == o.Founding && e.compare(o) == 0 }

func (e *Electorate) has(id ID) bool {
	return slices.ContainsFunc(e.Voters, func(v Voter) bool { return v.ID == id })
}

// Record is all that a node tells its peers.
type Record struct {
	Agreed Electorate `msgpack:"Agreed"`
	// Promised is the highest ballot that it has heard of for the next electorate.
	Promised Ballot `msgpack:"Promised"`
	// Next is the proposal of the highest ballot that it knows to have made one,
	// which is Proposed. The record is a vote for Next if that is Promised too.
	Proposed Ballot     `msgpack:"Proposed"`
	Next     Electorate `msgpack:"Next"`

	Quorate bool `msgpack:"Quorate"`
	// Bound says that it has had its quorum in this line, which may therefore be
	// serving somewhere.
	Bound bool `msgpack:"Bound"`
}

// merge takes whatever is later from a record of the same line.
func (r *Record) merge(o *Record) {
	switch order := o.Agreed.compare(&r.Agreed); {
	case order < 0:
		return
	case order > 0:
		r.agree(o.Agreed)
	}
	if o.Promised.compare(r.Promised) > 0 {
		r.Promised = o.Promised
	}
	if o.Proposed.compare(r.Proposed) > 0 {
		r.Proposed, r.Next = o.Proposed, o.Next
	}
}

func (r *Record) agree(e Electorate) { *r = Record{Agreed: e, Quorate: r.Quorate, Bound: r.Bound} }

// outranks says which of two lines goes on when they meet. A node that started
// alone has agreed nothing with anybody, and gives way. Otherwise a line that
// serves does not give way to the survivors of one that does not.
func (r *Record) outranks(o *Record) bool {
	a, b := &r.Agreed, &o.Agreed
	return cmp.Or(
		prefer(a.Version > 0, b.Version > 0),
		prefer(a.Version > 1 || len(a.Voters) > 1, b.Version > 1 || len(b.Voters) > 1),
		prefer(r.Quorate, o.Quorate),
		cmp.Compare(a.Founding.N, b.Founding.N),
		cmp.Compare(len(a.Voters), len(b.Voters)),
		a.Founding.compare(b.Founding),
	) > 0
}

func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}
