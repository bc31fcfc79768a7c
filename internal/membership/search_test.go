package membership_test

import (
	"context"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/membership"
)

func TestStartReturnsWithTheSeedsMembersAsSoonAsOneAnswers(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b := w.start(1, ""), w.start(2, "10.0.0.1")
		w.agree(0, a, b)
		w.Delay(w.host(3), w.host(1), 10*time.Millisecond)
		var c *node
		// A silent address, then its own under two names, then a live one.
		assert.Equal(t, 20*time.Millisecond, took(func() { c = w.start(3, "10.0.0.99,10.0.0.3,:7946,10.0.0.1:7946") }))
		assert.Len(t, c.Known(), 2)
		assert.Equal(t, c.Known(), c.reported())

		w.agree(5*time.Second, a, b, c)
		time.Sleep(5 * time.Minute)
		for _, n := range []*node{a, b, c} {
			assert.Empty(t, n.log(), "a healthy node is silent")
		}
	})
}

func TestStartSucceedsAloneAndSaysSoLater(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.host(9)
		var refused, silent, only *node
		assert.Zero(t, took(func() { refused = w.start(1, "10.0.0.9,unknown") }))
		assert.Equal(t, failAfter, took(func() { silent = w.start(2, "10.0.0.99") }))
		assert.Zero(t, took(func() { only = w.start(3, "10.0.0.3") }))
		time.Sleep(20 * time.Second)
		assert.Empty(t, refused.log())
		time.Sleep(time.Minute)
		for _, n := range []*node{refused, silent} {
			require.Len(t, n.log(), 1)
			assert.Contains(t, n.log()[0], "Config.Seeds")
		}
		assert.Empty(t, only.log())
	})
}

func TestStartObeysItsContextOnlyWhileItRuns(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		a, err := w.try(ctx, 1, "later")
		require.NoError(t, err)
		_, err = w.try(ctx, 2, "10.0.0.99")
		assert.ErrorIs(t, err, context.DeadlineExceeded)

		w.SetDNS("later", ip(3))
		w.agree(2*time.Second, a, w.start(3, ""))
	})
}

func TestGroupsMergeWhenTheirSeedAppears(t *testing.T) {
	bubble(t, func(_ *testing.T, w *world) {
		a, b := w.start(1, "10.0.0.5"), w.start(2, "10.0.0.1")
		c, d := w.start(3, "10.0.0.5"), w.start(4, "10.0.0.3")
		time.Sleep(time.Minute)
		w.agree(time.Minute, a, b, c, d, w.start(5, ""))
	})
}

func TestForgottenNodesMergeThroughNewRecordsAmongDeadOnes(t *testing.T) {
	bubble(t, func(_ *testing.T, w *world) {
		w.SetDNS("peers", ip(1))
		a, b, c := w.start(1, ""), w.start(2, "10.0.0.1"), w.start(3, "peers")
		w.agree(5*time.Second, a, b, c)
		for _, i := range []byte{1, 2} {
			w.Cut(w.host(i), w.host(3))
			w.Cut(w.host(3), w.host(i))
		}
		time.Sleep(3 * time.Minute)
		w.agree(0, a, b)
		w.agree(0, c)

		a.proc.Crash()
		var records []netip.Addr
		for i := range byte(100) {
			records = append(records, ip(100+i))
		}
		w.SetDNS("peers", append(records, ip(2))...)
		w.Heal()
		w.agree(15*time.Second, b, c)
	})
}

func TestJoinHealsASplitEvenWithoutUDP(t *testing.T) {
	bubble(t, func(_ *testing.T, w *world) {
		w.DropPackets(1)
		a, b := w.start(1, ""), w.start(2, "")
		b.Join(a.port.Addr())
		w.agree(0, a, b)
		w.Cut(w.host(1), w.host(2))
		w.agree(10*time.Second, a)
		w.agree(10*time.Second, b)
		time.Sleep(failAfter)
		w.Mend(w.host(1), w.host(2))
		w.Delay(w.host(1), w.host(2), time.Millisecond)
		b.Join(a.port.Addr())
		w.agree(time.Second, a, b)
	})
}

func TestDiscoveryMayFailPanicOrHang(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		w.SetDNS("peers", ip(1))
		calls, stuck := 0, make(chan struct{})
		defer close(stuck)
		a := w.start(1, "")
		b := w.start(2, "", func(cfg *membership.Config) {
			cfg.Discovery = gossip.Func(func(ctx context.Context) ([]string, error) {
				switch calls++; calls {
				case 1, 2:
					return []string{"", "a b"}, errors.New("registry down")
				case 3:
					panic("bug")
				case 4:
					return gossip.DNS("peers").Peers(ctx)
				}
				<-stuck
				return nil, nil
			})
		})
		w.agree(time.Second, a, b)
		time.Sleep(time.Minute)
		assert.Len(t, b.log(), 3)
		assert.Zero(t, took(b.Close))
	})
}

func TestParseSeeds(t *testing.T) {
	got, err := membership.ParseSeeds([]string{"", " a:1 ", "a:1", "b\n", " ", "fd00::1", "[fd00::1]", "[fd00::1]:2", ":3"})
	require.NoError(t, err)
	assert.Equal(t, []string{"a:1", "b", "fd00::1", "[fd00::1]:2", "localhost:3"}, got)

	for seed, want := range map[string]string{"a,b": "list", "a:0": "port 0", "fe80::1%eth0": "zone", "http://a": "URL"} {
		_, err := membership.ParseSeeds([]string{seed})
		assert.ErrorContains(t, err, "Config.Seeds")
		assert.ErrorContains(t, err, want)
	}
}
