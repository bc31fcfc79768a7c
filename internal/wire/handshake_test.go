package wire

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/hex"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestHandshakeAdmitsOnlyTheSameClusterAndSecret(t *testing.T) {
	// Each side is its cluster name followed by its secrets.
	tests := []struct {
		name, a, b string
		want       error
	}{
		{"no secrets", "c", "c", nil},
		{"same secret", "c old", "c old", nil},
		{"rotation: new appended", "c old", "c old new", nil},
		{"rotation: new moved first", "c old new", "c new old", nil},
		{"rotation: old dropped", "c new old", "c new", nil},
		{"rotation with a step left out", "c old", "c new old", ErrWrongSecret},
		{"wrong secret", "c old", "c new", ErrWrongSecret},
		{"one has no secret", "c", "c old", ErrWrongSecret},
		{"wrong cluster", "c", "d", ErrWrongCluster},
		{"wrong cluster, same secret", "c old", "d old", ErrWrongCluster},
	}
	for _, tt := range tests {
		for _, sides := range [][2]string{{tt.a, tt.b}, {tt.b, tt.a}} {
			t.Run(tt.name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					dialer, acceptor := strings.Fields(sides[0]), strings.Fields(sides[1])
					a, b := memConns(t).shake(security(t, dialer[0], dialer[1:]...), security(t, acceptor[0], acceptor[1:]...), true)
					require.ErrorIs(t, a.err, tt.want)
					require.ErrorIs(t, b.err, tt.want)
					if tt.want == nil {
						assert.Equal(t, "hello from b", a.theirs)
						assert.Equal(t, "hello from a", b.theirs)
					} else {
						assert.Empty(t, a.theirs+b.theirs)
					}
				})
			})
		}
	}
}

func TestACopiedCertificateIsNotEnough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		member, stranger := security(t, "c", "secret"), security(t, "c", "guess", "secret")
		stranger.tls.Certificates = []tls.Certificate{{
			Certificate: member.tls.Certificates[0].Certificate,
			PrivateKey:  stranger.tls.Certificates[0].PrivateKey,
		}}
		for _, sides := range [][2]*Security{{member, stranger}, {stranger, member}} {
			a, b := memConns(t).shake(sides[0], sides[1], true)
			assert.Error(t, a.err)
			assert.Error(t, b.err)
			assert.Empty(t, a.theirs+b.theirs)
		}
	})
}

func TestRefusedDialerStillGetsTheHello(t *testing.T) {
	s := security(t, "c", "secret")
	a, b := tcpConns(t).shake(s, s, false)
	assert.ErrorIs(t, a.err, ErrRefused)
	assert.ErrorIs(t, b.err, ErrRefused)
	assert.Equal(t, "hello from b", a.theirs)
}

func TestNewestCommonVersionIsChosen(t *testing.T) {
	for _, tt := range []struct {
		a, b versionRange
		want int
	}{
		{versionRange{1, 1}, versionRange{1, 2}, 1},
		{versionRange{2, 3}, versionRange{1, 2}, 2},
		{versionRange{1, 3}, versionRange{1, 3}, 3},
		{versionRange{1, 1}, versionRange{2, 3}, 0},
		{versionRange{3, 4}, versionRange{1, 2}, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			dialer, acceptor, p := security(t, "c"), security(t, "c"), memConns(t)
			dialer.versions, acceptor.versions = tt.a, tt.b
			a, b := p.shake(dialer, acceptor, true)
			if tt.want == 0 {
				assert.ErrorIs(t, a.err, ErrVersion)
				assert.ErrorIs(t, b.err, ErrVersion)
				return
			}
			assert.Equal(t, tt.want, p.a.Version())
			assert.Equal(t, tt.want, p.b.Version())
		})
	}
}

func TestHandshakeWithASilentPeerEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, p := security(t, "c", "secret"), memConns(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, _, err := Dial(ctx, p.connA, s, p.clock, nil)
		assert.ErrorIs(t, err, context.DeadlineExceeded)

		ctx, cancel = context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		p = memConns(t)
		_, _, err = Accept(ctx, p.connB, s, p.clock, nil)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = p.connA.Read(make([]byte, 1))
		assert.ErrorIs(t, err, io.EOF)
	})
}

// replayed reads from a stream of its own, as a connection from the port does.
type replayed struct {
	net.Conn
	from io.Reader
}

func (c replayed) Read(p []byte) (int, error) { return c.from.Read(p) }
func (c replayed) Unwrap() net.Conn           { return c.Conn }

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestAcceptReadsThroughAWrapperThatReplaysTheFirstByte(t *testing.T) {
	p := tcpConns(t)
	conn, first := p.connB, make([]byte, 1)
	sniff := readerFunc(func([]byte) (int, error) {
		_, err := io.ReadFull(conn, first)
		assert.NoError(t, err)
		assert.Equal(t, Magic, first[0])
		return 0, io.EOF
	})
	p.connB = replayed{conn, io.MultiReader(sniff, bytes.NewReader(first), conn)}
	p.link("secret")
	p.run(p.a, echo())
	p.run(p.b, echo())
	assert.NoError(t, ping(t.Context(), p.a))
	assert.Equal(t, p.a.transport.socket != nil, p.b.transport.socket != nil)
}

func TestSecretsHideTheTraffic(t *testing.T) {
	for _, secrets := range [][]string{nil, {"secret"}} {
		synctest.Test(t, func(t *testing.T) {
			p := memConns(t)
			var seen bytes.Buffer
			p.connB = replayed{p.connB, io.TeeReader(p.connB, &seen)}
			p.link(secrets...)
			p.run(p.a, echo())
			p.run(p.b, echo())
			_, err := p.a.Call(t.Context(), 0, 1, nil, "a private value")
			require.NoError(t, err)
			synctest.Wait()
			assert.Equal(t, secrets == nil, strings.Contains(seen.String(), "a private value"))
			assert.Equal(t, secrets == nil, strings.Contains(seen.String(), "hello from a"))
			sent, _ := p.a.Traffic()
			_, received := p.b.Traffic()
			assert.EqualValues(t, seen.Len(), sent)
			assert.EqualValues(t, seen.Len(), received)
		})
	}
}

func TestKeysAreTheSameInEveryRelease(t *testing.T) {
	s, err := NewSecurity("shoal", []string{"correct horse"})
	require.NoError(t, err)
	assert.Equal(t, "308c07f77d9a23c971fe671ff2400e7d1d8691fb3cd14d42eb1b46071edff349", hex.EncodeToString(s.GossipKeys()[0]))
}

func TestSecretsAreTidied(t *testing.T) {
	keys := func(cluster string, secrets ...string) [][]byte { return security(t, cluster, secrets...).GossipKeys() }
	assert.Empty(t, keys("c"))
	assert.Equal(t, keys("c", "a"), keys("c", " a\r\n", "a"))
	assert.Equal(t, append(keys("c", "b"), keys("c", "a")...), keys("c", "b", "a"))
	assert.NotEqual(t, keys("c", "a"), keys("d", "a"))
	_, err := newSecurity("c", []string{"a", "\n"}, 1)
	assert.ErrorContains(t, err, "entry 1 of Config.Secrets is empty")
}
