package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/report"
)

// redisBenchmark returns the requests a second of one of redis-benchmark's tests, on an empty database.
func redisBenchmark(ctx context.Context, addr, test string, pipeline int) (float64, error) {
	host, port, _ := net.SplitHostPort(addr)
	if out, err := child.Command(ctx, "redis-cli", "-e", "-h", host, "-p", port, "flushall").CombinedOutput(); err != nil {
		return 0, fmt.Errorf("redis-cli, which this row needs on the PATH: %w\n%s", err, out)
	}
	out, err := child.Command(ctx, "redis-benchmark", "-h", host, "-p", port, "--csv", "-t", test,
		"-P", strconv.Itoa(pipeline), "-n", strconv.Itoa(min(100_000*pipeline, 1_000_000))).Output()
	if err != nil {
		return 0, fmt.Errorf("redis-benchmark, which this row needs on the PATH: %w\n%s", err, out)
	}
	lines, err := csv.NewReader(bytes.NewReader(out)).ReadAll()
	if err != nil || len(lines) != 2 || len(lines[1]) < 2 {
		return 0, fmt.Errorf("redis-benchmark gave no figure: %s", out)
	}
	return strconv.ParseFloat(lines[1][1], 64)
}

func endpointSpeed(ctx context.Context, t trial) (*report.Section, error) {
	dir, err := os.MkdirTemp(t.dir, "shoal-endpoint")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	shoal, err := child.BuildShoal(ctx, dir)
	if err != nil {
		return nil, err
	}
	addr, stop, err := shoal.Serve(ctx, 1, "--max-bytes", "1GiB")
	if err != nil {
		return nil, err
	}
	defer stop()
	redis, err := child.StartRedis(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer redis.Stop()

	section := &report.Section{
		Method: "`redis-benchmark` with its defaults of 50 clients, one key and 3-byte values, against one `shoal serve` and one Redis in turn. " +
			"Neither has a replica or a disk. A round is 100,000 requests, or a million in pipelines.",
		Columns: []string{"Test", "shoal, requests/s", "Rounds", "Redis, requests/s", "Rounds", "To Redis"},
	}
	for _, pipeline := range []int{1, 16} {
		for _, test := range []string{"set", "get", "hset", "zadd", "lpush"} {
			var rates [2][]float64
			for range t.rounds {
				for i, server := range []string{addr, redis.Addr} {
					rate, err := redisBenchmark(ctx, server, test, pipeline)
					if err != nil {
						return nil, err
					}
					rates[i] = append(rates[i], rate)
				}
			}
			name, ratio := fmt.Sprintf("-t %s -P %d", test, pipeline), load.Median(rates[0])/load.Median(rates[1])
			line := []string{"`" + name + "`"}
			for _, r := range rates {
				line = append(line, report.Number(load.Median(r)), report.Number(slices.Min(r))+"–"+report.Number(slices.Max(r)))
			}
			section.Lines = append(section.Lines, append(line, report.Number(ratio)+"×"))
			section.Targets = append(section.Targets, report.Target{What: "redis-benchmark " + name + ", to Redis", Got: ratio, Bound: 0.8, Unit: "×"})
		}
	}
	return section, nil
}
