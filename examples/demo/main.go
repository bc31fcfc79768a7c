// Demo starts three processes that form one cache, puts them through their
// paces, and checks every result.
//
//	go run ./examples/demo
//	go run ./examples/demo -serve    # then stay up, with a dashboard
//
// Each process runs service.go, which is the part to read first.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run() error {
	if name := os.Getenv(nameVariable); name != "" {
		return runService(name)
	}
	stay := flag.Bool("serve", false, "stay up afterwards, with a dashboard and some traffic")
	flag.Parse()

	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	c := newCluster()
	defer c.stop()

	ctx, cancel := context.WithTimeout(interrupted, time.Minute)
	defer cancel()
	began := time.Now()
	for i, act := range acts() {
		fmt.Printf("%d. %s\n", i+1, act.title)
		if err := act.play(ctx, c); interrupted.Err() != nil {
			return context.Cause(interrupted)
		} else if err != nil {
			return err
		}
		fmt.Println()
	}
	fmt.Printf("Every check passed, in %s.\n", since(began))
	if *stay {
		serve(interrupted, c)
	} else {
		fmt.Println("Add -serve to keep the cluster up, with a dashboard and curl lines to try.")
	}
	return nil
}

// serve says what to try, and keeps some traffic going until ctx ends.
func serve(ctx context.Context, c *cluster) {
	a, b, last := c.nodes[0], c.nodes[1], c.nodes[2]
	fmt.Printf(`
The dashboard of the whole cluster is at %[1]s/dashboard/

Write through one process and read through another:
  curl -X PUT -d hello %[1]s/notes/mine
  curl %[2]s/notes/mine
Count from anywhere:
  curl -X POST %[2]s/counters/mine
  curl -X POST %[3]s/counters/mine
Load a product from the slow database, then find it cached:
  curl %[1]s/products/7
  curl %[3]s/products/7
Kill process %[4]d (%[5]s), and watch the dashboard.

Press Ctrl-C to stop.
`, a.url, b.url, last.url, last.cmd.Process.Pid, last.name)

	for _, n := range c.nodes {
		go func() {
			for ctx.Err() == nil {
				_, _ = drill[int](ctx, n, "browse", 100) // the user may have killed it
				time.Sleep(50 * time.Millisecond)
			}
		}()
	}
	<-ctx.Done()
}
