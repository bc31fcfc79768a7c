package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"time"
)

// checks is the shop's client. Each check returns what it found, which counts only
// if err is still nil.
type checks struct {
	db       *database
	replicas []*replica
	servers  []*httptest.Server
	turn     int
	err      error // the first
}

func (c *checks) expect(what string, got, want any) {
	if got != want {
		c.err = cmp.Or(c.err, fmt.Errorf("%s: got %v, want %v", what, got, want))
	}
}

type response struct {
	status       int
	body, cookie string
}

// send takes the replicas in turn, as a load balancer would. Each header is "Name: value".
func (c *checks) send(ctx context.Context, request string, headers ...string) response {
	c.turn++
	server := c.servers[c.turn%len(c.servers)]
	method, path, _ := strings.Cut(request, " ")
	req := httptest.NewRequestWithContext(ctx, method, server.URL+path, nil)
	req.RequestURI = ""
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Set(name, value)
	}
	resp, err := server.Client().Do(req)
	if err != nil {
		c.err = cmp.Or(c.err, err)
		return response{}
	}
	body, err := io.ReadAll(resp.Body)
	c.err = cmp.Or(c.err, errors.Join(err, resp.Body.Close()))
	cookie, _, _ := strings.Cut(resp.Header.Get("Set-Cookie"), ";")
	return response{resp.StatusCode, string(body), "Cookie: " + cookie}
}

// everywhere asks each replica often enough that it keeps a near copy, and checks
// each answer, and how many reads of the database they took in all.
func (c *checks) everywhere(ctx context.Context, request, want string, wantReads int, headers ...string) {
	before := c.db.readCount()
	for range 4 * len(c.servers) {
		c.expect(request, c.send(ctx, request, headers...).body, want)
	}
	c.expect("reads of the database for "+request, c.db.readCount()-before, wantReads)
}

func (c *checks) products(ctx context.Context) string {
	c.everywhere(ctx, "GET /products/kettle", "3000", 1)
	c.everywhere(ctx, "GET /products/mug", "800", 1)
	c.everywhere(ctx, "GET /products/spade", "2400", 1)
	c.expect("the sale", c.send(ctx, "POST /sale/kitchen").status, http.StatusOK)
	c.everywhere(ctx, "GET /products/kettle", "1500", 1)
	c.everywhere(ctx, "GET /products/mug", "400", 1)
	c.everywhere(ctx, "GET /products/spade", "2400", 0)
	return "products: each was loaded once, and a sale in the kitchen reloaded only the kitchen's"
}

func (c *checks) sessions(ctx context.Context) string {
	ann := c.send(ctx, "POST /login/ann").cookie
	c.everywhere(ctx, "GET /pages/account", "the account of ann", 0, ann)
	c.expect("logging out", c.send(ctx, "POST /logout", ann).body, "goodbye, ann")
	for range c.servers {
		c.expect("the account after logging out", c.send(ctx, "GET /pages/account", ann).status, http.StatusNotFound)
	}
	return "sessions: a login on one replica held on all three, and so did the logout"
}

func (c *checks) pages(ctx context.Context) string {
	c.everywhere(ctx, "GET /pages/garden", "map[spade:{garden 2400}]", 1)
	c.everywhere(ctx, "GET /pages/garden", "map[spade:{garden 2400}]", 4*len(c.servers), "Cache-Control: no-cache")
	ttl, err := c.replicas[0].pages.TTL(ctx, "/pages/garden")
	c.expect("the page lives for its max-age", err == nil && ttl > 4*time.Minute && ttl <= 5*time.Minute, true)
	c.expect("the sale", c.send(ctx, "POST /sale/garden").status, http.StatusOK)
	c.everywhere(ctx, "GET /pages/garden", "map[spade:{garden 1200}]", 1)
	for _, user := range []string{"ann", "bob"} {
		c.everywhere(ctx, "GET /pages/account", "the account of "+user, 0, c.send(ctx, "POST /login/"+user).cookie)
	}
	return "pages: a public page was rendered once until its sale, and a private one was never shared"
}

func (c *checks) plans(ctx context.Context) string {
	admitted := func(apiKey string) (n int) {
		for range 2 * proCalls {
			if status := c.send(ctx, "GET /api/products/mug", "X-API-Key: "+apiKey).status; status == http.StatusOK {
				n++
			} else {
				c.expect("a call over the limit", status, http.StatusTooManyRequests)
			}
		}
		return n
	}
	free, pro := admitted("key-1"), admitted("key-2")
	c.expect("calls on the free plan", free, freeCalls)
	c.expect("calls on the pro plan", pro, proCalls)
	c.expect("calls with made-up keys", admitted("a guess")+admitted("another"), freeCalls)
	c.db.upgrade("key-1")
	more := admitted("key-1")
	c.expect("calls after an upgrade", more, proCalls-freeCalls)
	return fmt.Sprintf("limits: the free plan got %d calls and the pro plan %d, and an upgrade gave %d more at once", free, pro, more)
}

// await waits for a condition.
func (c *checks) await(ctx context.Context, what string, ok func() bool) {
	for tick := time.Tick(10 * time.Millisecond); c.err == nil && !ok(); <-tick {
		if ctx.Err() != nil {
			c.err = fmt.Errorf("waiting for %s: %w", what, ctx.Err())
		}
	}
}

func (c *checks) awaitBanner(ctx context.Context, want string) {
	c.await(ctx, "the banner "+want, func() bool {
		return !slices.ContainsFunc(c.servers, func(*httptest.Server) bool { return c.send(ctx, "GET /banner").body != want })
	})
}

func (c *checks) settings(ctx context.Context) string {
	c.expect("changing the banner", c.send(ctx, "POST /banner/sale").status, http.StatusOK)
	c.awaitBanner(ctx, "sale")
	return "settings: a banner that was set on one replica reached all three, with no polling"
}

func (c *checks) carts(ctx context.Context) string {
	start := time.Now()
	for _, product := range []string{"kettle", "mug", "spade"} {
		c.expect("a new cart", c.send(ctx, "POST /carts/"+product).status, http.StatusOK)
	}
	c.await(ctx, "the carts to be released", func() bool { return len(c.db.reservedCarts()) == 0 })
	c.expect("the products were held until then", time.Since(start) >= cartTTL, true)
	return "carts: three were abandoned, and their products went back on sale when they expired"
}

func (c *checks) leader(ctx context.Context) string {
	cookie := c.send(ctx, "POST /login/cy").cookie
	first := c.awaitLeader(ctx, "")
	i := slices.IndexFunc(c.replicas, func(r *replica) bool { return r.node.Name() == first.replica })
	if c.err != nil {
		return ""
	}
	c.db.setBanner("lost")             // and the leader dies before it can publish that
	c.err = c.replicas[i].node.Close() // to the others, a crash
	c.servers = slices.Delete(c.servers, i, i+1)
	c.awaitBanner(ctx, "lost") // which the others reload on their gap
	next := c.awaitLeader(ctx, first.replica)
	c.expect("the next leader's token is greater", next.token > first.token, true)
	c.everywhere(ctx, "GET /pages/account", "the account of cy", 0, cookie)
	return fmt.Sprintf("leader: %s ran the job alone until it crashed, and then %s did; the crash logged nobody out", first.replica, next.replica)
}

// awaitLeader waits until a replica other than former has led for a while. Had two
// ever led at once, the database would have refused the one with the older token.
func (c *checks) awaitLeader(ctx context.Context, former string) report {
	const while = 10 // reports
	for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
		reports, refused := c.db.history()
		if n := len(reports); n >= while && reports[n-1] == reports[n-while] && reports[n-1].replica != former {
			c.expect("reports from a second leader", refused, 0)
			return reports[n-1]
		}
	}
	c.err = cmp.Or(c.err, fmt.Errorf("waiting for a leader: %w", ctx.Err()))
	return report{}
}
