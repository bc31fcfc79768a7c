package wire

import "encoding/binary"

// A frame is a header and a body. Numbers are little-endian.
//
//	kind u8 | op u8 | body length u32 | id u64 | body
const headerSize = 14

const (
	// maxSmall is the size of the largest call or reply that travels whole.
	maxSmall = 32 << 10
	// maxChunk is the size of the largest piece of a chunked message.
	maxChunk = 16 << 10
	// beginSize is the body of a kindBegin frame: kind u8 | total length u32.
	beginSize = 5
)

type kind uint8

const (
	kindCall    kind = iota + 1 // a call that the receiver may refuse
	kindOrdered                 // a call on the ordered lane
	kindNotice                  // an ordered message with no reply
	kindReply                   // the reply to call id
	kindRefused                 // call id was not handled
	kindDropped                 // call id was handled, but its reply was thrown away
	kindCancel                  // nobody waits for the reply to call id any more
	kindBarrier                 // a call that the link itself answers
	kindSkip                    // a call that was withdrawn while it was queued
	kindBegin                   // opens a chunked call or reply
	kindChunk                   // the next piece of the message open in lane op
	kindAbort                   // gives up the message open in lane op
	kindCredit                  // id bytes of chunks have arrived in all
)

type header struct {
	kind kind
	op   Op
	size int
	id   uint64
}

func (h header) appendTo(b []byte) []byte {
	b = append(b, byte(h.kind), byte(h.op))
	b = binary.LittleEndian.AppendUint32(b, uint32(h.size))
	return binary.LittleEndian.AppendUint64(b, h.id)
}

// parseHeader reads the first headerSize bytes of b, and checks the body's
// length against the most that its kind may carry.
func parseHeader(b []byte) (header, error) {
	k, size := kind(b[0]), binary.LittleEndian.Uint32(b[2:])
	var limit uint32
	switch k {
	case kindCall, kindReply, kindSkip:
		limit = maxSmall
	case kindOrdered, kindNotice:
		limit = MaxOrdered
	case kindBegin:
		limit = beginSize
	case kindChunk:
		limit = maxChunk
	case kindRefused, kindDropped, kindCancel, kindBarrier, kindAbort, kindCredit:
	default:
		return header{}, violation("unknown frame kind %d", k)
	}
	if size > limit {
		return header{}, violation("frame of kind %d has %d bytes", k, size)
	}
	return header{kind: k, op: Op(b[1]), size: int(size), id: binary.LittleEndian.Uint64(b[6:])}, nil
}
