package wire

import (
	"encoding/binary"
	"io"
)

// readSize is the most plain text that a TLS record holds.
const readSize = 16 << 10

// reader is the state of the goroutine that calls Run.
type reader struct {
	link    *Link
	handler Handler

	buf        []byte
	start, end int // buf[start:end] has been read and not yet parsed

	lanes    [laneCount]assembly
	chunked  uint64 // bytes of chunks that have arrived
	credited uint64 // how many of them the peer has been told of

	streak streak
}

// assembly is a chunked message that has partly arrived.
type assembly struct {
	header
	body *buffer // nil if the lane is free
}

func (r *reader) run() error {
	for {
		select {
		case <-r.link.done:
			return r.link.err
		default:
		}
		if err := r.need(headerSize); err != nil {
			return err
		}
		h, err := parseHeader(r.buf[r.start:r.end])
		if err != nil {
			return err
		}
		r.start += headerSize
		if err := r.frame(h); err != nil {
			return err
		}
		if r.inRun(h) {
			r.lend()
		}
	}
}

// frame reads the body of a frame and acts on it.
func (r *reader) frame(h header) error {
	if h.kind == kindChunk {
		return r.chunk(h)
	}
	if h.size > len(r.buf) {
		b := r.link.buffers.get()
		defer r.link.buffers.put(b)
		if err := r.copyTo(b, h.size, h.size); err != nil {
			return err
		}
		return r.dispatch(h, b.b)
	}
	if err := r.need(h.size); err != nil {
		return err
	}
	body := r.buf[r.start : r.start+h.size : r.start+h.size]
	r.start += h.size
	return r.dispatch(h, body)
}

// need reads until n bytes are in the buffer.
func (r *reader) need(n int) error {
	for r.end-r.start < n {
		r.start, r.end = 0, copy(r.buf, r.buf[r.start:r.end])
		r.flush()
		read, err := io.ReadAtLeast(r.link.transport.stream, r.buf[r.end:], 1)
		if err != nil {
			return err
		}
		r.end += read
	}
	return nil
}

// copyTo appends the next n bytes to b, which grows only as they arrive, and to
// no more than limit.
func (r *reader) copyTo(b *buffer, n, limit int) error {
	for n > 0 {
		if err := r.need(1); err != nil {
			return err
		}
		part := min(n, r.end-r.start)
		b.grow(part, limit)
		b.b = append(b.b, r.buf[r.start:r.start+part]...)
		r.start += part
		n -= part
	}
	return nil
}

// flush sends what the messages handled so far have given rise to. It comes
// before every read, since a read may block.
func (r *reader) flush() {
	l := r.link
	// The sender times the credit for each chunk, so none is held back.
	if r.chunked != r.credited {
		r.cork()
		l.control(kindCredit, r.chunked)
		r.credited = r.chunked
	}
	if l.corked.Load() {
		l.mu.Lock()
		l.corked.Store(false)
		l.unlockAndSend(l.callers.Load() <= 1)
	}
}

// cork holds back writes until the next flush, so that replies share one.
func (r *reader) cork() {
	if l := r.link; !l.corked.Load() {
		l.corked.Store(true)
	}
}

func (r *reader) dispatch(h header, body []byte) error {
	l := r.link
	switch h.kind {
	case kindCall, kindOrdered:
		r.cork()
		if h.kind == kindCall && l.busy() {
			l.control(kindRefused, h.id)
			break
		}
		l.owed.Add(1)
		r.handler.Request(h.op, body, Reply{l, h.id})
	case kindNotice:
		r.cork()
		r.handler.Notice(h.op, body)
	case kindReply:
		r.settle(h.id, body, nil)
	case kindRefused:
		r.settle(h.id, nil, notSent(ErrBusy))
	case kindDropped:
		if h.op == dropTooLarge {
			r.settle(h.id, nil, lost(ErrTooLarge))
		} else {
			r.settle(h.id, nil, lost(ErrBusy))
		}
	case kindCancel:
		l.withdrawReply(h.id)
	case kindBarrier:
		l.control(kindReply, h.id)
	case kindBegin:
		return r.begin(h, body)
	case kindAbort:
		a, err := r.assembly(h)
		if err != nil {
			return err
		}
		r.release(a)
	case kindCredit:
		return l.credit(h.id)
	case kindSkip, kindChunk:
	}
	return nil
}

func (r *reader) settle(id uint64, reply []byte, err error) {
	if c := r.link.claim(id); c != nil {
		c.settle(reply, err)
	}
}

func (r *reader) begin(h header, body []byte) error {
	if len(body) != beginSize {
		return violation("chunked message opens with %d bytes", len(body))
	}
	k, size := kind(body[0]), binary.LittleEndian.Uint32(body[1:])
	if k != kindCall && k != kindReply || size <= maxSmall || size > MaxMessage {
		return violation("chunked message of kind %d has %d bytes", k, size)
	}
	a := &r.lanes[laneOf(int(size))]
	if a.body != nil {
		return violation("two chunked messages in one lane")
	}
	*a = assembly{header{k, h.op, int(size), h.id}, r.link.bodies.get(int(size))}
	return nil
}

// assembly returns the message that a chunk or an abort belongs to.
func (r *reader) assembly(h header) (*assembly, error) {
	if h.op >= laneCount || r.lanes[h.op].body == nil {
		return nil, violation("no message is open in lane %d", h.op)
	}
	return &r.lanes[h.op], nil
}

func (r *reader) release(a *assembly) {
	r.link.bodies.put(a.body)
	a.body = nil
}

func (r *reader) chunk(h header) error {
	a, err := r.assembly(h)
	if err != nil {
		return err
	}
	if h.size > a.size-len(a.body.b) {
		return violation("chunks overrun a message of %d bytes", a.size)
	}
	// Once a sixteenth has come the rest is believed, as doubling all the way would
	// leave as much garbage as the message is large.
	if have := len(a.body.b); have >= a.size/16 {
		a.body.grow(a.size-have, a.size)
	}
	if err := r.copyTo(a.body, h.size, a.size); err != nil {
		return err
	}
	r.chunked += uint64(h.size)
	if len(a.body.b) < a.size {
		return nil
	}
	defer r.release(a)
	if a.kind == kindCall {
		return r.dispatch(a.header, a.body.b)
	}
	if c := r.link.claim(a.id); c != nil {
		c.settleWith(a.body)
	}
	return nil
}
