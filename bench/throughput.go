package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// throughput is a row that counts calls in a closed loop.
type throughput struct {
	name, title string
	method      string      // what describe cannot tell from the load
	contenders  []contender // shoal first
	rivals      string      // their common name
	target      float64     // shoal's least ratio to the fastest rival; 0: none

	// schedule is trial.together unless set.
	schedule func(trial, context.Context, []contender, worker.Round) ([]series, error)
}

func (r throughput) row() row { return row{r.name, r.title, r.run} }

func (r throughput) run(ctx context.Context, t trial) (*report.Section, error) {
	contenders := slices.DeleteFunc(t.withValkey(r.contenders...), func(c contender) bool {
		return t.shoalOnly && c.Library != worker.Shoal
	})
	if r.schedule == nil {
		r.schedule = trial.together
	}
	all, err := r.schedule(t, ctx, contenders, worker.Round{Duration: t.duration})
	if err != nil {
		return nil, err
	}
	section := &report.Section{
		Method:  strings.TrimSpace(describe(contenders[0].Load) + r.method),
		Columns: []string{"Contender", "Calls/s", "Rounds", "First line's ratio", "CPU µs/call", "Allocations/call", "Reads in process"},
		Bars:    bars(r.title+": calls a second", "", all, sample.rate),
	}
	ours, best := all[0].median(sample.rate), 0.0
	for _, s := range all {
		rate := s.median(sample.rate)
		if s.rival {
			best = max(best, rate)
		}
		section.Lines = append(section.Lines, []string{
			s.name, report.Number(rate), s.span(sample.rate), report.Number(ours/rate) + "×",
			report.Number(s.median(func(x sample) float64 { return x.CPU.Seconds() * 1e6 / float64(x.Calls) })),
			report.Number(s.median(func(x sample) float64 { return float64(x.Allocations) / float64(x.Calls) })),
			readsInProcess(s),
		})
	}
	if r.target > 0 && best > 0 {
		peer := !slices.ContainsFunc(all, func(s series) bool { return s.rival && s.Library == worker.Shoal })
		section.Targets = []report.Target{{What: r.title + ", to " + r.rivals, Got: ours / best, Bound: r.target, Unit: "×", Peer: peer}}
	}
	return section, nil
}

// readsInProcess gives the share of reads that needed no other process.
func readsInProcess(s series) string {
	if s.Work > worker.Structs || s.Writes == 1 {
		return "–"
	}
	return fmt.Sprintf("%.0f%%", 100*s.median(func(x sample) float64 {
		return max(1-float64(x.RemoteReads)/(float64(x.Calls)*(1-s.Writes)), 0)
	}))
}

// describe puts a load into words.
func describe(l worker.Load) string {
	text := plural(l.Keys, "key", "keys")
	if l.Work != worker.Limits && l.Work != worker.Structs && l.Work != worker.Boards && l.Work != worker.Carts {
		text += " with values of " + plural(l.ValueSize, "byte", "bytes")
	}
	if l.Skew > 0 {
		text += fmt.Sprintf(", Zipf %g", l.Skew)
	} else if l.Keys > 1 {
		text += ", uniform"
	}
	if l.Writes > 0 {
		text += fmt.Sprintf(", %g%% writes", 100*l.Writes)
	}
	if l.Callers == 1 {
		return text + ". "
	}
	return text + "; " + plural(l.Processes, "process", "processes") + " of " + plural(l.Callers, "caller", "callers") + ". "
}

func plural(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	digits := fmt.Sprint(n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits + " " + many
}
