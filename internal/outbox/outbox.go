package outbox

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// Outbox is one copy's record of a range's dealings with other regions.
type Outbox struct {
	queue
	time     int64      // no stamp in the range is later
	filledAt clock.Time // no entry of an invalidated cache is older

	tombstones tombstones
	floor      mirror.Stamp // no tombstone that was lost is later
	// Every region has had the changes up to settled for at least Grace, and those up to
	// settling since settlingAt.
	settled, settling replicate.Offset
	settlingAt        clock.Time
}

const longAgo = clock.Time(math.MinInt64)

// Init readies the outbox of no copy.
func (o *Outbox) Init(cfg *Config) {
	*o = Outbox{queue: queue{cfg: cfg, peers: make([]position, len(cfg.Peers))}, tombstones: tombstones{budget: &cfg.Tombstones}, filledAt: clock.Never}
}

// Reset forgets the copy, and voids its tickets.
func (o *Outbox) Reset() {
	o.hold(nil)
	o.tombstones.account(-o.tombstones.bytes)
	old := o.peers
	o.Init(o.cfg)
	for i := range old {
		for lane, epoch := range old[i].epochs {
			o.peers[i].epochs[lane] = epoch + 1
		}
	}
}

// Found starts the outbox of an empty range. Nobody knows what became of the changes to
// any copy that went before it.
func (o *Outbox) Found(offset replicate.Offset, now clock.Time) {
	o.Reset()
	o.oweAll(lostItems|OwePull, now)
	o.offset = offset
}

// Changed follows a change in the log. A change that is no write is a removal or a renewal.
func (o *Outbox) Changed(mode proto.Mode, key proto.Key, en *store.Entry, memo string, write, owner bool, offset replicate.Offset, now clock.Time) {
	if o.offset = offset; en != nil && mode == proto.Mirror {
		o.time = max(o.time, mirror.StampOf(en.Origin()).Time)
	} else if en != nil {
		o.filledAt = min(o.filledAt, now)
	}
	switch {
	case memo != "":
		o.follow(key, proto.ReaderOf(memo), now)
	case write && owner && o.repeats(key):
	case write:
		o.add(name{key: key}, 0, now)
	case en != nil && mode == proto.Mirror:
		o.add(name{subject: aRenewal, key: key}, 0, now)
	}
}

// Noted follows a note in the log. mode is that of the cache whose prefix or tag it deletes.
func (o *Outbox) Noted(n *proto.Note, mode proto.Mode, offset replicate.Offset, now clock.Time) {
	switch o.offset = offset; {
	case n.Memo != "":
		in := proto.ReaderOf(n.Memo)
		if key := in.Key(); in.More() {
			o.follow(key, in, now)
		} else {
			o.add(name{key: key}, 0, now)
		}
	case n.Prefix != nil && mode == proto.Invalidate:
		o.add(deleted(n.Prefix), 0, now)
	case n.Timeline != nil: // the last owner may have sent what no replica got
		o.oweAll(OwePull, now)
	case n.Purged != nil: // a copy has been dropped with writes of its own, and its outbox with it
		o.oweAll(OweFlush, now)
	}
}

func deleted(del *proto.PrefixDelete) name {
	if del.Tagged != 0 {
		return name{subject: aTag, key: proto.Key{Cache: del.Tagged, Name: del.Prefix.Text}}
	}
	return name{subject: aPrefix, key: proto.Key{Cache: proto.CacheID(del.Prefix.Cache), Name: del.Prefix.Text}}
}

// follow takes a memo's steps.
func (o *Outbox) follow(key proto.Key, in *proto.Reader, now clock.Time) {
	for in.More() {
		switch in.Byte() {
		case stepQueue:
			if n, from := (name{subject(in.Byte()), key, in.Text()}), mirror.Region(in.Uvarint()); !in.Bad() {
				o.add(n, from, now)
			}
		case stepBury:
			n, t := name{subject(in.Byte()), key, in.Text()}, tombstone{mirror.Dots(in.Text()), replicate.Offset(in.Uvarint()), now}
			if t.offset == 0 {
				t.offset = o.offset
			}
			if !in.Bad() {
				o.bury(n, t, now)
			}
		case stepPositions:
			for agreed := in.Uvarint() == o.cfg.Digest; agreed && in.More(); {
				if peer, acked, debts := o.readPosition(in); peer >= 0 {
					o.adopt(&o.peers[peer], acked, debts, now)
				}
			}
			o.trim()
			o.unnoted = false
			return
		default:
			return
		}
	}
}

// bury adds a tombstone. Over its budget the older half go, and a region that has yet to
// hear of those must drop all that they may have ended.
func (o *Outbox) bury(n name, t tombstone, now clock.Time) {
	ts := &o.tombstones
	o.time = max(o.time, t.dots.Latest().Time)
	if ts.add(n, t); !ts.budget.exceeded(ts.bytes) {
		return
	}
	upTo, shipped := ts.median(), o.everywhere()
	ts.drop(func(t tombstone) bool {
		if t.offset <= upTo && t.offset > shipped {
			o.floor = mirror.Later(o.floor, t.dots.Latest().Next())
		}
		return t.offset <= upTo
	})
	for i := 0; i < len(o.peers) && upTo > shipped; i++ {
		if p := &o.peers[i]; o.reached(p) < upTo || p.debts&OweResend != 0 {
			o.owe(p, OweDrop|OweResend, now)
			ts.budget.Overflows.Add(1)
		}
	}
}

// Tidy frees what is no longer needed. linked says that every region is in reach: while one
// is not, it may be holding an older change back.
func (o *Outbox) Tidy(linked bool, now clock.Time) {
	if len(o.items) == 0 && o.held > 0 {
		o.hold(nil)
	}
	switch {
	case !linked:
		o.settling = o.settled
	case now.Sub(o.settlingAt) >= Grace:
		o.settled, o.settling = o.settling, o.everywhere()
	}
	if now.Sub(o.settlingAt) >= Grace {
		o.settlingAt = now
		o.tombstones.drop(func(t tombstone) bool { return t.offset <= o.settled && now.Sub(t.at) >= Grace })
	}
}

// Positions returns the note that tells the other copies how far the regions have come, or
// "" if they know.
func (o *Outbox) Positions() string {
	if !o.unnoted {
		return ""
	}
	return proto.NoteMemo(proto.Key{}, proto.View(o.appendPositions(binary.AppendUvarint([]byte{stepPositions}, o.cfg.Digest))))
}

func (o *Outbox) appendPositions(b []byte) []byte {
	for i := range o.peers {
		p := &o.peers[i]
		b = append(binary.AppendUvarint(binary.AppendUvarint(b, uint64(o.cfg.Peers[i])), uint64(o.reached(p))), byte(p.debts))
	}
	return b
}

// readPosition returns a negative peer for a region that this node does not know.
func (o *Outbox) readPosition(in *proto.Reader) (peer int, acked replicate.Offset, debts Debts) {
	peer, acked, debts = slices.Index(o.cfg.Peers, mirror.Region(in.Uvarint())), replicate.Offset(in.Uvarint()), Debts(in.Byte())
	if in.Bad() {
		peer = -1
	}
	return peer, acked, debts
}

// Head encodes the outbox, for the start of a snapshot.
func (o *Outbox) Head() string {
	var filled uint64
	if o.filledAt != clock.Never {
		filled = 1
	}
	var b []byte
	for _, n := range [...]uint64{o.cfg.Digest, filled, uint64(o.time), uint64(o.everywhere()), uint64(o.settled)} {
		b = binary.AppendUvarint(b, n)
	}
	b = proto.AppendText(proto.AppendText(b, string(mirror.DotOf(o.floor))), proto.View(o.appendPositions(nil)))
	b = proto.AppendText(b, proto.View(o.items))
	for n, t := range o.tombstones.byName {
		b = binary.AppendUvarint(proto.AppendText(n.append(b), string(t.dots)), uint64(t.offset))
	}
	return proto.View(b)
}

// Restore starts a copy from what Head returned. A region of which that says nothing is
// owed everything, as all are if the copy's source had no bridge, or other caches on it.
// saved says that it comes from the disk, and so may be of any age.
func (o *Outbox) Restore(head string, saved bool, offset replicate.Offset, now clock.Time) {
	o.Reset()
	in := proto.ReaderOf(head)
	agreed := in.Uvarint() == o.cfg.Digest
	if in.Uvarint() != 0 || saved || !agreed {
		o.filledAt = longAgo
	}
	o.time, o.shipped, o.settled = int64(in.Uvarint()), replicate.Offset(in.Uvarint()), replicate.Offset(in.Uvarint())
	o.offset, o.floor, o.settling, o.settlingAt, o.lostAt = offset, mirror.StampOf(in.Text()), o.settled, now, now
	for i := range o.peers {
		p := &o.peers[i]
		p.acked, p.sent, p.debts, p.itemsSince, p.debtsSince = offset, offset, lostItems|OwePull, now, now
	}
	for positions := proto.ReaderOf(in.Text()); positions.More(); {
		if peer, acked, debts := o.readPosition(positions); peer >= 0 {
			p := &o.peers[peer]
			p.acked, p.sent, p.debts = acked, acked, debts
		}
	}
	o.hold([]byte(in.Text()))
	for rest := o.items; len(rest) > 0; {
		it, next, ok := cutItem(rest)
		if !ok {
			o.items = o.items[:len(o.items)-len(rest)]
			break
		}
		o.last, rest = it.offset, next
	}
	for i := range o.peers {
		if o.peers[i].unsent = len(o.items); !agreed {
			o.peers[i].debts |= lostItems | OwePull
		}
	}
	for in.More() {
		if n, t := readName(in), (tombstone{mirror.Dots(in.Text()), replicate.Offset(in.Uvarint()), now}); !in.Bad() {
			o.tombstones.add(n, t)
		}
	}
}
