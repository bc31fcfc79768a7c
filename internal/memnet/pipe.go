package memnet

import (
	"bytes"
	"syscall"
	"time"
)

// BufferSize is how many bytes one direction of a connection holds, on the way
// and unread together. A writer blocks beyond it.
const BufferSize = 256 << 10

// pipe is one direction of a connection. Nothing moves its bytes along: whoever
// looks at it first works out what has arrived by now.
type pipe struct {
	signal // the reader and blocked writers wait here
	path   *path

	buf     bytes.Buffer // the arrived bytes, then those in flight
	arrived int
	flight  []segment
	idle    time.Time // when a throttled sender has sent everything in flight

	end   error // what the reader gets after the last byte, once it is sent
	ended bool  // end has arrived
}

// segment is a run of bytes in flight. An empty one carries pipe.end.
type segment struct {
	size int
	due  time.Time
}

func (p *pipe) write(b []byte) {
	p.buf.Write(b)
	p.send(len(b))
}

// finish sends the end of the stream behind the bytes in flight.
func (p *pipe) finish(end error) {
	p.end = end
	p.send(0)
}

func (p *pipe) discard() {
	p.buf, p.arrived, p.flight, p.idle = bytes.Buffer{}, 0, nil, time.Time{}
}

// reset has the reader fail at once.
func (p *pipe) reset() {
	p.discard()
	p.end, p.ended = syscall.ECONNRESET, true
	p.Broadcast()
}

// send puts the newest size bytes on their way, or the end if size is 0.
func (p *pipe) send(size int) {
	defer p.Broadcast()
	f := p.path.faults
	if len(p.flight) == 0 && !f.cut && f.delay == 0 && f.rate == 0 {
		p.land(size)
		return
	}
	if now := time.Now(); p.idle.Before(now) {
		p.idle = now
	}
	for {
		step := size
		if f.rate > 0 {
			step = min(size, max(f.rate/100, 16)) // a trickle, not a lump at the end
			p.idle = p.idle.Add(time.Duration(step) * time.Second / time.Duration(f.rate))
		}
		p.flight = append(p.flight, segment{step, p.idle.Add(f.delay)})
		if size -= step; size == 0 {
			return
		}
	}
}

func (p *pipe) land(size int) {
	p.arrived += size
	p.ended = p.ended || size == 0
}

// advance lands what is due, and returns when more will be, if that is known.
func (p *pipe) advance() (next time.Time) {
	for len(p.flight) > 0 && !p.path.cut {
		s := p.flight[0]
		if !passed(s.due) {
			return s.due
		}
		p.land(s.size)
		p.flight = p.flight[1:]
	}
	return time.Time{}
}

// resend schedules what is in flight afresh, after the path's faults changed.
func (p *pipe) resend() {
	flight := p.flight
	p.flight, p.idle = nil, time.Time{}
	for _, s := range flight {
		p.send(s.size)
	}
}
