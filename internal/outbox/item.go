package outbox

import (
	"encoding/binary"
	"slices"

	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// subject says what a name stands for. The numbers are part of the wire and the disk.
type subject uint8

const (
	aKey subject = iota
	aMember
	aPrefix
	aTag
	aRenewal
	aWholeSet
)

// name is something that has changed, or that has a tombstone.
type name struct {
	subject subject
	key     proto.Key // or the prefix or the tag
	member  string
}

func (n *name) append(b []byte) []byte {
	if b = n.key.Append(append(b, byte(n.subject))); n.subject == aMember {
		b = proto.AppendText(b, n.member)
	}
	return b
}

func readName(in *proto.Reader) name {
	n := name{subject: subject(in.Byte()), key: in.Key()}
	if n.subject == aMember {
		n.member = in.Text()
	}
	return n
}

// item says that something changed at an offset. What it then became is looked up when
// the item is sent, so a repeat or an old item does no harm.
type item struct {
	offset replicate.Offset
	from   mirror.Region // which has no need of it, or zero
	name
}

// itemOverhead is the most that an item takes besides its key and member.
const itemOverhead = 32

func (it *item) append(b []byte) []byte {
	return it.name.append(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint64(b, uint64(it.offset)), uint32(it.from)))
}

// cutItem decodes the first of some items. Its strings point into them.
func cutItem(b []byte) (it item, rest []byte, ok bool) {
	const fixed = 12
	if len(b) < fixed {
		return it, nil, false
	}
	in := proto.NewReader(b[fixed:])
	it = item{replicate.Offset(binary.LittleEndian.Uint64(b)), mirror.Region(binary.LittleEndian.Uint32(b[8:])), readName(&in)}
	return it, in.Rest(), !in.Bad()
}

// after returns the items that come after an offset.
func after(items []byte, offset replicate.Offset) []byte {
	for len(items) > 0 {
		it, rest, _ := cutItem(items)
		if it.offset > offset {
			break
		}
		items = rest
	}
	return items
}

// compact returns the last of each item, in new memory.
func compact(items []byte) []byte {
	var all [][]byte
	for len(items) > 0 {
		_, rest, _ := cutItem(items)
		all, items = append(all, items[:len(items)-len(rest)]), rest
	}
	seen := make(map[string]bool, len(all))
	for i, it := range slices.Backward(all) {
		if what := proto.View(it[8:]); seen[what] {
			all[i] = nil
		} else {
			seen[what] = true
		}
	}
	return slices.Concat(all...)
}
