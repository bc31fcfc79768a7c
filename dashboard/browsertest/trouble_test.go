package browsertest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/dashboard"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestAPageOpenedAfterTwoCrashesSaysThatDataWasLost(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 4)
		shop(t, c, 0)
		c.Leave(3)
		time.Sleep(90 * time.Second)
		c.Pause(1) // so that neither can hand anything on
		c.Crash(2)
		c.Crash(1)
		time.Sleep(3 * time.Minute)
		b.open(dashboard.Handler(c.Node(0)))
		b.poll()
		b.shows("#health", `^Data lost [\d,]+ slots \(3\d%\) lost every copy 3 min ago.* Only 1 member is left, so no slot has a replica\. node-\d and node-\d crashed`)
		b.shows("#changes", `lost every copy .*node-\d crashed .*node-\d crashed .*node-3 left gracefully`)
		b.shows("#members", `node-0 .* Ready .*(node-\d .* Crashed .*){2}node-3 .* Left`)
		b.inspect("lost")
	})
}

func TestAFailoverIsFollowedAndLosesNothing(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 3, func(cfg *shoal.Config) { cfg.FailAfter = 20 * time.Second })
		shop(t, c, 0)
		time.Sleep(20 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		key := c.KeyOn(2, "k")
		b.focus("#key")
		b.press(key + "\r")
		b.waitFor("#located", "owned by node-2")

		c.Pause(2)
		b.waitFor("#health", `^Degraded node-2 does not answer`)
		b.shows("#members", `node-2 .* No answer It did not answer in time`)
		assert.Zero(t, b.squaresOf("node-2"), "a silent owner's squares are hollow")
		b.inspect("silent")

		c.Crash(2)
		c.Settle()
		b.waitFor("#health", `^Healthy 2 members .* node-2 crashed`)
		b.shows("#changes", `slots failed over to replicas`)
		b.shows("#located", located(c.Node(0), key))
	})
}

func TestANodeWithNoQuorumSaysSoOfItself(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 3, func(cfg *shoal.Config) { cfg.Quorum = 2 })
		shop(t, c, 0)
		c.Partition([]int{0}, []int{1, 2})
		time.Sleep(30 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		b.shows("#health", `^No quorum node-0, which serves this page, reaches 1 of the 2 members that it needs, and refuses calls\.[^.]*\.$`)
		b.shows("#changes", `node-0 lost its quorum`)
		b.shows("#members", `node-0 .* No quorum`)
		b.inspect("no-quorum")

		c.Net.HealAmong(c.Hosts()...)
		c.Settle()
		b.waitFor("#health", `^Healthy 3 members`)
		b.shows("#changes", `node-0 regained its quorum`)
	})
}

func TestAFailingDiskIsShownUntilItRecovers(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		disks := []*disktest.FS{disktest.New(), disktest.New()}
		c := rig.New(t, 2, testcluster.Options{
			Config: func(_ int, cfg *shoal.Config) { cfg.Dir = "/data" },
			FS:     func(i int) disk.FS { return disks[i] },
		})
		shop(t, c, 0)
		disks[1].SetCapacity(0)
		time.Sleep(10 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		b.shows("#health", `^Degraded node-1 cannot save to disk`)
		b.shows("#disks", `node-1 The disk is full`)
		b.shows("#members", `node-1 .* Failing`)
		b.inspect("disk")

		disks[1].SetCapacity(-1)
		b.waitFor("#verdict", "Healthy")
		b.shows("#changes", `node-1 saves to disk again .*node-1 stopped saving to disk`)
		assert.Empty(t, b.panels())
	})
}

func TestFailingLoadsAndRefusedWritesAreNotHealthy(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 2, func(cfg *shoal.Config) { cfg.MinReplicas = 1 })
		users := declare(c, "users", shoal.CacheConfig{})[1]
		orders := declare(c, "orders", shoal.CacheConfig{MaxBytes: 64 << 10, Policy: evict.NoEviction})[1]
		n := 0
		stop := every(t, 200*time.Millisecond, func(ctx context.Context) {
			n++
			_, _ = users.GetOrLoad(ctx, "k", func(context.Context) (string, error) { return "", errors.New("the database is down") })
			_ = orders.Set(ctx, fmt.Sprint(n), strings.Repeat("v", 4000))
		})
		time.Sleep(30 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		b.shows("#health", `^Degraded Every load of users failed in the last minute\. orders is full, and refused (about )?\d+ writes`)
		b.shows("#caches", `orders .*refuses writes .*users .*loads fail`)
		b.inspect("refusing")

		stop()
		time.Sleep(70 * time.Second)
		b.open(b.handler)
		b.shows("#verdict", "Healthy")
		c.Leave(1)
		b.waitFor("#health", `^Degraded 16,384 slots refuse writes`)
	})
}

func TestASeedThatRejectsTheNodeIsNotHealthy(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 1, func(cfg *shoal.Config) {
			cfg.Insecure, cfg.Secrets = false, []string{"the secret of the right cluster"}
		})
		for what, tweak := range map[string]func(*shoal.Config){
			"secret":       func(cfg *shoal.Config) { cfg.Secrets = []string{"the secret of some other cluster"} },
			"cluster name": func(cfg *shoal.Config) { cfg.Cluster = "other" },
		} {
			i := c.Join(tweak)
			b.open(dashboard.Handler(c.Node(i)))
			b.shows("#health", fmt.Sprintf(`^Degraded %s rejects the %s of node-%d`, c.Addr(0), what, i))
			c.Crash(i)
		}
		b.inspect("rejected")
	})
}

func TestTheServingNodeOwnsUpToItsPauseAndItsShutdown(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 3)
		shop(t, c, 1)
		b.open(dashboard.Handler(c.Node(0)))
		c.Pause(0)
		time.Sleep(10 * time.Second)
		b.poll()
		b.shows("#health", `^Waking node-0, which serves this page, was paused`)
		assert.NotRegexp(t, `No answer|Silent|Crashed`, b.text("#members"))
		b.inspect("waking")

		c.Resume(0)
		for range 10 {
			b.poll()
			assert.NotRegexp(t, `node-[12]`, b.text("#health"), "its peers are not blamed")
		}
		c.Settle()
		b.waitFor("#health", `^Healthy 3 members .* node-0 was paused for 1\d`)

		c.Leave(0)
		b.poll()
		b.shows("#health", `^Shut down node-0, which serves this page, has shut down and left the cluster`)
		assert.NotRegexp(t, `no owner|node-[12] (left|crashed|fell)|No answer`, b.text("body"))
		b.inspect("shut-down")
	})
}
