package shoalredis_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestAPipelineGivesWhatItsCommandsGiveOneByOne(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, _ *shoaltest.Cluster, e []*endpoint) {
		random, client := rand.New(rand.NewPCG(1, 2)), e[0].connect()
		forms := []string{
			"hset h $ $", "hset h $ $ $", "hset hh $ $ $ $", "lpush l $", "rpush l $ $", "lpush ll $", "sadd s $", "sadd s $ $", "sadd h $", "del l s",
			"zadd z $ $", "zadd z ch $ $", "zadd z incr $ $", "zadd z gt ch $ $", "zadd zz xx $ $", "zadd z $", "rpush l " + strings.Repeat("x", 700) + "$",
		}
		lines := []string{"flushall", "config resetstat"}
		for range 100 {
			form := forms[random.IntN(len(forms))]
			for range 1 + random.IntN(12) {
				line := form
				for strings.Contains(line, "$") {
					line = strings.Replace(line, "$", fmt.Sprintf("%x", random.IntN(11)), 1) // one in eleven is no score
				}
				lines = append(lines, line)
			}
		}
		lines = append(lines, "hgetall h", "hgetall hh", "lrange l 0 -1", "lrange ll 0 -1", "smembers s", "zrange z 0 -1 withscores", "exists zz")
		var want []string
		for _, line := range lines {
			want = append(want, client.ask(line))
		}
		commands, failures := client.figure("total_commands_processed"), client.figure("total_error_replies")
		client.send(lines...)
		for i, line := range lines {
			require.Equal(t, want[i], client.next(), "%d: %.40s", i, line)
		}
		assert.Equal(t, commands, client.figure("total_commands_processed"))
		assert.Equal(t, failures, client.figure("total_error_replies"))
	})
}

func TestAPipelineThatFillsOneCollectionTakesFewWrites(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, n *shoal.Node, e *endpoint) {
		client := e.connect()
		client.send(strings.Split(strings.Repeat("rpush l v,", 199)+"rpush l v", ",")...)
		for i := range 200 {
			client.hears(fmt.Sprint(i + 1))
		}
		for _, cache := range n.Stats().Caches {
			if cache.Name == "redis" {
				assert.InDelta(t, 10, cache.Writes, 9)
				return
			}
		}
		t.Fatal("there is no database 0")
	})
}
