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
	heard, err := parseHello(new(codec.Messages), file.Check("hello", b))
	require.NoError(t, err)
	assert.Equal(t, h, heard)

	// An offer is that hello with one more key, which version 1 skips.
	offered, err := codec.Marshal(offer{hello: h, Relays: true})
	require.NoError(t, err)
	assert.Equal(t, string(b[1:])+"\xa6Relays\xc3", string(offered[1:]))
	var plain hello
	require.NoError(t, codec.Unmarshal(offered, &plain))
	assert.Equal(t, h, plain)

	r := report{Full: true, Reached: []sighting{{Member: member, Sure: true}}, Dropped: []ID{1, 2}}
	b, err = codec.Marshal(r)
	require.NoError(t, err)
	reported, err := parseReport(new(codec.Messages), file.Check("report", b))
	require.NoError(t, err)
	assert.Equal(t, r, reported)

	const stamp uint64 = 0x0102030405060708
	n, err := parseNumber(file.Check("keep-ping-pong", number(stamp)))
	require.NoError(t, err)
	assert.Equal(t, stamp, n)
}

func TestMessagesHaveExplicitKeys(t *testing.T) {
	golden.ExplicitKeys[offer](t)
	golden.ExplicitKeys[report](t)
}
