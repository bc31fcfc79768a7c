// Package proto holds every encoding that crosses a link or reaches the disk.
// Frequent messages are hand-written binary, and the rest are msgpack structs
// whose keys are spelled out in their tags. A number, a tag or the order of a
// binary field is part of a released format: see "Changing a format" in
// docs/architecture.md.
package proto

// Op says what a message is for. The mesh has 0 to 15.
type Op uint8

// Requests on behalf of a caller.
const (
	OpRead Op = iota + 16
	OpWrite
	OpCall
	OpKeys
	OpDeletePrefix
	OpStats
	OpSettle
)

// OpDeleteTag is a request on behalf of a caller, in wire 2.
const OpDeleteTag Op = 50

// OpCopies is a request on behalf of a caller, in wire 2.
const OpCopies Op = 100

// Requests between the holders of a range. The two revocations also come as notices.
const (
	OpRevoke Op = iota + 23
	OpRevokeRanges
	OpReserve
	OpFollow
	OpRecords
	OpTransfer
)

// Requests of a recovery round, from the coordinator.
const (
	OpPrepare Op = iota + 29
	OpDivergence
	OpCommit
)

// Notices, which have no reply, and which nothing sent later overtakes.
const (
	OpCache Op = iota + 32
	OpClaims
	OpPlan
	OpEvicted
	OpHeat
	OpLoadEnded
	OpPush
)
