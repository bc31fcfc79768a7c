package router_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/router"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

const latency = 200 * time.Microsecond

type cluster struct {
	*rig.Cluster
	t       *testing.T
	routers sync.Map // by node
}

// run gives routers to the first so many of three nodes, and of those that join.
func run(t *testing.T, routers int, test func(t *testing.T, c *cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(i int, _ *shoal.Config) {
				for j := range i {
					c.Net.Delay(c.Host(i), c.Host(j), latency)
					c.Net.Delay(c.Host(j), c.Host(i), latency)
				}
			},
			Setup: func(i int, n *shoal.Node) {
				if i < routers {
					table := command.NewTable()
					table.Add(&command.Spec{Name: "follow", Arity: 2, Flags: command.MayReplicate, Run: follow})
					table.Add(&command.Spec{Name: "consult", Arity: 2, Flags: command.MayReplicate, Keys: table.Named("get").Keys, Run: consult(t, n)})
					r, err := router.New(n, router.Config{Table: table, Publish: func(context.Context, command.Message) {}})
					require.NoError(t, err)
					c.routers.Store(i, &client{c: c, router: r, table: table})
				}
			},
		})
		require.NoError(t, c.Grow(rig.Context(t), 3))
		test(t, c)
	})
}

// follow is like a script that names no key: it appends to the key whose name its argument holds.
func follow(c *command.Call) {
	target := c.Get(c.Args[1]).Value
	e := c.Get(target)
	e.Value += "x"
	c.Put(target, e)
	c.Bulk(e.Value)
}

// consult is like a script that is called by its digest: it reads a cache of its node's.
func consult(t *testing.T, n *shoal.Node) func(*command.Call) {
	library, err := shoal.NewCache[string](n, "library", shoal.CacheConfig{})
	require.NoError(t, err)
	return func(c *command.Call) {
		_, err := library.GetMany(c.Context, []string{"code"})
		command.Must(err)
		c.OK()
	}
}

// eitherWay runs a test on owners that have routers, and on owners that have none.
func eitherWay(t *testing.T, test func(t *testing.T, c *cluster)) {
	t.Helper()
	t.Run("on the owner", func(t *testing.T) { run(t, 100, test) })
	t.Run("by proxy", func(t *testing.T) { run(t, 2, test) })
}

// slot returns a hash tag that the third node owns.
func (c *cluster) slot() string { return "{" + c.KeyOn(2, "tag") + "}" }

type client struct {
	*router.Session
	c      *cluster
	router *router.Router
	table  *command.Table
}

func (c *cluster) client(i int) *client {
	of, _ := c.routers.Load(i)
	cl := *of.(*client)
	cl.Session = cl.router.NewSession()
	return &cl
}

func (cl *client) find(line string) router.Command {
	args := strings.Fields(line)
	spec, err := cl.table.Find(args)
	assert.Empty(cl.c.t, err)
	return router.Command{DB: cl.DB, Spec: spec, Args: args}
}

func (cl *client) parse(reply string) resp.Value {
	v, rest, err := resp.Parse([]byte(reply))
	assert.NoError(cl.c.t, err)
	assert.Empty(cl.c.t, rest)
	return v
}

func (cl *client) value(line string) resp.Value {
	var w resp.Writer
	c := cl.find(line)
	cl.Run(cl.c.t.Context(), c.Spec, c.Args, &w)
	return cl.parse(string(w.B))
}

func (cl *client) do(line string) string { return cl.value(line).String() }

// exec returns the replies, "spoilt" or an error's text.
func (cl *client) exec(lines ...string) string {
	var commands []router.Command
	for _, line := range lines {
		commands = append(commands, cl.find(line))
	}
	replies, ok, err := cl.Exec(cl.c.t.Context(), commands, false)
	if err != nil {
		return router.ErrorText(err)
	} else if !ok {
		return "spoilt"
	}
	for i, reply := range replies {
		replies[i] = cl.parse(reply).String()
	}
	return strings.Join(replies, " ")
}

func (cl *client) watch(keys ...string) { assert.NoError(cl.c.t, cl.Watch(cl.c.t.Context(), keys)) }
