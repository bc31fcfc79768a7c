package wire

import (
	"bytes"
	"net"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/golden"
)

// tapped is a connection that keeps what is written to it.
type tapped struct {
	net.Conn
	sent bytes.Buffer
}

func (c *tapped) Write(b []byte) (int, error) {
	c.sent.Write(b)
	return c.Conn.Write(b)
}

func TestFramesAndHandshakeAreThoseOfVersionOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := golden.Read(t, "../../testdata/wire-v1/frames.txt")
		checkHeaders(t, file)
		checkHandshakes(t, file)

		// Nodes that derive other keys from one secret cannot meet.
		s, err := NewSecurity("test", []string{"secret"})
		require.NoError(t, err)
		file.Check("key/link", s.trusted[0])
		file.Check("key/gossip", s.GossipKeys()[0])
	})
}

func checkHeaders(t *testing.T, file *golden.File) {
	for _, c := range []struct {
		name string
		kind kind
		size int
	}{
		{"call", kindCall, 0x1234},
		{"ordered", kindOrdered, 0x12345},
		{"notice", kindNotice, 0x12345},
		{"reply", kindReply, 0x1234},
		{"refused", kindRefused, 0},
		{"dropped", kindDropped, 0},
		{"cancel", kindCancel, 0},
		{"barrier", kindBarrier, 0},
		{"skip", kindSkip, 0x1234},
		{"begin", kindBegin, beginSize},
		{"chunk", kindChunk, 0x1234},
		{"abort", kindAbort, 0},
		{"credit", kindCredit, 0},
	} {
		h := header{kind: c.kind, op: 0x77, size: c.size, id: 0xa1a2a3a4a5a6a7a8}
		parsed, err := parseHeader(file.Check("header/"+c.name, h.appendTo(nil)))
		require.NoError(t, err, c.name)
		assert.Equal(t, h, parsed)
	}
}

// checkHandshakes records what each side sends. Each side also reads the other's
// bytes, so the outcomes show that they decode.
func checkHandshakes(t *testing.T, file *golden.File) {
	plain, later := security(t, "test"), security(t, "test")
	plain.versions, later.versions = versionRange{1, 1}, versionRange{200, 201}
	for _, c := range []struct {
		name    string
		dialer  *Security
		welcome bool
		want    error
	}{
		{"accepted", plain, true, nil},
		{"refused", plain, false, ErrRefused},
		{"wrong-cluster", security(t, "other"), true, ErrWrongCluster},
		{"wrong-secret", security(t, "test", "secret"), true, ErrWrongSecret},
		{"wrong-version", later, true, ErrVersion},
	} {
		if c.dialer != later {
			c.dialer.versions = plain.versions
		}
		p := memConns(t)
		dialer, acceptor := &tapped{Conn: p.connA}, &tapped{Conn: p.connB}
		p.connA, p.connB = dialer, acceptor
		a, b := p.shake(c.dialer, plain, c.welcome)
		file.Check("handshake/"+c.name+"/dialer", dialer.sent.Bytes())
		file.Check("handshake/"+c.name+"/acceptor", acceptor.sent.Bytes())
		assert.ErrorIs(t, a.err, c.want, c.name)
		assert.ErrorIs(t, b.err, c.want, c.name)
		if c.want == nil {
			assert.Equal(t, "hello from b", a.theirs)
			assert.Equal(t, "hello from a", b.theirs)
		}
	}
}
