// Command bench measures shoal beside other caches, and writes tables and charts.
//
// Usage:
//
//	go run . [flags] [row or pattern ...]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// workerArg makes the program a worker of the process that started it.
const workerArg = "-worker"

type options struct {
	duration, warmup time.Duration
	rounds           int
	out, dir, valkey string
	traces, profiles string
	shoalOnly, list  bool
}

// trial is one run of one row.
type trial struct {
	options
	row string
}

func main() {
	var err error
	if len(os.Args) == 2 && os.Args[1] == workerArg {
		signal.Ignore(os.Interrupt) // the parent ends it
		err = worker.Serve()
	} else {
		err = run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// parseFlags returns the options and the names of rows, which may come in any order.
func parseFlags() (o options, patterns []string) {
	flag.DurationVar(&o.duration, "duration", 1200*time.Millisecond, "length of one round")
	flag.DurationVar(&o.warmup, "warmup", 2*time.Second, "length of the warm-up; a quarter of it for a contender that keeps no local copies")
	flag.IntVar(&o.rounds, "rounds", 3, "rounds for each contender; the median is reported")
	flag.StringVar(&o.out, "out", "results", "`directory` for the tables and charts")
	flag.StringVar(&o.dir, "dir", os.TempDir(), "`directory` for the caches' files, on the disk to be measured")
	flag.StringVar(&o.traces, "traces", "", "`directory` of traces for the hit ratios: *.txt or *.txt.gz, one key a line")
	flag.StringVar(&o.profiles, "cpuprofile", "", "`directory` for a CPU profile of each shoal process in each round")
	valkey, _ := exec.LookPath("valkey-server") // without it, Redis is the only peer
	flag.StringVar(&o.valkey, "valkey", valkey, "the valkey-server `program` to run beside Redis; ratios are to the faster")
	flag.BoolVar(&o.shoalOnly, "shoal-only", false, "leave the peers out of the throughput rows")
	flag.BoolVar(&o.list, "list", false, "list the rows")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "Usage: go run . [flags] [row or pattern ...]")
		flag.PrintDefaults()
	}
	for flag.Parse(); flag.NArg() > 0; {
		patterns = append(patterns, flag.Arg(0))
		_ = flag.CommandLine.Parse(flag.Args()[1:]) // exits on an error
	}
	return o, patterns
}

func run() error {
	o, patterns := parseFlags()
	if o.duration <= 0 || o.warmup <= 0 || o.rounds <= 0 {
		return errors.New("-duration, -warmup and -rounds must be above zero")
	}
	chosen, err := choose(rows(), patterns)
	if err != nil {
		return err
	}
	if o.list {
		for _, r := range chosen {
			fmt.Printf("%-16s %s\n", r.name, r.title)
		}
		return nil
	}
	for _, dir := range []string{o.out, o.profiles} {
		if dir != "" {
			if err := os.MkdirAll(dir, 0o755); err != nil {
				return err
			}
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return runRows(ctx, o, chosen)
}

// choose returns the rows that match any pattern, or all of them if there is none.
func choose(all []row, patterns []string) ([]row, error) {
	matches := func(pattern string, r row) bool {
		ok, _ := path.Match(pattern, r.name) // a bad pattern matches nothing
		return ok
	}
	for _, p := range patterns {
		if !slices.ContainsFunc(all, func(r row) bool { return matches(p, r) }) {
			return nil, fmt.Errorf("no row matches %q: use one of %s", p, strings.Join(names(all), ", "))
		}
	}
	return slices.DeleteFunc(all, func(r row) bool {
		return len(patterns) > 0 && !slices.ContainsFunc(patterns, func(p string) bool { return matches(p, r) })
	}), nil
}

func names(rows []row) (all []string) {
	for _, r := range rows {
		all = append(all, r.name)
	}
	return all
}

// runRows goes on past a row that fails, and reports it at the end.
func runRows(ctx context.Context, o options, chosen []row) error {
	setting := describeSetting(ctx, o)
	var failed []string
	for _, r := range chosen {
		start := time.Now()
		section, err := runRow(ctx, o, r)
		switch {
		case ctx.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			fmt.Fprintf(os.Stderr, "%s failed: %v\n\n", r.name, err)
			failed = append(failed, r.name)
			err = report.Forget(o.out, r.name)
		default:
			section.Name, section.Title, section.Setting = r.name, r.title, setting
			fmt.Printf("%s\nTook %v.\n\n", section.Markdown(), time.Since(start).Round(time.Second))
			err = report.Save(o.out, section)
		}
		if err := errors.Join(err, report.Render(o.out, names(rows()))); err != nil {
			return err
		}
	}
	fmt.Printf("%s\nTables and charts are in %s.\n", setting, o.out)
	if len(failed) > 0 {
		return fmt.Errorf("these rows failed: %s", strings.Join(failed, " "))
	}
	return nil
}

func runRow(ctx context.Context, o options, r row) (*report.Section, error) {
	// Far more than any row needs: this only ends one that hangs.
	limit := 8*time.Minute + time.Duration(o.rounds)*(20*time.Second+10*(o.duration+o.warmup))
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("still running after %v", limit))
	defer cancel()
	section, err := r.run(ctx, trial{o, r.name})
	if err != nil {
		err = errors.Join(context.Cause(ctx), err)
	}
	return section, err
}
