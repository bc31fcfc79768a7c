// Package mirror holds the rules by which regions come to agree on a key, whatever
// the order in which they hear of its changes and however often, and the form in which
// changes travel between them. It has no lock, clock or I/O.
package mirror

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// Region stands for a region's name. It is never zero.
type Region uint32

// RegionOf returns the id of the named region.
func RegionOf(name string) Region {
	h := fnv.New32a()
	_, _ = h.Write([]byte(name)) // never fails
	return Region(max(h.Sum32(), 1))
}

// Stamp orders the writes of all regions. The zero value comes before any.
type Stamp struct {
	Time   int64 // by a [Clock]
	Region Region
}

// StampSize is the length of an encoded stamp.
const StampSize = len(proto.BlankOrigin)

// Unstamped returns the stamp of whatever a region stored without a bridge.
func Unstamped(r Region) Stamp { return Stamp{1, r} }

// Compare orders stamps by time, and then by region.
func (s Stamp) Compare(o Stamp) int {
	return cmp.Or(cmp.Compare(s.Time, o.Time), cmp.Compare(s.Region, o.Region))
}

// After reports whether s is later than o.
func (s Stamp) After(o Stamp) bool { return s.Time > o.Time || s.Time == o.Time && s.Region > o.Region }

// Next returns a stamp that is only just later than s.
func (s Stamp) Next() Stamp { return Stamp{s.Time + 1, s.Region} }

// Later returns the later of two stamps.
func Later(a, b Stamp) Stamp {
	if b.After(a) {
		return b
	}
	return a
}

// Append encodes s.
func (s Stamp) Append(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(b, uint64(s.Time)), uint32(s.Region))
}

// StampOf decodes the stamp that starts encoded. It is zero if there is none.
func StampOf(encoded string) Stamp {
	if len(encoded) < StampSize {
		return Stamp{}
	}
	b := []byte(encoded[:StampSize])
	return Stamp{int64(binary.LittleEndian.Uint64(b)), Region(binary.LittleEndian.Uint32(b[8:]))}
}

// Clock is a node's hybrid logical clock, in nanoseconds. It runs with the monotonic
// clock, and jumps forward to any time that it witnesses: its own wall clock's, or
// another region's. So it keeps ticking even while it is ahead of its wall clock.
type Clock struct{ shift atomic.Int64 }

// At returns the clock's time.
func (c *Clock) At(now clock.Time) int64 { return int64(now) + c.shift.Load() }

// Witness makes sure that the clock is not behind t.
func (c *Clock) Witness(t int64, now clock.Time) {
	for shift := c.shift.Load(); t-int64(now) > shift && !c.shift.CompareAndSwap(shift, t-int64(now)); {
		shift = c.shift.Load()
	}
}
