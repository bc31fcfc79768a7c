//go:build !race

package wire

import (
	"encoding/binary"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func liveBytes() int {
	runtime.GC()
	runtime.GC() // A pool lets go at the second.
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// crypto/tls itself allocates a few bytes for each read of the socket, so this
// link is plain.
func TestCallAllocatesNothing(t *testing.T) {
	p := tcpConns(t).link()
	p.run(p.a, handler{})
	p.run(p.b, echo())
	ctx := t.Context()
	assert.Zero(t, testing.AllocsPerRun(200, func() {
		var head [32]byte
		r, err := p.a.Call(ctx, p.in(time.Minute), 16, head[:], "value")
		if err != nil {
			t.Error(err)
		}
		r.Release()
	}))
}

func TestIdleLinkIsSmallAfterHeavyUse(t *testing.T) {
	const pairs = 4
	data := noise(1 << 20)
	before := liveBytes()
	for range pairs {
		p := tcpConns(t).link("secret")
		h, noticed := echo(), make(chan struct{}, 2)
		h.notice = func(Op, []byte) { noticed <- struct{}{} }
		p.run(p.a, h)
		p.run(p.b, h)
		var wg sync.WaitGroup
		for i := range 42 {
			wg.Go(func() {
				r, err := []*Link{p.a, p.b}[i%2].Call(t.Context(), 0, 0, nil, data[:1<<(i/2)])
				assert.NoError(t, err)
				r.Release()
			})
		}
		wg.Wait()
		require.NoError(t, p.a.Drain(t.Context()))
		require.NoError(t, p.b.Drain(t.Context()))
		// Drain can return while a reader still holds the call that it has settled,
		// or the peer's writer the buffer that it has sent. Either may have grown large
		// in an earlier use. A reader has let go once it handles another message.
		require.NoError(t, p.a.Notify(0, nil))
		require.NoError(t, p.b.Notify(0, nil))
		<-noticed
		<-noticed
		require.NoError(t, p.a.awaitQuiet(t.Context()))
		require.NoError(t, p.b.awaitQuiet(t.Context()))
	}
	each := (liveBytes() - before) / (2 * pairs)
	t.Logf("%d bytes for each link", each)
	assert.Less(t, each, 100<<10)
	runtime.KeepAlive(data)
}

func TestMemoryFollowsTheBytesThatArriveNotTheLengthClaimed(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.run(p.b, handler{})
		before := liveBytes()
		b := append(header{kindBegin, 0, beginSize, 1}.appendTo(nil), byte(kindCall))
		b = binary.LittleEndian.AppendUint32(b, MaxMessage)
		b = append(header{kindChunk, 1, 1, 0}.appendTo(b), 0)
		b = append(header{kindNotice, 0, MaxOrdered, 0}.appendTo(b), 0)
		_, err := p.connA.Write(b)
		require.NoError(t, err)
		synctest.Wait()
		assert.Less(t, liveBytes()-before, 100<<10)
		assert.NoError(t, p.b.Notify(0, nil), "the link is still up")
	})
}
