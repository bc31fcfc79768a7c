package majority

import (
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Member is a node in the view.
type Member struct {
	Voter
	// Linked says that it is this node, or has answered a ping on an open link.
	Linked bool
	// Known says that the others have linked with it too, or have had time to. Were
	// it a voter sooner, they might be short of their quorum.
	Known bool
}

// Surroundings is what a node sees of its cluster.
type Surroundings struct {
	View []Member // oldest first, with this node
	// Until returns when the last answer of a peer stops counting, or zero.
	Until func(ID) clock.Time
	// MayFound says that the node has met everyone that it has heard of, and reaches
	// most of its seeds or an outsider that has its quorum.
	MayFound bool
	// Refuses reports whether nothing listens at an address.
	Refuses func(addr string) bool
}

// Audience is who must hear the record at once. The rest can wait for a pong.
type Audience struct {
	All bool
	One ID
}

// Agreement is one node's part in the agreement.
//
// A linked peer that has told no record is an outsider: it runs an older release,
// or has another Quorum. It counts as a voter, and its vote is taken for granted.
type Agreement struct {
	self     ID
	patience time.Duration
	record   Record
	serial   uint64
	heard    map[ID]*Record
	// left holds those who have said goodbye after their last record. They never
	// vote or answer again, so most of the other voters make a majority.
	left map[ID]bool

	wantedAt   clock.Time // since when it has wanted to found or to propose, or zero
	promisedAt clock.Time // when Promised last rose
	joinedAt   clock.Time // when it took up its line
	scratch    []clock.Time
}

// New returns the part of a node that has no electorate. patience is how long
// another node's attempt is left alone.
func New(self ID, patience time.Duration) *Agreement {
	return &Agreement{self: self, patience: patience, serial: 1, heard: map[ID]*Record{}, left: map[ID]bool{}}
}

// Record returns what peers are to be told, and a number that changes when it does.
func (a *Agreement) Record() (_ Record, serial uint64) { return a.record, a.serial }

// Hear takes a peer's record. Step must follow before the next Until.
func (a *Agreement) Hear(from ID, r Record) { a.heard[from] = &r }

// Left notes a goodbye that came on a link, and so after the peer's last record.
func (a *Agreement) Left(id ID) { a.left[id] = true }

// Voters returns the agreed voters that have not left.
func (a *Agreement) Voters() []Voter {
	return slices.DeleteFunc(slices.Clone(a.record.Agreed.Voters), func(v Voter) bool { return a.left[v.ID] })
}

// Joining reports whether this node is about to be a voter with its quorum.
func (a *Agreement) Joining() bool {
	r := &a.record
	if r.Quorate {
		return !r.Agreed.has(a.self)
	}
	return a.wantedAt != 0 || !r.Bound && r.Agreed.has(a.self)
}

// Until returns when the quorum lapses, given when each peer's answer does.
func (a *Agreement) Until(until func(ID) clock.Time) clock.Time {
	t := a.most(a.record.Agreed.Voters, until)
	if a.record.Next.Version != 0 {
		t = min(t, a.most(a.record.Next.Voters, until))
	}
	return t
}

func (a *Agreement) most(voters []Voter, until func(ID) clock.Time) clock.Time {
	times := a.scratch[:0]
	for _, v := range voters {
		switch {
		case a.left[v.ID]:
		case v.ID == a.self:
			times = append(times, clock.Never)
		case a.inLine(v.ID):
			times = append(times, until(v.ID))
		default:
			times = append(times, 0)
		}
	}
	if a.scratch = times; len(times) == 0 {
		return 0
	}
	slices.Sort(times)
	return times[(len(times)-1)/2]
}

// inLine reports whether a peer is in this node's line, or is an outsider.
func (a *Agreement) inLine(id ID) bool {
	r := a.heard[id]
	return r == nil || r.Agreed.Founding == a.record.Agreed.Founding
}

// learn takes up the best line among those linked, and the latest that is known of it.
func (a *Agreement) learn(now clock.Time, s Surroundings) {
	r := &a.record
	a.catchUp()
	r.Quorate = now < a.Until(s.Until)
	best := r
	for _, m := range s.View {
		if o := a.heard[m.ID]; o != nil && m.Linked && o.outranks(best) {
			best = o
		}
	}
	if best.Agreed.Founding != r.Agreed.Founding {
		*r, a.joinedAt = Record{Agreed: best.Agreed}, now
		a.catchUp()
	}
}

func (a *Agreement) catchUp() {
	for _, o := range a.heard {
		if o.Agreed.Founding == a.record.Agreed.Founding {
			a.record.merge(o)
		}
	}
}

// forget drops what is known of nodes that are gone, once it has been merged.
func (a *Agreement) forget(view []Member) {
	maps.DeleteFunc(a.left, func(id ID, _ bool) bool { return !a.record.Agreed.has(id) && !a.record.Next.has(id) })
	maps.DeleteFunc(a.heard, func(id ID, _ *Record) bool { return !inView(view, id) })
}

func inView(view []Member, id ID) bool {
	return slices.ContainsFunc(view, func(m Member) bool { return m.ID == id })
}
