package compat_test

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestLoneNodeOpensTheOtherVersionsFiles(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second *build) {
		passOn(t, shoal.Config{}, 1, func(_ int, n *node) { n.do(request{Op: "shutdown"}) }, first, second, first)
	})
}

func TestKilledClusterOpensTheOtherVersionsFiles(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second *build) {
		passOn(t, shoal.Config{Addr: loopback, Fsync: shoal.FsyncAlways}, 3, func(_ int, n *node) { n.kill() }, first, second, first)
	})
}

// passOn has each build in turn open the same directories, check them, and add to them.
func passOn(t *testing.T, cfg shoal.Config, size int, stop func(int, *node), builds ...*build) {
	root, model := t.TempDir(), &content{values: map[string]int64{}, deadlines: map[string][2]time.Time{}}
	for turn, b := range builds {
		var nodes []*node
		for i := range size {
			cfg.Dir = filepath.Join(root, fmt.Sprint(i))
			nodes = append(nodes, start(t, b, cfg, nodes))
		}
		settle(nodes)
		each(nodes, func(_ int, n *node) { model.check(n) })
		if turn == len(builds)-1 {
			break
		}
		model.write(nodes[0], fmt.Sprint("snapshot-", turn, "/"))
		each(nodes, func(_ int, n *node) { n.do(request{Op: "snapshot"}) })
		model.write(nodes[size-1], fmt.Sprint("log-", turn, "/"))
		each(nodes, stop)
	}
}

// content is what the directories should hold.
type content struct {
	values    map[string]int64
	deadlines map[string][2]time.Time // the earliest and the latest
	earlier   string                  // the prefix of the last writes
	count     int64
}

// write makes every kind of write under a prefix, and undoes some of the earlier ones.
func (c *content) write(n *node, prefix string) {
	do := func(q request) { q.Cache = "plain"; n.do(q) }
	items := numbered(prefix, 300)
	do(request{Op: "setMany", Items: items})
	maps.Copy(c.values, items)

	for i, under := range []string{prefix, cmp.Or(c.earlier, prefix)} {
		do(request{Op: "deletePrefix", Key: fmt.Sprint(under, 1+i)})
		maps.DeleteFunc(c.values, func(key string, _ int64) bool { return strings.HasPrefix(key, fmt.Sprint(under, 1+i)) })
		do(request{Op: "set", Key: fmt.Sprint(under, 1+i), N: -1}) // outlives the prefix delete
		c.values[fmt.Sprint(under, 1+i)] = -1
		do(request{Op: "delete", Key: fmt.Sprint(under, 30+i)})
		delete(c.values, fmt.Sprint(under, 30+i))
	}
	for _, q := range []request{{Op: "set", Key: prefix + "40", N: 40, TTL: time.Hour}, {Op: "expire", Key: prefix + "41", TTL: 2 * time.Hour}} {
		began := time.Now()
		do(q)
		c.deadlines[q.Key] = [2]time.Time{began.Add(q.TTL), time.Now().Add(q.TTL)}
	}
	do(request{Op: "set", Key: prefix + "42", TTL: 20 * time.Millisecond})
	await(n.t, "a key to expire", func() bool { return !n.do(request{Op: "get", Cache: "plain", Key: prefix + "42"}).OK })
	delete(c.values, prefix+"42")

	from, to := "{"+prefix+"}from", "{"+prefix+"}to"
	do(request{Op: "transfer", Keys: []string{from, to}, N: 25})
	c.values[from], c.values[to] = -25, 25
	do(request{Op: "incr", Key: "count", N: 7})
	c.count, c.earlier = c.count+7, prefix
}

func (c *content) check(n *node) {
	require.False(n.t, n.stats().Disk.Damaged, "%s set its files aside", n.name) // which its peers could hide
	n.holds("plain", "", c.values)
	require.Equal(n.t, c.count, n.do(request{Op: "incr", Key: "count"}).N)
	for key := range c.values {
		began := time.Now()
		left := time.Duration(n.do(request{Op: "ttl", Cache: "plain", Key: key}).N)
		if bounds, ok := c.deadlines[key]; ok {
			const slack = 5 * time.Second // a deadline grows by its time on the wire
			require.WithinRange(n.t, began.Add(left), bounds[0].Add(-time.Since(began)-slack), bounds[1].Add(slack), key)
		} else {
			require.Zero(n.t, left, "%s gained a TTL", key)
		}
	}
}
