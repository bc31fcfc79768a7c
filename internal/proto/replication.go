package proto

import (
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// FollowRequest is the body of OpFollow: an owner's word on which ranges a peer is to hold.
type FollowRequest struct {
	Drop   []slot.Range `msgpack:"Drop"`
	Follow []Follow     `msgpack:"Follow"`
}

// Follow asks a peer to follow one range.
type Follow struct {
	Range     slot.Range       `msgpack:"Range"`
	At        lineage.Position `msgpack:"At"`
	Resumable bool             `msgpack:"Resumable"` // the owner has kept its log since From
	From      replicate.Offset `msgpack:"From"`
}

// FollowReply has a standing for each range that was to be followed.
type FollowReply struct {
	Standings []Standing `msgpack:"Standings"`
}

// Standing is where a peer stands on a range that it is asked to follow.
type Standing struct {
	Accepted bool             `msgpack:"Accepted"`
	Diverged bool             `msgpack:"Parted"` // it holds writes that the owner lacks
	Resume   bool             `msgpack:"Resume"` // it needs only the log after Offset
	Offset   replicate.Offset `msgpack:"Offset"`
}

// A request of OpRecords is a batch: a byte of flags, then records. The reply is
// OK, then a [Rejection] for each range whose records were not applied.

// AppendBatchHeader starts a batch. With sync, the replica saves it before it replies.
func AppendBatchHeader(b []byte, sync bool) []byte { return append(b, bit(sync, 1)) }

// BatchHeader reads the start of a batch.
func (r *Reader) BatchHeader() (sync bool) { return r.u8()&1 != 0 }

// Rejection says why a replica did not apply a range's records.
type Rejection struct {
	Range  slot.Range
	Status Status
}

// Append encodes j.
func (j Rejection) Append(b []byte) []byte { return append(AppendRange(b, j.Range), byte(j.Status)) }

// Rejection reads a rejection.
func (r *Reader) Rejection() Rejection { return Rejection{r.Range(), r.Status()} }

// Evicted is the body of OpEvicted: a replica has had to evict an entry.
type Evicted struct {
	Key     Key
	Version uint64
}

// Append encodes e.
func (e Evicted) Append(b []byte) []byte {
	return appendText(appendU64(e.Key.Cache.Append(b), e.Version), e.Key.Name)
}

// Evicted reads a replica's eviction.
func (r *Reader) Evicted() Evicted {
	cache, version := r.CacheID(), r.u64()
	return Evicted{Key{cache, r.key()}, version}
}

// A request of OpReserve is a cache's id and the room needed. The reply is Full,
// or OK and the room reserved.

// AppendRoom encodes room.
func AppendRoom(b []byte, room store.Room) []byte {
	return appendUvarint(appendVarint(b, room.Bytes), room.Entries)
}

// Room reads an amount of room.
func (r *Reader) Room() store.Room {
	return store.Room{Bytes: max(r.varint(), 0), Entries: r.upTo(1 << 30)}
}
