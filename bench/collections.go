package main

import (
	"context"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

func collectionRows() []throughput {
	boards, carts, queues := clusterLoad(0, 0.5), clusterLoad(0, 0.2), clusterLoad(0, 0)
	boards.Work, carts.Work, queues.Work, queues.Keys = worker.Boards, worker.Carts, worker.Queues, 64
	return []throughput{{
		name: "leaderboard", title: "Leaderboards", rivals: "Redis", target: 1.2,
		method:     "The keys are the players of ten sorted sets. A write adds to a score, and a read is a top ten.",
		contenders: []contender{plain(worker.Shoal, boards), rueidis(boards), goRedis(boards)},
	}, {
		name: "carts", title: "Carts", rivals: "Redis", target: 1.5,
		method:     "Each key is a hash of five counts. A write increments one, and a read gets them all.",
		contenders: shoalBesideRedis(carts),
	}, {
		name: "queues", title: "Queues", rivals: "Redis", target: 1,
		method:     "Each key is a list with one waiting consumer. A call is a push, and lasts until that consumer has popped a job.",
		contenders: []contender{plain(worker.Shoal, queues), rueidis(queues), rueidis(queues).undelayed(), goRedis(queues)},
	}}
}

// elements shows what an element costs in memory, and how an update slows with size.
func elements(ctx context.Context, t trial) (*report.Section, error) {
	section := &report.Section{
		Method: "One collection on a lone node, with elements of 16 bytes; a hash's values have 32. One caller updates " +
			"elements at random; in a set that is a removal and an addition. Bytes are of live heap, at a million elements.",
		Columns: []string{"Kind", "Bytes/element", "Update at 1,000, ns", "Update at 1,000,000, ns"},
	}
	for _, kind := range []struct {
		name  string
		bytes float64
	}{{"hash", 90}, {"set", 45}, {"sorted set", 100}, {"list", 30}} {
		var costs [2]worker.Cost
		for i, n := range []int{1000, 1_000_000} {
			p, err := startProcess(ctx)
			if err != nil {
				return nil, err
			}
			costs[i], err = call[worker.Cost](p, "ElementCost", worker.Sizing{Kind: kind.name, Elements: n, Duration: t.duration})
			p.stop()
			if err != nil {
				return nil, err
			}
		}
		small, large := float64(costs[0].Update), float64(costs[1].Update)
		section.Lines = append(section.Lines, []string{kind.name, report.Number(costs[1].Bytes), report.Number(small), report.Number(large)})
		section.Targets = append(section.Targets,
			report.Target{What: "An element of a " + kind.name, Got: costs[1].Bytes, Bound: kind.bytes, AtMost: true, Unit: " bytes"},
			report.Target{What: "An update of a large " + kind.name + ", to a small one", Got: large / small, Bound: 3, AtMost: true, Unit: "×"})
	}
	return section, nil
}
