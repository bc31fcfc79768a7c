package tree

import (
	"encoding/binary"
	"errors"
)

var (
	// ErrMalformed reports bytes that are not a patch.
	ErrMalformed = errors.New("tree: malformed patch")
	// ErrDiverged reports a patch that was made from another tree: a count differs,
	// or it removes what is not there.
	ErrDiverged = errors.New("tree: the patch does not fit this tree")
)

// patchReader reads zeroes once it is bad.
type patchReader struct {
	rest string
	bad  bool
}

func (r *patchReader) number(limit int) int {
	v, width := uvarint(r.rest)
	if width == 0 || v > uint64(limit) {
		r.rest, r.bad = "", true
		return 0
	}
	r.rest = r.rest[width:]
	return int(v)
}

func (r *patchReader) string(limit int) (s string) {
	if n := r.number(limit); n > len(r.rest) {
		r.rest, r.bad = "", true
	} else {
		s, r.rest = r.rest[:n], r.rest[n:]
	}
	return s
}

func (r *patchReader) item() Item {
	key := r.string(MaxItem)
	return Item{key, r.string(MaxItem - len(key))}
}

// Apply returns the root that p leads to, which shares no memory with p. Any bytes
// are safe to apply. After an error it returns r.
func (r Root) Apply(p Patch) (Root, error) {
	d, in := newDraft(r), patchReader{rest: string(p)}
	step := byte(stepCount)
	for in.rest != "" {
		step, in.rest = in.rest[0], in.rest[1:]
		fits := d.apply(step, &in)
		if in.bad {
			return r, ErrMalformed
		}
		if !fits {
			return r, ErrDiverged
		}
	}
	if step != stepCount {
		return r, ErrMalformed
	}
	return Root{d.top}, nil
}

func (d *draft) apply(step byte, in *patchReader) (fits bool) {
	length := d.top.count()
	switch step {
	case stepCount:
		return in.number(MaxLen) == length
	case stepReset:
		d.top = nil
	case stepPut:
		it := in.item()
		d.put(it.Key, it.Value)
		return uint(d.top.count()) <= MaxLen
	case stepDelete:
		return d.delete(in.string(MaxItem))
	case stepCut:
		index, count := in.number(MaxLen), in.number(MaxLen)
		if count == 0 || count > length-index {
			return false
		}
		d.cut(index, count)
	case stepInsert:
		index, count := in.number(MaxLen), in.number(MaxLen)
		if index > length || count > MaxLen-length {
			return false
		}
		if count == 1 {
			d.splice(index, 0, []Item{in.item()})
			return true
		}
		batch := make([]Item, min(count, 512))
		for ; count > 0 && !in.bad; index, count = index+len(batch), count-len(batch) {
			batch = batch[:min(count, len(batch))]
			for i := range batch {
				batch[i] = in.item()
			}
			d.splice(index, 0, batch)
		}
	case stepReplace:
		index, it := in.number(MaxLen), in.item()
		if index >= length {
			return false
		}
		d.splice(index, 1, []Item{it})
	default:
		in.bad = true
	}
	return true
}

// AppendChunk appends a patch with r's items from the index cursor on: about limit
// bytes of them, and at least one. It returns the next cursor, which is Len after
// the last chunk. Applied in order, the chunks from 0 turn any tree into r.
func (r Root) AppendChunk(b []byte, cursor, limit int) (_ []byte, next int) {
	count, size := 0, 0
	for it := range r.Ascend(cursor, r.Len()) {
		if size += packedSize(it); size > limit && count > 0 {
			break
		}
		count++
	}
	if cursor == 0 {
		b = append(b, stepReset)
	}
	b = binary.AppendUvarint(binary.AppendUvarint(append(b, stepInsert), uint64(cursor)), uint64(count))
	for it := range r.Ascend(cursor, cursor+count) {
		b = appendItem(b, it)
	}
	return binary.AppendUvarint(append(b, stepCount), uint64(cursor+count)), cursor + count
}
