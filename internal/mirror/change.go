package mirror

import (
	"encoding/binary"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Op says what a [Change] asks of the region that gets it. The numbers are part of the wire.
type Op uint8

// The ops.
const (
	Remove       Op = iota + 1 // Key
	Merge                      // State and Members into Key
	DeletePrefix               // Key is the prefix, and Base is zero or when it was deleted
	DeleteTag                  // likewise
	Flush                      // the cache's entries, as changes of up to Age ago were lost
	Drop                       // the entries from before Base, as deletes up to then were lost
	Pull                       // send all that is mirrored
	ops
)

// Change is one piece of news of a range, on its way to another region.
type Change struct {
	Op    Op
	Range slot.Range
	Key   proto.Key
	Age   time.Duration
	State

	Renewed bool // its deadline has been put off by a hit

	// Of a set. Members may be any of them, and Len and Size describe the whole.
	Members   []Member
	Whole     bool // the rest of the members follow
	Len, Size int64
}

const (
	changeRenewed = 1 << iota
	changeWhole
	changeDeadline
)

// Append encodes ch. A deadline travels as the time that is left, so no clocks need agree.
func (ch *Change) Append(b []byte, now clock.Time) []byte {
	b = append(proto.AppendRange(b, ch.Range), 0, 0, 0, 0)
	start := len(b)
	b = ch.Key.Append(append(b, byte(ch.Op)))
	switch ch.Op {
	case Merge:
		b = ch.appendState(b, now)
	case DeletePrefix, DeleteTag, Drop:
		b = proto.AppendText(b, string(DotOf(ch.Base)))
	case Flush:
		b = binary.AppendVarint(b, int64(ch.Age))
	}
	binary.LittleEndian.PutUint32(b[start-4:], uint32(len(b)-start))
	return b
}

func (ch *Change) appendState(b []byte, now clock.Time) []byte {
	var flags byte
	var origin [128]byte
	a := &ch.Attrs
	for i, set := range [...]bool{ch.Renewed, ch.Whole, a.Deadline != 0} {
		if set {
			flags |= 1 << i
		}
	}
	b = proto.AppendText(append(b, byte(ch.Kind), flags), proto.View(ch.Origin.Append(origin[:0])))
	if a.Deadline != 0 {
		b = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(b, int64(a.Deadline.Sub(now))), int64(a.Grace)), int64(a.LoadTime))
	}
	if b = proto.AppendText(b, string(a.Tags)); ch.Kind == kind.Plain {
		return proto.AppendText(b, ch.Value)
	}
	b = binary.AppendVarint(binary.AppendVarint(b, ch.Len), ch.Size)
	for _, m := range ch.Members {
		b = proto.AppendText(proto.AppendText(proto.AppendText(b, m.Name), string(m.Added)), string(m.Removed))
	}
	return b
}

// Cut splits the first encoded change off a batch, and says which range it is for.
func Cut(batch []byte) (id slot.Range, change, rest []byte, ok bool) {
	in := proto.NewReader(batch)
	if id, rest = in.Range(), in.Rest(); in.Bad() || len(rest) < 4 || uint64(binary.LittleEndian.Uint32(rest)) > uint64(len(rest)-4) {
		return 0, nil, nil, false
	}
	end := len(batch) - len(rest) + 4 + int(binary.LittleEndian.Uint32(rest))
	return id, batch[:end], batch[end:], true
}

// Decode reads what Cut has split off. Its strings point into encoded.
func Decode(encoded []byte, now clock.Time) (ch Change, ok bool) {
	in := proto.NewReader(encoded)
	ch.Range = in.Range()
	in = proto.NewReader(in.Rest()[4:])
	switch ch.Op, ch.Key = Op(in.Byte()), in.Key(); ch.Op {
	case Merge:
		ch.readState(&in, now)
	case DeletePrefix, DeleteTag, Drop:
		ch.Base = StampOf(in.Text())
	case Flush:
		ch.Age = time.Duration(in.Varint())
	}
	return ch, !in.Bad() && ch.Op > 0 && ch.Op < ops && (ch.Op > Merge || slot.RangeOf(ch.Key.Name) == ch.Range)
}

func (ch *Change) readState(in *proto.Reader, now clock.Time) {
	ch.Kind = kind.Kind(in.Byte())
	flags, a := in.Byte(), &ch.Attrs
	ch.Renewed, ch.Whole = flags&changeRenewed != 0, flags&changeWhole != 0
	var ok bool
	if ch.Origin, ok = OriginOf(in.Text()); flags&changeDeadline != 0 {
		a.Deadline = max(now.Add(time.Duration(in.Varint())), 1)
		a.Grace, a.LoadTime = max(time.Duration(in.Varint()), 0), max(time.Duration(in.Varint()), 0)
	}
	switch a.Tags = in.Tags(); ch.Kind {
	case kind.Plain:
		ch.Value = in.Text()
		ok = ok && len(ch.Value) <= proto.MaxValue
	case kind.Missing, kind.Set:
		for ch.Len, ch.Size = in.Varint(), in.Varint(); in.More(); {
			m := Member{in.Text(), Dots(in.Text()), Dots(in.Text())}
			ch.Members, ok = append(ch.Members, m), ok && len(m.Added)%StampSize == 0 && len(m.Removed)%StampSize == 0
		}
	default:
		ok = false
	}
	if !ok {
		in.Fail()
	}
}
