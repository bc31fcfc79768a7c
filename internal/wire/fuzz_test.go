package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
)

// script is a connection that plays back its input, at most step bytes at a
// time, and swallows what is written.
type script struct {
	net.Conn
	input *bytes.Reader
	step  int
}

func play(input []byte, step int) script { return script{input: bytes.NewReader(input), step: step} }

func (c script) Read(p []byte) (int, error) { return c.input.Read(p[:min(len(p), c.step)]) }
func (script) Write(p []byte) (int, error)  { return len(p), nil }
func (script) Close() error                 { return nil }
func (script) SetDeadline(time.Time) error  { return nil }

func scriptedLink(input []byte, step int) *Link {
	t := newTransport(play(input, step), clock.New())
	t.establish()
	return newLink(t, Version)
}

func frame(k kind, op Op, id uint64, body []byte) []byte {
	return append(header{k, op, len(body), id}.appendTo(nil), body...)
}

func begin(k kind, id uint64, size uint32) []byte {
	return frame(kindBegin, 0, id, binary.LittleEndian.AppendUint32([]byte{byte(k)}, size))
}

func badFrames() map[string][]byte {
	chunk := frame(kindChunk, 0, 0, make([]byte, maxChunk))
	return map[string][]byte{
		"unknown kind":       frame(0, 0, 0, nil),
		"long call":          header{kindCall, 0, maxSmall + 1, 0}.appendTo(nil),
		"long notice":        header{kindNotice, 0, MaxOrdered + 1, 0}.appendTo(nil),
		"length of 4 GiB":    header{kindReply, 0, -1, 0}.appendTo(nil),
		"short begin":        frame(kindBegin, 0, 0, nil),
		"long message":       begin(kindCall, 1, MaxMessage+1),
		"chunked notice":     begin(kindNotice, 1, maxSmall+1),
		"lane in use":        bytes.Repeat(begin(kindCall, 1, maxSmall+1), 2),
		"chunk out of place": frame(kindChunk, 0, 0, []byte{1}),
		"no such lane":       frame(kindAbort, laneCount, 0, nil),
		"too many chunks":    slices.Concat(begin(kindCall, 1, maxSmall+1), chunk, chunk, chunk),
		"unearned credit":    frame(kindCredit, 0, 1<<40, nil),
	}
}

func TestMalformedFramesEndTheLink(t *testing.T) {
	for name, input := range badFrames() {
		assert.ErrorIs(t, scriptedLink(input, 1000).Run(echo()), ErrProtocol, name)
	}
}

func FuzzFrames(f *testing.F) {
	for _, input := range badFrames() {
		f.Add(input[:min(len(input), 100)], uint8(0), uint8(0))
	}
	const first, second = 1 << slotBits, 2<<slotBits | 1
	for k := kindCall; k <= kindCredit; k++ {
		f.Add(slices.Concat(frame(k, 0, first, nil), frame(k, 1, second, nil)), uint8(3), uint8(0))
	}
	f.Add(begin(kindCall, 1, 3*maxChunk), uint8(200), uint8(3))
	f.Add(begin(kindReply, second, 3*maxChunk), uint8(200), uint8(3))
	large, chunk := noise(3*maxSmall), frame(kindChunk, 0, 0, make([]byte, maxChunk))
	f.Fuzz(func(t *testing.T, input []byte, step, chunks uint8) {
		// Whole chunks are too long for the fuzzer to make, so they are added.
		input = slices.Concat(input, bytes.Repeat(chunk, int(chunks%4)), input)
		l := scriptedLink(input, 1+int(step)*int(step))
		var started []Pending
		for _, tail := range []string{"small", large} {
			pending, err := l.Start(t.Context(), 0, 0, nil, tail)
			require.NoError(t, err)
			started = append(started, pending)
		}
		err := l.Run(handler{request: func(op Op, body []byte, r Reply) { r.Send(body, large[:int(op)<<8]) }})
		require.True(t, errors.Is(err, io.EOF) || errors.Is(err, ErrProtocol) || errors.Is(err, ErrBacklog), err)
		for _, pending := range started {
			if _, err := pending.Wait(t.Context()); err != nil {
				require.NotEqual(t, errors.Is(err, ErrNotSent), errors.Is(err, ErrLost), err)
			}
		}
	})
}

func FuzzHandshake(f *testing.F) {
	plain, secret := security(f, "c"), security(f, "c", "secret")
	var greeted bytes.Buffer
	require.NoError(f, greeting{versions: plain.versions, hello: []byte("hello")}.write(&greeted))
	f.Add(slices.Concat([]byte(signature+"\x00"), plain.cluster[:], greeted.Bytes()))
	f.Add(slices.Concat([]byte(signature+"\x01"), plain.cluster[:], greeted.Bytes()))
	f.Add(slices.Concat([]byte(signature+"\x00"), greeted.Bytes()))
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, s := range []*Security{plain, secret} {
			check := func(l *Link, theirs []byte, err error) {
				require.Equal(t, err == nil, l != nil)
				require.LessOrEqual(t, len(theirs), MaxHello)
				if l != nil {
					require.Same(t, plain, s, "a recording cannot prove a secret")
					require.Error(t, l.Run(echo()))
				}
			}
			check(Dial(t.Context(), play(input, 7), s, clock.New(), nil))
			check(Accept(t.Context(), play(input, 7), s, clock.New(), func([]byte) ([]byte, bool) {
				require.Same(t, plain, s)
				return nil, true
			}))
		}
	})
}
