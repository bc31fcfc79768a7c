package mirror

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// Origin says which writes made an entry. It is stored with the entry.
type Origin struct {
	Latest Stamp // the last write of any sort
	// Base is the last Set or Delete. It ends every value before it, and every share
	// and member that is not later.
	Base  Stamp
	Timed Stamp // the write that chose the deadline and the tags
	// Born is when this copy of a set began. One that began later than another may
	// lack members which no further change will bring.
	Born    Stamp
	Counted bool    // Base left no value, so the shares are all that there is
	Decimal bool    // the counter is text, as Redis's clients keep one
	Shares  []Share // in the order of Born
}

// Share is what one region has added to a counter. A region that has lost its copy
// begins another share, so that the first still counts when it comes back.
type Share struct {
	Born Stamp
	At   int64 // the time of the last Incr
	Sum  int64
}

// maxShares bounds a counter. Past it the oldest share is lost.
const maxShares = 64

const (
	originCounted = 1 << iota
	originDecimal
)

// Written returns the origin of a value that was stored whole.
func Written(s Stamp) Origin { return Origin{Latest: s, Base: s, Timed: s} }

// Append encodes o. It starts with Latest, which is all of it after a plain Set.
func (o *Origin) Append(b []byte) []byte {
	if b = o.Latest.Append(b); o.Base == o.Latest && o.Timed == o.Latest && o.Born == (Stamp{}) && !o.Counted && len(o.Shares) == 0 {
		return b
	}
	if b = append(o.Born.Append(o.Timed.Append(o.Base.Append(b))), 0); o.Counted {
		b[len(b)-1] |= originCounted
	}
	if o.Decimal {
		b[len(b)-1] |= originDecimal
	}
	for _, s := range o.Shares {
		b = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(s.Born.Append(b), uint64(s.At)), uint64(s.Sum))
	}
	return b
}

// OriginOf decodes an origin.
func OriginOf(encoded string) (o Origin, ok bool) {
	const headSize, shareSize = 4*StampSize + 1, StampSize + 16
	if len(encoded) == StampSize {
		return Written(StampOf(encoded)), true
	}
	shares := (len(encoded) - headSize) / shareSize
	if shares < 0 || shares > maxShares || len(encoded) != headSize+shares*shareSize {
		return o, false
	}
	o = Origin{
		Latest: StampOf(encoded), Base: StampOf(encoded[StampSize:]), Timed: StampOf(encoded[2*StampSize:]), Born: StampOf(encoded[3*StampSize:]),
		Counted: encoded[headSize-1]&originCounted != 0, Decimal: encoded[headSize-1]&originDecimal != 0,
	}
	for rest := encoded[headSize:]; rest != ""; rest = rest[shareSize:] {
		b := []byte(rest[StampSize:shareSize])
		o.Shares = append(o.Shares, Share{StampOf(rest), int64(binary.LittleEndian.Uint64(b)), int64(binary.LittleEndian.Uint64(b[8:]))})
	}
	return o, true
}

// Add counts an Incr towards the newest share of the region that stamped it.
func (o *Origin) Add(s Stamp, delta int64) {
	o.Latest = s
	for i, share := range slices.Backward(o.Shares) {
		if share.Born.Region == s.Region {
			o.Shares[i].At, o.Shares[i].Sum = s.Time, share.Sum+delta
			return
		}
	}
	o.Shares = append(o.Shares, Share{Born: s, At: s.Time, Sum: delta})
}

// State is what a region knows of a key, but for the members of a set.
type State struct {
	Kind kind.Kind // Plain, Set, or Missing for a tombstone
	Origin
	Value string      // of a counter, with the shares added
	Attrs store.Attrs // with no Origin
}

// Tombstone returns the state that ends whatever came before base.
func Tombstone(base Stamp) State { return State{Origin: Written(base)} }

// Same reports whether a region that has s would learn nothing from o but members.
func (s *State) Same(o *State) bool {
	return s.Kind == o.Kind && s.Base == o.Base &&
		(s.Kind == kind.Missing || s.Timed == o.Timed && s.Counted == o.Counted && slices.Equal(s.Shares, o.Shares) && s.Value == o.Value)
}

// Rules merges states.
type Rules struct {
	// Integers is the encoding of counters.
	Integers *codec.Codec[int64]
}

// Since returns what is left of s after a delete at base.
func (r Rules) Since(s State, base Stamp) State {
	if !base.After(s.Base) {
		return s
	}
	s.Base = base
	s.Shares = slices.DeleteFunc(slices.Clone(s.Shares), func(share Share) bool { return !share.Born.After(base) })
	switch {
	case s.Kind == kind.Plain && len(s.Shares) > 0:
		s.Counted, s.Value = true, r.text(sum(s.Shares), s.Decimal)
	case s.Kind != kind.Set || !s.Latest.After(base):
		return Tombstone(base)
	}
	return s
}

// Merge returns what a region knows once it has heard of both. Of two equal states it
// keeps the deadline of ours, as theirs has grown by its time on the way.
func (r Rules) Merge(ours, theirs State) State {
	a, b := r.Since(ours, theirs.Base), r.Since(theirs, ours.Base)
	switch {
	case b.Kind == kind.Missing, a.Kind == kind.Plain && b.Kind == kind.Set:
		return a
	case a.Kind != b.Kind:
		return b
	}
	out := a
	if out.Latest = Later(a.Latest, b.Latest); b.Timed.After(a.Timed) {
		out.Timed, out.Attrs = b.Timed, b.Attrs
	}
	if a.Kind == kind.Set {
		return out
	}
	out.Counted, out.Decimal, out.Shares = a.Counted && b.Counted, a.Decimal || b.Decimal, union(a.Shares, b.Shares)
	if out.Counted {
		out.Value = r.text(sum(out.Shares), out.Decimal)
		return out
	}
	// One stamp has one value, unless it stands for all that was stored without a bridge.
	if out.Value = max(r.baseValue(&a), r.baseValue(&b)); len(out.Shares) == 0 {
		return out
	}
	if n, err := r.number(out.Value, out.Decimal); err == nil {
		out.Value = r.text(n+sum(out.Shares), out.Decimal)
	} else {
		out.Shares = nil
	}
	return out
}

// baseValue returns the value that s had before its shares, or "".
func (r Rules) baseValue(s *State) string {
	switch {
	case s.Counted:
		return ""
	case len(s.Shares) == 0:
		return s.Value
	}
	n, _ := r.number(s.Value, s.Decimal) // only an integer has shares
	return r.text(n-sum(s.Shares), s.Decimal)
}

func (r Rules) number(value string, decimal bool) (int64, error) {
	if decimal {
		return strconv.ParseInt(value, 10, 64)
	}
	return r.Integers.Decode(value)
}

func (r Rules) text(n int64, decimal bool) string {
	if decimal {
		return strconv.FormatInt(n, 10)
	}
	b, _ := r.Integers.Append(nil, n) // an integer always encodes
	return proto.View(b)
}

func sum(shares []Share) (n int64) {
	for _, s := range shares {
		n += s.Sum
	}
	return n
}

func union(a, b []Share) []Share {
	all := slices.Concat(a, b)
	slices.SortFunc(all, func(x, y Share) int {
		switch {
		case x.Born != y.Born:
			return x.Born.Compare(y.Born)
		case x.At > y.At, x.At == y.At && x.Sum > y.Sum:
			return -1
		case x == y:
			return 0
		}
		return 1
	})
	all = slices.CompactFunc(all, func(x, y Share) bool { return x.Born == y.Born })
	return all[max(len(all)-maxShares, 0):]
}
