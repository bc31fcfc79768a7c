// Package replicate holds the bookkeeping of one range's log: positions in it
// ([Offset]), the records that replicas have yet to acknowledge ([Backlog]), and
// the keys changed while a copy was out of reach ([Journal]).
//
// It does no I/O and takes no locks. Programs that only use the cache have no
// need to import it.
//
// The machinery that copies a range to its replicas is in internal/replication.
package replicate

// Offset is a position in a range's log. Its high bits are the epoch, which
// grows with each change of owner, so offsets keep growing across a failover
// that loses the end of the log.
type Offset uint64

const counterBits = 40

// Epoch returns the term of ownership in which o was written.
func (o Offset) Epoch() uint32 { return uint32(o >> counterBits) }

// FirstOf returns the first offset of an epoch.
func FirstOf(epoch uint32) Offset { return Offset(epoch) << counterBits }
