package cache_test

import (
	"errors"
	"math"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestABadConfigNamesTheFieldAndTheRemedy(t *testing.T) {
	const local = "127.0.0.1:0"
	seeds := func(s ...string) shoal.Config { return shoal.Config{Addr: local, Seeds: s} }
	long := strings.Repeat("x", 300)
	for _, c := range []struct {
		cfg           shoal.Config
		field, remedy string
	}{
		{shoal.Config{Addr: "7946"}, "Addr", `":7946"`},
		{shoal.Config{Addr: "localhost"}, "Addr", "no port"},
		{shoal.Config{Addr: "::1:7946"}, "Addr", "[::1]:0"},
		{shoal.Config{Addr: "127.0.0.1:79460"}, "Addr", "65535"},
		{shoal.Config{Addr: "127.0.0.1:$PORT"}, "Addr", "not a number"},
		{shoal.Config{Addr: "tcp://127.0.0.1:7946"}, "Addr", "no scheme"},
		{shoal.Config{Addr: ":7946"}, "Addr", "Config.Secrets"},
		{shoal.Config{Addr: "[::]:7946"}, "Addr", "Config.Insecure"},
		{shoal.Config{Addr: local, Advertise: "0.0.0.0:7946"}, "Advertise", "cannot dial"},
		{shoal.Config{Advertise: "10.0.0.1"}, "Advertise", "set Config.Addr"},
		{shoal.Config{Seeds: []string{"peer"}}, "Seeds", "set Config.Addr"},
		{seeds("a:7946,b:7946"), "Seeds", "separately"},
		{seeds("a b"), "Seeds", "separately"},
		{seeds("http://a:7946"), "Seeds", "no scheme"},
		{seeds(`"a:7946"`), "Seeds", "not a number"},
		{seeds("a:"), "Seeds", "not a number"},
		{seeds("a:0"), "Seeds", "give the port"},
		{seeds("10.0.0.256"), "Seeds", "neither an IP address nor a host name"},
		{seeds("[fd00::1"), "Seeds", "brackets"},
		{shoal.Config{Addr: ":7946", Secrets: strings.Split("", ",")}, "Secrets", "check the variable"},
		{shoal.Config{Addr: ":7946", Secrets: []string{"secret", " \n"}}, "Secrets", "index 1"},
		{shoal.Config{Name: long}, "Name", "keep it within"},
		{shoal.Config{Cluster: long}, "Cluster", "keep it within"},
		{shoal.Config{Zone: long}, "Zone", "keep it within"},
		{shoal.Config{Copies: -1}, "Copies", "1 to 16"},
		{shoal.Config{Copies: 17}, "Copies", "1 to 16"},
		{shoal.Config{Quorum: -2}, "Quorum", "Majority"},
		{shoal.Config{Quorum: 2}, "Quorum", "set Config.Addr"},
		{shoal.Config{MinReplicas: 1}, "MinReplicas", "set Config.Addr"},
		{shoal.Config{Addr: local, MinReplicas: 2}, "MinReplicas", "less than Copies"},
		{shoal.Config{MaxLag: -time.Second}, "MaxLag", "positive"},
		{shoal.Config{MaxLag: 10}, "MaxLag", "10 * time.Second"},
		{shoal.Config{Timeout: -1}, "Timeout", "positive"},
		{shoal.Config{Timeout: 5}, "Timeout", "5 * time.Second"},
		{shoal.Config{FailAfter: 2000}, "FailAfter", "10ms to"},
		{shoal.Config{FailAfter: math.MaxInt64}, "FailAfter", "10ms to"},
		{shoal.Config{Shards: -1}, "Shards", "use 1 to"},
		{shoal.Config{Shards: math.MaxInt}, "Shards", "use 1 to"},
		{shoal.Config{Fsync: 3}, "Fsync", "FsyncAlways"},
		{shoal.Config{Dir: "data\r"}, "Dir", "white space"},
	} {
		node, err := shoal.New(c.cfg)
		assert.Nil(t, node)
		assert.ErrorContains(t, err, "Config."+c.field, "%+v", c.cfg)
		assert.ErrorContains(t, err, c.remedy, "%+v", c.cfg)
	}
}

func TestEveryFaultOfAConfigIsReportedAtOnceAndNoSecret(t *testing.T) {
	_, err := shoal.New(shoal.Config{Addr: "nowhere", Secrets: []string{"hunter2", ""}, Copies: -1})
	for _, field := range []string{"Addr", "Secrets", "Copies"} {
		require.ErrorContains(t, err, "Config."+field)
	}
	require.NotContains(t, err.Error(), "hunter2")
}

func TestABadCacheConfigNamesTheFieldAndTheRemedy(t *testing.T) {
	node := newNode(t, shoal.Config{})
	for _, c := range []struct {
		cfg           shoal.CacheConfig
		field, remedy string
	}{
		{shoal.CacheConfig{TTL: -1}, "TTL", "positive"},
		{shoal.CacheConfig{TTL: math.MinInt64}, "TTL", "positive"},
		{shoal.CacheConfig{TTL: 1}, "TTL", "1ms or more"},
		{shoal.CacheConfig{TTL: 3600}, "TTL", "3600 * time.Second"},
		{shoal.CacheConfig{MaxBytes: -1}, "MaxBytes", "0 for the default"},
		{shoal.CacheConfig{MaxEntries: -1}, "MaxEntries", "0 for no limit"},
		{shoal.CacheConfig{Policy: 9}, "Policy", "allkeys-lru"},
		{shoal.CacheConfig{Jitter: 10}, "Jitter", "at most 1"},
		{shoal.CacheConfig{Jitter: math.NaN()}, "Jitter", "at most 1"},
		{shoal.CacheConfig{Beta: math.Inf(1)}, "Beta", "finite"},
		{shoal.CacheConfig{Beta: math.NaN()}, "Beta", "finite"},
		{shoal.CacheConfig{StaleFor: -1}, "StaleFor", "positive"},
		{shoal.CacheConfig{NegativeTTL: -1}, "NegativeTTL", "positive"},
		{shoal.CacheConfig{LoadTimeout: 30}, "LoadTimeout", "30 * time.Second"},
	} {
		_, err := shoal.NewCache[string](node, name, c.cfg)
		assert.ErrorContains(t, err, "CacheConfig."+c.field, "%+v", c.cfg)
		assert.ErrorContains(t, err, c.remedy, "%+v", c.cfg)
	}
	require.ErrorContains(t, errOf(shoal.NewCache[string](nil, name, shoal.CacheConfig{})), "make one with New")
	require.ErrorContains(t, errOf(shoal.NewCache[string](node, "", shoal.CacheConfig{})), "use 1 to 255")
	require.ErrorContains(t, errOf(shoal.NewCache[func()](node, name, shoal.CacheConfig{})), "func")
	declare[string](t, node, name, shoal.CacheConfig{}) // the refusals left the name free
	require.ErrorContains(t, errOf(shoal.NewCache[int](node, name, shoal.CacheConfig{})), "already declared")
}

func TestSettingsWorkAsPeopleWriteThem(t *testing.T) {
	// Each row changes the second node. The first is at 10.1.0.1 and fd00::1, and
	// advertises the latter if the row is about IPv6.
	seeds := func(s ...string) func(*shoal.Config) { return func(cfg *shoal.Config) { cfg.Seeds = s } }
	for title, tweak := range map[string]func(*shoal.Config){
		"seeds split at commas":     seeds(strings.Split(" 10.1.0.9:7946, 10.1.0.1:7946 ,,\r\n", ",")...),
		"a seed with no port":       seeds("10.1.0.1"),
		"the node's own address":    seeds("10.1.0.2:7946", ":7946", "10.1.0.1:7946", "10.1.0.1:7946"),
		"a name":                    seeds("peers.test"),
		"IPv6 with a port":          seeds("[fd00::1]:7946"),
		"IPv6 in brackets":          seeds("[fd00::1]"),
		"IPv6 without brackets":     seeds("FD00::1"),
		"addresses with line ends":  func(cfg *shoal.Config) { cfg.Addr, cfg.Advertise = " :7946\n", "10.1.0.2\r\n" },
		"a secret with a line end":  func(cfg *shoal.Config) { cfg.Secrets = []string{"secret\r\n"} },
		"names with line ends":      func(cfg *shoal.Config) { cfg.Name, cfg.Cluster, cfg.Zone = "node-1\n", "prod\n", " a\r\n" },
		"the longest durations":     func(cfg *shoal.Config) { cfg.Timeout, cfg.MaxLag, cfg.MinReplicas = longest, longest, 1 },
		"one shard and most copies": func(cfg *shoal.Config) { cfg.Shards, cfg.Copies = 1, 16 },
	} {
		bubble(t, title, func(t *testing.T) {
			c := rig.New(t, 0, testcluster.Options{Config: func(i int, cfg *shoal.Config) {
				cfg.Addr, cfg.Seeds, cfg.Cluster, cfg.Zone = ":7946", []string{"10.1.0.1:7946"}, "prod", "a"
				if strings.Contains(title, "secret") {
					cfg.Secrets = []string{"secret"}
				}
				if i == 0 {
					cfg.Seeds = strings.Split("", ",")
				}
				if i == 0 && strings.Contains(title, "IPv6") {
					cfg.Advertise = "fd00::1"
				}
			}})
			c.Place(c.Net.Host("10.1.0.1", "fd00::1"))
			c.Place(c.Net.Host("10.1.0.2", "fd00::2"))
			c.Net.SetDNS("peers.test", c.Host(0).IP())
			require.NoError(t, c.Start(rig.Context(t), 0))
			require.NoError(t, c.Start(rig.Context(t), 1, tweak))
			c.Settle()
			require.Equal(t, shoal.Member{Name: "node-1", Addr: "10.1.0.2:7946", Zone: "a", Slots: 8192}, c.Node(0).Members()[1])

			on, keys := rig.Cache[string](c, name, shoal.CacheConfig{}), numbered("k", 10)
			setEach(t, on(1), keys, "v")
			require.Equal(t, len(keys), present(t, on(0), keys))
		})
	}
}

func TestTheLargestBudgetsDoNotWrapRound(t *testing.T) {
	for _, policy := range []string{"ADAPTIVE", " NoEviction\n"} {
		bubble(t, strings.TrimSpace(policy), func(t *testing.T) {
			cfg := shoal.CacheConfig{MaxBytes: math.MaxInt64, MaxEntries: math.MaxInt}
			require.NoError(t, cfg.Policy.UnmarshalText([]byte(policy)))
			c, on := cluster[string](t, 2, cfg)
			keys := numbered("k", 100)
			setEach(t, on(0), keys[:50], "v")
			require.NoError(t, on(0).SetMany(t.Context(), itemsOf(keys[50:], "v")))
			for range 4 {
				require.Equal(t, len(keys), present(t, on(1), keys))
			}
			require.True(t, strings.EqualFold(strings.TrimSpace(policy), figures(c.Node(0)).Policy))
		})
	}
}

func TestTheDefaultsAreAsDocumented(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, _ := lone[string](t, shoal.CacheConfig{})
		require.NotEqual(t, newNode(t, shoal.Config{}).Name(), node.Name())
		require.Equal(t, "shoal", node.Stats().Cluster)
		s := figures(node)
		require.EqualValues(t, 64<<20, s.MaxBytes)
		require.Zero(t, s.MaxEntries)
		require.Equal(t, evict.Adaptive.String(), s.Policy)
	})
}

func TestAPortInUseIsNamedAndStartMayBeTriedAgain(t *testing.T) {
	var sockets net.ListenConfig
	taken, err := sockets.Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = taken.Close() })
	err = newNode(t, shoal.Config{Addr: taken.Addr().String()}).Start(t.Context())
	require.ErrorContains(t, err, "Config.Addr")
	require.ErrorContains(t, err, taken.Addr().String())
	_, wrapped := errors.AsType[*net.OpError](err)
	require.True(t, wrapped, "the system's error is kept: %v", err)

	synctest.Test(t, func(t *testing.T) {
		const addr = "127.0.0.1:7946"
		host := memnet.New(1).Host("10.0.0.1")
		rival, own := host.Process(), host.Process()
		_, err := rival.ListenPacket(t.Context(), addr)
		require.NoError(t, err)
		node, ctx := newNode(t, shoal.Config{Addr: addr}), hook.With(t.Context(), hook.Env{Network: own})
		require.ErrorContains(t, node.Start(ctx), "Config.Addr")
		require.Zero(t, own.Sockets(), "the TCP half is given back")
		rival.Crash()
		require.NoError(t, node.Start(ctx))
		require.Equal(t, addr, node.Addr())
	})
}

func TestALoneNodeOpensNoSocket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		process := memnet.New(1).Host("10.0.0.1").Process()
		node := newNode(t, shoal.Config{Seeds: strings.Split("", ",")})
		cache := declare[string](t, node, name, shoal.CacheConfig{})
		require.NoError(t, node.Start(hook.With(t.Context(), hook.Env{Network: process})))
		require.NoError(t, cache.Set(t.Context(), "k", "v"))
		require.NoError(t, node.WaitSettled(t.Context()))
		pass(5 * time.Second)
		require.Zero(t, process.Sockets())
		require.Equal(t, []shoal.Member{{Name: node.Name(), Slots: 16384}}, node.Members())
		require.Equal(t, shoal.Location{Slot: shoal.Slot("k"), Owner: node.Name()}, node.Locate("k"))
	})
}
