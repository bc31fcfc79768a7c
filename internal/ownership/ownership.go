// Package ownership tracks what a node holds of one range, and whether it may
// answer for it. It has no lock, clock or I/O.
//
//	None ─snapshot begins→ Copying ─snapshot ends→ Replica ⇄ Owner
//
// A replica becomes the owner by a transfer or a promotion, and an owner becomes
// a replica by a transfer. Any copy may be discarded, and a range of which no copy
// is left is founded empty.
package ownership

import "github.com/shoalcache/shoal/internal/clock"

// Role is what a node holds of a range.
type Role uint8

// The roles, from least to most.
const (
	None    Role = iota
	Copying      // part of a snapshot, which is of no use yet
	Replica
	Owner
)

// transfer is how far an owner has come in giving its range away.
type transfer uint8

const (
	notTransferring transfer = iota
	writesPaused             // the log stands still while the followers catch up
	offered                  // the transferee may have taken it, so reads have stopped too
)

// State is one node's standing in one range. The zero value holds nothing.
type State struct {
	role      Role
	transfer  transfer
	reserved  bool // a transfer has been scheduled; this outlasts a change of role
	recovered bool
	swapping  bool // so does this
	// undisputed: every claim in sight agrees that this node owns the range.
	// quarantined: it was owned while the node had no quorum, and may have been given to another.
	// merging: a losing copy's divergent keys are still being removed.
	undisputed, quarantined, merging bool

	generation uint64
	fence      uint64     // the token of the recovery round that holds the range still
	fenceUntil clock.Time // in case that round's coordinator dies
}

// Role returns what the node holds.
func (s *State) Role() Role { return s.role }

// Complete reports whether the node holds a whole copy.
func (s *State) Complete() bool { return s.role >= Replica }

// Generation changes with each change of role and each merge. Work that lets go
// of the range's lock compares it, to learn whether what it read still stands.
func (s *State) Generation() uint64 { return s.generation }

// Serves reports whether the node answers reads as the owner.
func (s *State) Serves() bool {
	return s.role == Owner && s.undisputed && !s.quarantined && !s.merging && s.transfer != offered && s.fence == 0
}

// Writable reports whether it takes writes too.
func (s *State) Writable() bool { return s.Serves() && s.transfer == notTransferring }

// Become changes the role, and ends whatever belonged to the old one. A fence stays.
func (s *State) Become(role Role) {
	if s.role == Owner {
		s.undisputed, s.quarantined = false, false
	}
	s.role, s.transfer, s.recovered, s.merging = role, notTransferring, false, false
	s.generation++
}

// EndSnapshot notes that the copy is complete.
func (s *State) EndSnapshot() { s.role = Replica }

// SetSwapping says whether a whole copy is being replaced by a snapshot that has
// arrived whole. For that moment the node holds neither, yet has lost nothing.
func (s *State) SetSwapping(on bool) { s.swapping = on }

// Swapping reports whether the copy must be neither described nor discarded just now.
func (s *State) Swapping() bool { return s.swapping }

// MarkRecovered notes that the copy was read from disk.
func (s *State) MarkRecovered() { s.recovered = true }

// Recovered reports whether the copy was read from disk, and not used since.
func (s *State) Recovered() bool { return s.recovered }

// SetUndisputed says whether every claim in sight agrees that this node is the owner.
func (s *State) SetUndisputed(undisputed bool) { s.undisputed = undisputed }

// Disputed reports whether the node takes itself for the owner, and the claims do not.
func (s *State) Disputed() bool { return s.role == Owner && !s.undisputed }

// SetQuarantine stops an owner from serving, or lets it go on.
func (s *State) SetQuarantine(on bool) { s.quarantined = on && s.role == Owner }

// ScheduleTransfer keeps other transfers and promotions off the range until EndTransfer.
func (s *State) ScheduleTransfer() { s.reserved = true }

// Transferring reports whether a transfer has been scheduled and has not ended.
func (s *State) Transferring() bool { return s.reserved }

// PauseWrites holds an owner's log still, so that its followers can reach the end.
func (s *State) PauseWrites() {
	if s.role == Owner {
		s.transfer = writesPaused
	}
}

// WritesPaused reports whether the log must stand still for a transfer.
func (s *State) WritesPaused() bool { return s.transfer != notTransferring }

// Offer stops reads, as the transferee is about to be told where the log ends.
func (s *State) Offer() { s.transfer = offered }

// Offered reports whether the transferee may have taken the range.
func (s *State) Offered() bool { return s.transfer == offered }

// ResumeWrites lets the range go on after a transfer that is known not to have happened.
func (s *State) ResumeWrites() { s.transfer = notTransferring }

// EndTransfer undoes ScheduleTransfer, whatever came of it.
func (s *State) EndTransfer() { s.reserved = false }

// BeginMerge stops serving while divergent keys are removed, and voids the work
// of functions that read them.
func (s *State) BeginMerge() {
	s.merging = true
	s.generation++
}

// EndMerge lets the range serve again.
func (s *State) EndMerge() { s.merging = false }

// Fence holds the range still for a recovery round, in place of any earlier round.
func (s *State) Fence(token uint64, until clock.Time) { s.fence, s.fenceUntil = token, until }

// Fenced reports whether a recovery round holds the range still.
func (s *State) Fenced() bool { return s.fence != 0 }

// FencedBy reports whether the given round does.
func (s *State) FencedBy(token uint64) bool { return s.fence == token }

// Unfence ends the given round's fence, and reports whether there was one.
func (s *State) Unfence(token uint64) bool {
	if !s.FencedBy(token) {
		return false
	}
	s.fence = 0
	return true
}

// Tick lets a fence lapse, and reports whether one did.
func (s *State) Tick(now clock.Time) bool {
	return s.Fenced() && now > s.fenceUntil && s.Unfence(s.fence)
}

// MayPromote reports whether the given round may make this node the owner, from
// its copy or, if empty is set, from nothing.
func (s *State) MayPromote(token uint64, empty bool) bool {
	asDescribed := empty && !s.Complete() || !empty && s.Complete()
	return s.FencedBy(token) && !s.reserved && asDescribed
}
