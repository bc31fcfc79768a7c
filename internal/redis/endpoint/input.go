package endpoint

import (
	"github.com/shoalcache/shoal/internal/redis/resp"
)

const (
	firstBuffer = 2 << 10

	errNoRoom = resp.ProtocolError("there is no room for this request within MaxBufferBytes; send less at once")
)

// input is what a client has sent, of which buf[start:end] has yet to be parsed.
type input struct {
	resp.Parser
	read       func([]byte) (int, error)
	buf        []byte
	start, end int
	charged    int
	singly     int // so many requests are to run one by one, as their series failed
}

// fill reads more of the client's input. If pinned is set a command is running, whose
// arguments must stay as they are.
func (c *conn) fill(pinned bool) error {
	in := &c.in
	full, pending := in.end == len(in.buf), in.end-in.start
	size := len(in.buf)
	if !pinned {
		in.Forget()
	}
	switch need := in.Need(); {
	case pending == 0 && size > allowance:
		size = allowance / 2
	case !full:
	case pending > in.Bytes+resp.MaxLine:
		return errNoRoom
	case need > allowance && need > pending+pending/4:
		if size = need + firstBuffer; need > 8*pending { // a claim alone takes no memory
			size = 4 * max(pending, firstBuffer)
		}
	default:
		size = min(max(firstBuffer, min(2*size, allowance/2), 2*pending), in.Bytes+2*resp.MaxLine)
	}
	// A large request has all its room reserved, or many could each wait with a part.
	due := size + in.Held()
	if size > allowance {
		due = max(size, in.Need()) + in.Held()
	}
	if !c.resize(&in.charged, due) {
		return errNoRoom
	}
	if size != len(in.buf) || full || pending == 0 && !pinned {
		old := in.buf[in.start:in.end]
		if size != len(in.buf) || pinned {
			in.buf = make([]byte, size)
		}
		in.start, in.end = 0, copy(in.buf, old)
	}
	n, err := in.read(in.buf[in.end:])
	if in.end += n; n > 0 {
		c.tally.read += n
		return nil
	}
	return err
}
