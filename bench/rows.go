package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// row is one benchmark or report.
type row struct {
	name, title string
	run         func(context.Context, trial) (*report.Section, error)
}

func rows() []row {
	var all []row
	for _, r := range slices.Concat(localRows(), clusterRows(), collectionRows()) {
		all = append(all, r.row())
	}
	return append(all,
		latencyRow("p99-uniform", "Latency, uniform, 10% writes", uniformLoad()),
		latencyRow("p99-zipf", "Latency, Zipf, 1% writes", zipfLoad()),
		row{"messages", "Publish and subscribe", messages},
		row{"regions", "Regions 150 ms apart", regions},
		row{"stampede", "A hot key expires", stampede},
		row{"idle", "An idle cluster", idle},
		row{"hundred", "A hundred nodes", hundred},
		diskRow("disk-always", "always", worker.FsyncAlways),
		diskRow("disk-everysec", "every second", worker.FsyncEverySecond),
		diskRow("disk-never", "never", worker.FsyncNever),
		row{"disk-load", "Loading a million entries", diskLoad},
		row{"disk-snapshot", "Writes during a snapshot", diskSnapshot},
		row{"backup", "Backing up and restoring a million entries", backupSpeed},
		row{"backup-memory", "The command's memory, at ten million entries", backupMemory},
		row{"endpoint", "redis-benchmark on one node", endpointSpeed},
		row{"memory", "Memory", memory},
		row{"elements", "Elements of collections", elements},
		row{"ten-million", "Ten million entries", tenMillion},
		row{"host", "A busy host beside ten million entries", host},
		row{"hit-ratio", "Hit ratio", hitRatio},
		row{"hit-policies", "Hit ratio of Redis's policies", hitPolicies},
	)
}

const (
	skew       = 0.99
	flushDelay = 20 * time.Microsecond
)

func localLoad(work worker.Work, writes float64) worker.Load {
	return worker.Load{
		Work: work, Keys: 100_000, ValueSize: 100, Skew: skew, Writes: writes, Processes: 1, Callers: runtime.GOMAXPROCS(0),
	}
}

func clusterLoad(skew, writes float64) worker.Load {
	return worker.Load{Keys: 100_000, ValueSize: 100, Skew: skew, Writes: writes, Processes: 3, Callers: 64}
}

func uniformLoad() worker.Load { return clusterLoad(0, 0.1) }
func zipfLoad() worker.Load    { return clusterLoad(skew, 0.01) }

func plain(library worker.Library, l worker.Load) contender {
	return contender{name: string(library), Spec: worker.Spec{Library: library, Load: l}}
}

func (c contender) named(name string) contender {
	c.name = name
	return c
}

func (c contender) asRival() contender {
	c.rival = true
	return c
}

func rueidis(l worker.Load) contender {
	c := plain(worker.Rueidis, l).named("Redis, rueidis").asRival()
	c.FlushDelay = flushDelay
	return c
}

func rueidisCached(l worker.Load) contender {
	c := rueidis(l).named("Redis, rueidis, client-side caching")
	c.Cached = true
	return c
}

func (c contender) undelayed() contender {
	c.name, c.FlushDelay = c.name+", no flush delay", 0
	return c
}

func goRedis(l worker.Load) contender {
	c := plain(worker.GoRedis, l).named("Redis, go-redis").asRival()
	if l.Callers > 1 {
		c.name, c.Pipelined = c.name+", automatic pipelining", true
	}
	return c
}

func shoalBesideRedis(l worker.Load) []contender {
	return []contender{plain(worker.Shoal, l), rueidis(l), rueidisCached(l), goRedis(l)}
}

func localRows() []throughput {
	reads, mixed, structs := localLoad(worker.Strings, 0), localLoad(worker.Strings, 0.25), localLoad(worker.Structs, 0)
	return []throughput{{
		name: "local-read", title: "Local reads", rivals: "otter", target: 1.25,
		contenders: []contender{
			plain(worker.Shoal, reads), plain(worker.Otter, reads).asRival(), plain(worker.Ristretto, reads), plain(worker.Groupcache, reads),
		},
	}, {
		name: "local-mixed", title: "Local, 25% writes", rivals: "otter", target: 1.1,
		method:     "shoal copies each value that it is given; the others keep the caller's.",
		contenders: []contender{plain(worker.Shoal, mixed), plain(worker.Otter, mixed).asRival(), plain(worker.Ristretto, mixed)},
	}, {
		name: "local-struct", title: "Local reads of a struct", rivals: "a string", target: 0.5,
		method: "The struct has two numbers, two strings and a time; `Immutable` is not set.",
		contenders: []contender{
			plain(worker.Shoal, structs), plain(worker.Shoal, reads).named("shoal, strings").asRival(),
			plain(worker.Otter, structs), plain(worker.Ristretto, structs),
		},
	}}
}

func clusterRows() []throughput {
	reads := clusterLoad(skew, 0)
	limits := clusterLoad(0, 0)
	limits.Work, limits.Keys = worker.Limits, 10_000
	return []throughput{
		{name: "cluster-uniform", title: "Cluster, uniform, 10% writes", rivals: "Redis", target: 3, contenders: shoalBesideRedis(uniformLoad())},
		{name: "cluster-zipf", title: "Cluster, Zipf, 1% writes", rivals: "Redis", target: 3.5, contenders: shoalBesideRedis(zipfLoad())},
		{
			name: "cluster-read", title: "Cluster, Zipf, no writes",
			method:     "This is the only cluster row that groupcache can run. It has no replica, TTL or encryption.",
			contenders: []contender{plain(worker.Shoal, reads), rueidisCached(reads), plain(worker.Groupcache, reads)},
		},
		oneCallerRow(),
		getManyRow(),
		{
			name: "ratelimit", title: "Rate limiter", rivals: "Lua on Redis", target: 2,
			method:     "Both run GCRA. The limit admits every call, so each is a replicated write.",
			contenders: []contender{plain(worker.Shoal, limits), rueidis(limits), goRedis(limits)},
		},
		largeValueRow("value-10k", "Values of 10 KiB", 5000, 10<<10, 64),
		largeValueRow("value-1m", "Values of 1 MiB", 100, 1<<20, 8),
		nodesRow(),
	}
}

func oneCallerRow() throughput {
	l := clusterLoad(0, 0)
	l.Callers = 1
	ours := plain(worker.Shoal, l)
	ours.NoNear, ours.RemoteOnly = true, true
	l.Processes = 1
	return throughput{
		name: "one-caller", title: "One caller", rivals: "Redis", target: 1,
		method:     "One goroutine reads. In shoal it is on one of three nodes, and reads only keys of the other two, with no near copies.",
		contenders: []contender{ours, rueidis(l).undelayed(), goRedis(l)},
	}
}

func getManyRow() throughput {
	l := clusterLoad(0, 0)
	l.Work = worker.Batches
	ours := plain(worker.Shoal, l)
	ours.NoNear = true
	return throughput{
		name: "get-many", title: fmt.Sprintf("GetMany of %d keys", worker.BatchSize), rivals: "MGET", target: 1,
		method:     "A call is one batch. There are no near copies. shoal builds a map; Redis's clients return a slice.",
		contenders: []contender{ours, rueidis(l), goRedis(l)},
	}
}

func largeValueRow(name, title string, keys, size, callers int) throughput {
	l := uniformLoad()
	l.Keys, l.ValueSize, l.Callers = keys, size, callers
	return throughput{name: name, title: title, contenders: shoalBesideRedis(l)}
}

// clusterSizes returns clusters that share one load and one total of callers.
func clusterSizes() (all []contender) {
	for _, nodes := range []int{3, 6, 12} {
		l := uniformLoad()
		l.Processes, l.Callers = nodes, l.Processes*l.Callers/nodes
		all = append(all, plain(worker.Shoal, l).named(fmt.Sprint(nodes, " nodes")))
	}
	return all
}

func nodesRow() throughput {
	return throughput{
		name: "nodes", title: "3, 6 and 12 nodes", contenders: clusterSizes(), schedule: trial.inTurn,
		method: "The larger clusters divide the same 192 callers. All nodes share one machine, so this shows what a call costs, not how capacity grows.",
	}
}
