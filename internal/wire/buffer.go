package wire

import (
	"bytes"
	"sync"
)

// maxPooled is the capacity of the largest buffer worth keeping.
const maxPooled = 2 << 20

type buffer struct{ b []byte }

// bufferPool lends out buffers. A link holds one only while it has bytes in it,
// so the garbage collector takes them all back from an idle link.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) get() *buffer {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b
	}
	return new(buffer)
}

func (p *bufferPool) put(b *buffer) {
	if b != nil && cap(b.b) <= maxPooled {
		b.b = b.b[:0]
		p.pool.Put(b)
	}
}

// sizedPool lends out buffers for messages whose size is known. With one pool for
// all, each small message would in time pin a buffer that a large one had grown.
type sizedPool [3]bufferPool

func (p *sizedPool) of(size int) *bufferPool {
	switch {
	case size <= 4<<10:
		return &p[0]
	case size <= 256<<10:
		return &p[1]
	}
	return &p[2]
}

func (p *sizedPool) get(size int) *buffer { return p.of(size).get() }

func (p *sizedPool) put(b *buffer) { p.of(cap(b.b)).put(b) }

// grow makes room for n more bytes by doubling, but not past limit, which must
// leave room for them.
func (b *buffer) grow(n, limit int) {
	if need := len(b.b) + n; need > cap(b.b) {
		size := max(need, 2*cap(b.b))
		if size >= limit/8 { // the last doublings would cost as much again as the message
			size = limit
		}
		b.b = append(make([]byte, 0, size), b.b...)
	}
}

// Keep returns bytes of a handler's body that stay valid after it has returned.
// The memory of a very large message is never used again, so it needs no copy.
func Keep(body []byte) []byte {
	if cap(body) > maxPooled {
		return body
	}
	return bytes.Clone(body)
}
