package gossip_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/memnet"
)

func ExampleFunc() {
	registry := "10.0.0.1:7946 10.0.0.2:7946"
	discovery := gossip.Func(func(context.Context) ([]string, error) {
		return strings.Fields(registry), nil
	})
	fmt.Println(discovery.Peers(context.Background()))
	// Output: [10.0.0.1:7946 10.0.0.2:7946] <nil>
}

func TestStaticSharesNoSliceWithItsCallers(t *testing.T) {
	addrs := []string{"a:1"}
	d := gossip.Static(addrs...)
	addrs[0] = "changed"
	for range 2 {
		got, err := d.Peers(t.Context())
		require.NoError(t, err)
		assert.Equal(t, []string{"a:1"}, got)
		got[0] = "changed"
	}
}

func TestDNSGivesEveryRecord(t *testing.T) {
	n := memnet.New(1)
	ctx := hook.With(t.Context(), hook.Env{Network: n.Host().Process()})
	n.SetDNS("peers", netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1"))

	for name, want := range map[string][]string{
		"peers":   {"10.0.0.1", "fd00::1"},
		"peers:9": {"10.0.0.1:9", "[fd00::1]:9"},
	} {
		got, err := gossip.DNS(name).Peers(ctx)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for name, want := range map[string]string{"gone": "no such host", ":9": "no host", "a,b": "list"} {
		_, err := gossip.DNS(name).Peers(ctx)
		assert.ErrorContains(t, err, want)
	}
}
