// Command shop runs three replicas of a small HTTP service, and checks them as a
// client: products that are invalidated by category, sessions, cached pages that
// honour Cache-Control, limits by plan, settings that are broadcast, carts that give
// their products back when they expire, and a job that runs on one leader.
//
// replica.go, pages.go and news.go are the service, and checks.go is the client.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"
	"time"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	c := &checks{db: newDatabase()}
	var seeds []string
	for _, name := range []string{"a", "b", "c"} {
		r, err := startReplica(ctx, name, seeds, c.db)
		if err != nil {
			return err
		}
		defer r.stop(ctx)
		server := httptest.NewServer(r.routes())
		defer server.Close()
		seeds, c.replicas, c.servers = append(seeds, r.node.Addr()), append(c.replicas, r), append(c.servers, server)
	}
	if err := c.replicas[2].node.WaitSettled(ctx); err != nil {
		return err
	}
	for _, check := range []func(context.Context) string{c.products, c.sessions, c.pages, c.plans, c.settings, c.carts, c.leader} {
		finding := check(ctx)
		if c.err != nil {
			return c.err
		}
		if _, err := fmt.Fprintln(out, finding); err != nil {
			return err
		}
	}
	return nil
}
