package region_test

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/shoaltest"
)

func valid() region.Config {
	return region.Config{Name: "eu", Addr: "127.0.0.1:7947", Peers: map[string][]string{"us": {"127.0.0.2"}}, Caches: map[string]region.Mode{"c": region.Mirror}}
}

func unstarted(t *testing.T) *shoal.Node {
	t.Helper()
	n, err := shoal.New(shoal.Config{Addr: "127.0.0.1:0"})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, n.Close()) })
	return n
}

func TestBadSettingsAreRefusedWithTheirRemedy(t *testing.T) {
	n := unstarted(t)
	for want, spoil := range map[string]func(*region.Config){
		"name this region":        func(c *region.Config) { c.Name = " " },
		"has no port":             func(c *region.Config) { c.Addr = "127.0.0.1" },
		"set Secrets":             func(c *region.Config) { c.Addr = ":7947" },
		"empty secret":            func(c *region.Config) { c.Secrets = []string{""} },
		"name 1 to 15 others":     func(c *region.Config) { c.Peers = nil },
		"repeats the region name": func(c *region.Config) { c.Peers["eu"] = c.Peers["us"] },
		"no address":              func(c *region.Config) { c.Peers["us"] = nil },
		"name the caches":         func(c *region.Config) { c.Caches = nil },
		"use region.Invalidate":   func(c *region.Config) { c.Caches["c"] = 0 },
		"locks, rate limits":      func(c *region.Config) { c.Caches["shoal.lock"] = region.Mirror },
	} {
		cfg := valid()
		spoil(&cfg)
		_, err := region.NewBridge(n, cfg)
		require.ErrorContains(t, err, want)
	}
	_, err := region.NewBridge(n, valid())
	require.NoError(t, err)
	_, err = region.NewBridge(n, valid())
	require.ErrorContains(t, err, "has a bridge already")
	_, err = region.NewBridge(nil, valid())
	require.ErrorContains(t, err, "shoal.New")
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	var out strings.Builder
	cfg := valid()
	cfg.Secrets = []string{"hunter2"}
	fmt.Fprintf(&out, "%v %+v %#v", cfg, &cfg, cfg)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("settings", "region", cfg)
	require.Equal(t, 4, strings.Count(out.String(), "[hidden]"))
	require.NotContains(t, out.String(), "hunter2")
}

func TestShoaltestCutsAndHealsRegions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rs := shoaltest.NewRegions(t, map[string]int{"eu": 1, "us": 1}, valid().Caches)
		eu := shoaltest.Cache[string](rs.Cluster("eu"), 0, "c", shoal.CacheConfig{})
		us := shoaltest.Cache[string](rs.Cluster("us"), 0, "c", shoal.CacheConfig{})
		rs.Delay("eu", "us", 75*time.Millisecond)
		rs.Cut("eu", "us")
		require.NoError(t, eu.Set(t.Context(), "k", "v"))
		time.Sleep(time.Second)
		_, err := us.Get(t.Context(), "k")
		require.ErrorIs(t, err, shoal.ErrNotFound)

		rs.Heal()
		rs.WaitCaughtUp()
		v, err := us.Get(t.Context(), "k")
		require.NoError(t, err)
		require.Equal(t, "v", v)

		_, err = region.NewBridge(rs.Cluster("eu").Node(0), valid())
		require.ErrorContains(t, err, "Start")
	})
}
