package compat_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/router"
)

func TestPlainRedisCommandsWorkOnAReleasedOwner(t *testing.T) {
	l, table := startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{}), command.NewTable()
	r, err := router.New(l.Node, router.Config{Table: table})
	require.NoError(t, err)
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	session, tag := r.NewSession(), " {"+l.keyOn(old.name)+"}"
	session.DB, err = r.Select("counters")
	require.NoError(t, err)
	do := func(line string) string {
		args := strings.Fields(strings.ReplaceAll(line, " :", tag))
		spec, refusal := table.Find(args)
		require.Empty(t, refusal)
		var w resp.Writer
		session.Run(t.Context(), spec, args, &w)
		v, _, err := resp.Parse(w.B)
		require.NoError(t, err)
		return v.String()
	}
	for _, step := range [][2]string{
		{"set :a 1 ex 100", "OK"}, {"set :a 2 nx", "(nil)"}, {"get :a", "1"}, {"setex :b 100 2", "OK"}, {"mset :b 3 :c 4", "OK"},
		{"mget :a :b :d", "[1 3 (nil)]"}, {"exists :a :c :d", "2"}, {"del :a :b :d", "2"}, {"unlink :c", "1"}, {"exists :c", "0"},
	} {
		assert.Equal(t, step[1], do(step[0]), step[0])
	}
	for _, line := range []string{"incr :a", "ttl :a", "hset :h f v"} {
		assert.Contains(t, do(line), shoal.ErrUpgrading.Error(), line)
	}
}
