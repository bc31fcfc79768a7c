//go:build linux

package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"
)

// A row is one event, and the requirements that go with it.
type row struct {
	name, event string
	run         func(*cluster, *findings) error
}

func rows() []row {
	return []row{
		{"deploy", "Every node replaced in turn, with no pause between", deploy},
		{"kill", "`kill -9` the oldest of three, settle, kill the next", killTwice},
		{"return", "A killed node returns at once: empty, same name and address, no seeds", returnEmpty},
		{"pause", "SIGSTOP for 5 s, then SIGCONT", pause},
		{"linearizable", "Nodes join and leave while all read and write", linearizable},
		{"ttl", "Entries with a TTL move and fail over", keepDeadlines},
		{"messages", "All publish, subscribe and watch", messages},
		{"split-drop", "A partition heals, `Quorum` 0, packets dropped", drop.split},
		{"split-reject", "A partition heals, `Quorum` 0, packets rejected", reject.split},
		{"quorum-drop", "A partition, `Quorum` 2 of 3, packets dropped", drop.quorum},
		{"quorum-reject", "A partition, `Quorum` 2 of 3, packets rejected", reject.quorum},
		{"kill-loaded", "`kill -9` one of three while 32 callers on each write 1 MiB values", killUnderLoad},
		{"slow", "One of four is stopped for 900 ms of each second", slowNode(stutter(time.Second), true, 2, 0)},
		{"slow-oldest", "The oldest of four is stopped for 900 ms of each second, `Quorum` 3", slowNode(stutter(time.Second), true, 0, 3)},
		{"throttled", "One of four is stopped for 180 ms of each 200", slowNode(stutter(200*time.Millisecond), true, 2, 0)},
		{"starved", "One of four is starved of CPU", slowNode(starve, false, 2, 0)},
		{"cut", "A cut between two of five; then a kill, a join and a `Shutdown`", cutLink(1, 0)},
		{"cut-oldest", "The same, with the oldest at one end", cutLink(0, 0)},
		{"cut-quorum", "The same, with the oldest at one end and `Quorum` 3", cutLink(0, 3)},
		{"overload-writes", "Ten times the callers it can serve: 64 KiB writes", replicatedWrites.overload},
		{"overload-functions", "Ten times the callers it can serve: 1 ms functions", slowFunctions.overload},
		{"surge-2", "An open loop at twice the peak: 64 KiB writes", surgeWrites.openLoop(2)},
		{"surge-10", "An open loop at ten times the peak: 64 KiB writes", surgeWrites.openLoop(10)},
		{"surge-reads", "An open loop at twice the peak: 64 KiB reads", surgeReads.openLoop(2)},
		{"surge-loads", "An open loop at ten times the peak: `GetOrLoad` of 64 KiB", surgeLoads.openLoop(10)},
		{"patient", "1,000 callers on each node wait for their 64 KiB writes", patientCallers},
		{"huge", "Eight writers of 32 MiB values, with a budget of 256 MiB", hugeWriters},
		{"deaf-peer", "A member reads nothing for 8 s, under 64 KiB writes", deafPeer},
	}
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "faults:", err)
		os.Exit(1)
	}
}

func run() error {
	if path := os.Getenv(ledgerVariable); path != "" {
		return serve(path)
	}
	verbose := flag.Bool("v", false, "show the nodes' logs")
	flag.Usage = usage
	flag.Parse()
	chosen, err := choose(flag.Args())
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	var all []*findings
	for _, r := range chosen {
		if ctx.Err() != nil {
			break
		}
		began := time.Now()
		f := runRow(ctx, r, *verbose)
		all = append(all, f)
		fmt.Fprintf(os.Stderr, "%s: %s after %.0f s\n", r.name, f.verdict(), time.Since(began).Seconds())
	}
	fmt.Print(table(all))
	if slices.ContainsFunc(all, (*findings).missed) {
		return errors.New("a requirement was missed")
	}
	return ctx.Err()
}

func usage() {
	fmt.Fprintln(os.Stderr, "usage: faults [-v] [row ...]\n       faults [-v] soak [-for 30m] [-seed N] [-rate N] [-majority]\n\nrows:")
	for _, r := range rows() {
		fmt.Fprintf(os.Stderr, "  %-20s%s\n", r.name, r.event)
	}
	fmt.Fprintln(os.Stderr)
	flag.PrintDefaults()
}

func choose(names []string) ([]row, error) {
	all := rows()
	if len(names) == 0 {
		return all, nil
	}
	if names[0] == "soak" {
		r, err := soakRow(names[1:])
		return []row{r}, err
	}
	var chosen []row
	for _, name := range names {
		i := slices.IndexFunc(all, func(r row) bool { return r.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no row %q; -h lists them", name)
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

func runRow(ctx context.Context, r row, verbose bool) *findings {
	f := &findings{event: r.event}
	c, err := newCluster(ctx, verbose)
	if err == nil {
		err = r.run(c, f)
		err = errors.Join(err, c.close())
	}
	if errors.Is(err, errNoNamespaces) {
		f.skipped = err.Error()
	} else if err != nil {
		f.require(false, "Runs to its end", "%v", err)
	}
	return f
}
