//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// levelAfter is how long a soak must run for caches to fill and logs to be compacted.
const levelAfter = 10 * time.Minute

// sample is what the processes held between two events.
type sample struct {
	at          time.Duration
	elder, most Usage
}

func larger(a, b Usage) Usage {
	return Usage{max(a.Heap, b.Heap), max(a.Goroutines, b.Goroutines), max(a.Descriptors, b.Descriptors), max(a.Disk, b.Disk), max(a.Keys, b.Keys)}
}

func (s *soak) sample(at time.Duration) error {
	next := sample{at: at}
	for _, p := range s.live {
		u, err := ask[Usage](p, "Usage", None(true))
		if err != nil {
			return err
		}
		if next.most = larger(next.most, u); p == s.elder {
			next.elder = u
		}
	}
	s.samples = append(s.samples, next)
	return nil
}

// usageTable shows about twenty samples, the last among them.
func usageTable(samples []sample) string {
	var b strings.Builder
	b.WriteString("Each cell has the process that ran throughout, then the largest of any.\n\n")
	b.WriteString("| Time | Live heap, MiB | Goroutines | Descriptors | Disk, MiB | Budget used, % |\n|---|---|---|---|---|---|\n")
	for i, s := range samples {
		if (len(samples)-1-i)%(len(samples)/20+1) == 0 {
			fmt.Fprintf(&b, "| %v | %.1f, %.1f | %d, %d | %d, %d | %.1f, %.1f | %d, %d |\n", s.at.Round(time.Second),
				mib(s.elder.Heap), mib(s.most.Heap), s.elder.Goroutines, s.most.Goroutines,
				s.elder.Descriptors, s.most.Descriptors, mib(s.elder.Disk), mib(s.most.Disk),
				100*s.elder.Keys/soakBudget, 100*s.most.Keys/soakBudget)
		}
	}
	return b.String() + "\n"
}

// level compares the last quarter of the run with the second, for the process that ran
// throughout and for the largest. It takes medians, since a process's share of the data
// varies with the number of members and its log grows until the next snapshot.
func (f *findings) level(samples []sample) {
	n := len(samples)
	if n < 4 || samples[n-1].at < levelAfter {
		f.note("too short to judge whether resources are level; that takes %v", levelAfter)
		return
	}
	for _, m := range []struct {
		name  string
		of    func(Usage) float64
		slack float64
	}{
		{"Heap in MiB", func(u Usage) float64 { return mib(u.Heap) }, 2},
		{"Goroutines", func(u Usage) float64 { return float64(u.Goroutines) }, 5},
		{"Descriptors", func(u Usage) float64 { return float64(u.Descriptors) }, 2},
		{"Disk in MiB", func(u Usage) float64 { return mib(u.Disk) }, 16},
	} {
		medians := func(samples []sample) (elder, most float64) {
			var elders, mosts []float64
			for _, s := range samples {
				elders, mosts = append(elders, m.of(s.elder)), append(mosts, m.of(s.most))
			}
			slices.Sort(elders)
			slices.Sort(mosts)
			return elders[len(samples)/2], mosts[len(samples)/2]
		}
		early, earlyMost := medians(samples[n/4 : n/2])
		late, lateMost := medians(samples[n*3/4:])
		f.require(late <= early*1.2+m.slack && lateMost <= earlyMost*1.2+m.slack, fmt.Sprintf("%s level: within 20%% + %.0f", m.name, m.slack),
			"%.1f, %.1f in the second quarter; %.1f, %.1f in the last", early, earlyMost, late, lateMost)
	}
}
