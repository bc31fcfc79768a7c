package shard

import (
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Every missing key has the same version, so one that is made and removed again would
// pass for unchanged. An owner therefore notes the missing keys that callers watch, until
// they are written. To forget one is safe: it then counts as changed.

// maxMissing is how many a node notes before its ranges begin to forget.
const maxMissing = 256 * slot.Ranges

func (r *Range) hashOf(key proto.Key) lease.Hash {
	return lease.HashOf(r.env.seed^uint64(key.Cache), key.Name)
}

// watchMissing returns a stamp's version. It takes the lock.
func (r *Range) watchMissing(key proto.Key) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, hash := uint64(r.log.Offset())+1, r.hashOf(key)
	if _, noted := r.missing[hash]; noted {
		return now
	}
	if len(r.missing) >= maxMissing/slot.Ranges && r.env.missing.Load() >= maxMissing {
		r.forgetMissing()
	}
	if r.missing == nil {
		r.missing = map[lease.Hash]uint64{}
	}
	r.missing[hash] = now
	r.env.missing.Add(1)
	return now
}

// stillMissing reports whether key has been missing since watchMissing. It takes the lock.
func (r *Range) stillMissing(key proto.Key, version uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	since, noted := r.missing[r.hashOf(key)]
	return noted && since <= version
}

func (r *Range) notMissing(key proto.Key) {
	before := len(r.missing)
	delete(r.missing, r.hashOf(key))
	r.env.missing.Add(int64(len(r.missing) - before))
}
