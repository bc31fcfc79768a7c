package mesh

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/test/golden"
)

func TestMessagesAreThoseOfVersionOne(t *testing.T) {
	file := golden.Read(t, "../../testdata/wire-v1/mesh.txt")
	file.Check("ops", []byte{
		byte(opKeep), byte(opPing), byte(opPong), byte(opReport), byte(opGoodbye), byte(opDrained), byte(firstEngineOp),
	})
	member := Member{ID: 0xa1a2a3a4a5a6a7a8, Name: "name", Addr: "10.0.0.1:7946", Zone: "zone", Host: "10.0.0.1", Born: 1_700_000_000e9}

	h := hello{Member: member, Leaving: true}
	b, err := codec.Marshal(h)
	require.NoError(t, err)
	heard, err := parseHello(file.Check("hello", b))
	require.NoError(t, err)
	assert.Equal(t, h, heard)

	r := report{Full: true, Reached: []sighting{{Member: member, Sure: true}}, Dropped: []ID{1, 2}}
	b, err = codec.Marshal(r)
	require.NoError(t, err)
	reported, err := parseReport(file.Check("report", b))
	require.NoError(t, err)
	assert.Equal(t, r, reported)

	const stamp uint64 = 0x0102030405060708
	n, err := parseNumber(file.Check("keep-ping-pong", number(stamp)))
	require.NoError(t, err)
	assert.Equal(t, stamp, n)
}

func TestMessagesHaveExplicitKeys(t *testing.T) {
	golden.ExplicitKeys[hello](t)
	golden.ExplicitKeys[report](t)
}
