package wire

import (
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/memnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// security derives keys without the delay.
func security(t testing.TB, cluster string, secrets ...string) *Security {
	t.Helper()
	s, err := newSecurity(cluster, secrets, 1)
	require.NoError(t, err)
	return s
}

type handler struct {
	request func(op Op, body []byte, r Reply)
	notice  func(op Op, body []byte)
}

func (h handler) Request(op Op, body []byte, r Reply) {
	if h.request != nil {
		h.request(op, body, r)
	}
}

func (h handler) Notice(op Op, body []byte) {
	if h.notice != nil {
		h.notice(op, body)
	}
}

func echo() handler {
	return handler{request: func(_ Op, body []byte, r Reply) { r.Send(body, "") }}
}

// answer replies to op 0 with nothing, and to any other with tail.
func answer(tail string) handler {
	return handler{request: func(op Op, _ []byte, r Reply) {
		if op == 0 {
			r.Send(nil, "")
		} else {
			r.Send(nil, tail)
		}
	}}
}

// pair is the two ends of a connection: a dialled and b accepted.
type pair struct {
	t            testing.TB
	clock        clock.Clock
	net          *memnet.Net // nil over TCP
	hostA, hostB *memnet.Host
	connA, connB net.Conn
	a, b         *Link
}

func memConns(t testing.TB) *pair {
	n := memnet.New(1)
	p := &pair{t: t, clock: clock.New(), net: n, hostA: n.Host("10.0.0.1"), hostB: n.Host("10.0.0.2")}
	ln, err := p.hostB.Process().Listen(t.Context(), "10.0.0.2:1")
	require.NoError(t, err)
	p.connA, err = p.hostA.Process().Dial(t.Context(), "10.0.0.2:1")
	require.NoError(t, err)
	return p.accept(ln)
}

func tcpConns(t testing.TB) *pair {
	p := &pair{t: t, clock: clock.New()}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	p.connA, err = net.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	return p.accept(ln)
}

func (p *pair) accept(ln net.Listener) *pair {
	var err error
	p.connB, err = ln.Accept()
	require.NoError(p.t, err)
	require.NoError(p.t, ln.Close())
	p.t.Cleanup(func() { _, _ = p.connA.Close(), p.connB.Close() })
	return p
}

// outcome is what one side of a handshake got.
type outcome struct {
	theirs string
	err    error
}

func (p *pair) shake(dialer, acceptor *Security, welcome bool) (a, b outcome) {
	var wg sync.WaitGroup
	wg.Go(func() {
		l, theirs, err := Accept(p.t.Context(), p.connB, acceptor, p.clock, func([]byte) ([]byte, bool) {
			return []byte("hello from b"), welcome
		})
		p.b, b = l, outcome{string(theirs), err}
	})
	l, theirs, err := Dial(p.t.Context(), p.connA, dialer, p.clock, []byte("hello from a"))
	p.a, a = l, outcome{string(theirs), err}
	wg.Wait()
	p.t.Cleanup(func() {
		for _, l := range []*Link{p.a, p.b} {
			if l != nil {
				l.Close()
			}
		}
	})
	return a, b
}

func (p *pair) link(secrets ...string) *pair {
	s := security(p.t, "test", secrets...)
	a, b := p.shake(s, s, true)
	require.NoError(p.t, a.err)
	require.NoError(p.t, b.err)
	return p
}

// run starts l's reader. The function that it returns waits for Run's result.
func (p *pair) run(l *Link, h Handler) func() error {
	result := make(chan error, 1)
	go func() { result <- l.Run(h) }()
	wait := sync.OnceValue(func() error { return <-result })
	p.t.Cleanup(func() { l.Close(); _ = wait() })
	return wait
}

func (p *pair) in(d time.Duration) clock.Time { return p.clock.Now().Add(d) }

// bubble runs test on a plain link in memory, in fake time.
func bubble(t *testing.T, test func(t *testing.T, p *pair)) {
	synctest.Test(t, func(t *testing.T) { test(t, memConns(t).link()) })
}

// everywhere runs test in memory and over TCP, with TLS and without.
func everywhere(t *testing.T, test func(t *testing.T, p *pair)) {
	t.Run("memory", func(t *testing.T) { bubble(t, test) })
	t.Run("memory with TLS", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, memConns(t).link("secret")) })
	})
	t.Run("TCP", func(t *testing.T) { test(t, tcpConns(t).link()) })
	t.Run("TCP with TLS", func(t *testing.T) { test(t, tcpConns(t).link("secret")) })
}

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}

// failedAs checks that err has the given outcome and cause, and not the other outcome.
func failedAs(t testing.TB, err, outcome, cause error) {
	t.Helper()
	assert.ErrorIs(t, err, outcome)
	assert.ErrorIs(t, err, cause)
	for _, other := range []error{ErrNotSent, ErrLost} {
		if other != outcome { //nolint:errorlint // These are the sentinels themselves.
			assert.NotErrorIs(t, err, other)
		}
	}
}

// clog leaves the writer of a stuck, provided that b reads nothing.
func (p *pair) clog() {
	require.NoError(p.t, p.a.Notify(0, make([]byte, 2*memnet.BufferSize)))
	synctest.Wait()
}

func ping(ctx context.Context, l *Link) error {
	r, err := l.Call(ctx, clock.Never, 0, nil, "")
	r.Release()
	return err
}
