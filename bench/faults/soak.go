//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"
)

const (
	soakMembers = 5
	longestSoak = 4 * time.Hour // the ledger's rings hold that many events
)

// soak is a long run of random faults, one at a time: with two copies, two at
// once may lose anything.
type soak struct {
	*cluster
	random   *rand.Rand
	elder    *process // never ended, so that a leak has time to show
	counts   map[string]int
	remained float64 // the least share of untouched keys that a merge left
	samples  []sample
}

func soakRow(args []string) (row, error) {
	flags := flag.NewFlagSet("soak", flag.ExitOnError)
	length := flags.Duration("for", 20*time.Minute, "how long to run")
	seed := flags.Uint64("seed", rand.Uint64N(1e9), "chooses the faults")
	rate := flags.Int("rate", 500, "plain reads and writes a second, for each process")
	if err := flags.Parse(args); err != nil {
		return row{}, err
	}
	if flags.NArg() > 0 || *length <= 0 || *length > longestSoak || *rate <= 0 {
		return row{}, fmt.Errorf("soak takes only flags: -for up to %v, a positive -rate, and -seed", longestSoak)
	}
	return row{"soak", fmt.Sprintf("Soak for %v, seed %d", *length, *seed), func(c *cluster, f *findings) error {
		c.onDisk, c.spec.Mixed, c.spec.Rate = true, true, *rate
		s := &soak{cluster: c, random: rand.New(rand.NewPCG(*seed, 0)), counts: map[string]int{}, remained: 1}
		return s.run(*length, f)
	}}, nil
}

func (s *soak) run(length time.Duration, f *findings) error {
	began := now()
	// The first node has no replica for its writes to wait for.
	s.ledger.turmoil.begin()
	if err := s.warm(soakMembers); err != nil {
		return err
	}
	s.ledger.turmoil.end()
	s.elder = s.live[soakMembers-1]
	var err error
	for err == nil && now()-began < length {
		err = steps(s.disturb, s.wait(3*time.Second), func() error { return s.sample(now() - began) })
	}
	if err == nil {
		err = s.sweep()
	}
	fmt.Print(usageTable(s.samples))
	t := s.totals(s.all...)
	f.note("kills %d, restarts from disk %d, pauses %d, joins %d, leaves %d; used %.2f cores",
		s.counts["kill"], s.counts["restart"], s.counts["pause"], s.counts["join"], s.counts["leave"], s.stop().Seconds()/(now()-began).Seconds())
	f.intact(t)
	f.untouched(s.remained)
	f.require(t.events[failed] == 0, "No error except in a crash or a pause", "%d", t.events[failed])
	f.clear(t)
	f.level(s.samples)
	return err
}

// stop ends every process, and returns the CPU time that they have used.
func (s *soak) stop() time.Duration {
	s.ledger.over.Store(true)
	for _, p := range s.live {
		p.kill()
	}
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_CHILDREN, &u) // cannot fail with these arguments
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

// disturb brings about one event, and returns once the cluster has got over it.
func (s *soak) disturb() error {
	choices := []string{"pause", "restart", "kill", "leave"}
	switch {
	case len(s.live) < soakMembers:
		choices = []string{"join"}
	case len(s.live) > soakMembers:
		choices = []string{"kill", "leave"}
	default:
		choices = append(choices, "pause", "join")
	}
	what, victims := choices[s.random.IntN(len(choices))], slices.Clone(s.live)
	if what != "pause" {
		victims = slices.DeleteFunc(victims, func(p *process) bool { return p == s.elder })
	}
	p := victims[s.random.IntN(len(victims))]
	s.counts[what]++
	if what == "join" {
		logEvent("join")
		return s.finishRound(steps(s.join, s.settle))
	}
	logEvent(what + " " + p.spec.Name)
	if what == "leave" {
		return s.finishRound(errors.Join(steps(func() error { return s.leave(p) }, s.settle), os.RemoveAll(p.spec.Dir)))
	}
	s.ledger.turmoil.begin()
	defer s.ledger.turmoil.end()
	switch what {
	case "kill":
		return s.finishRound(errors.Join(steps(func() error { return s.crash(p) }, s.settle), os.RemoveAll(p.spec.Dir)))
	case "restart":
		// Its disk may hold writes that its replicas never got.
		return s.parted(func() error { return s.crash(p) }, func() error { return s.restart(p) })
	}
	// Some pauses are shorter than FailAfter and some longer.
	length := 200*time.Millisecond + time.Duration(s.random.Int64N(int64(4*time.Second)))
	return s.parted(func() error { return s.freeze(p) }, s.wait(length), p.thaw)
}

func logEvent(what string) { fmt.Fprintln(os.Stderr, time.Now().Format("15:04:05.000"), what) }

// finishRound lets the round's keys be used once more after its event, before the next round's are.
func (s *soak) finishRound(err error) error {
	if err == nil {
		err = s.wait(1500 * time.Millisecond)()
	}
	s.ledger.round.Add(1)
	return err
}

func (s *soak) restart(p *process) error {
	spec := p.spec
	spec.Seeds = []string{s.elder.spec.Addr}
	return s.start(spec)
}

// parted runs the steps of an event after which copies may have to be merged.
func (s *soak) parted(event ...func() error) error {
	parting := s.part()
	if err := steps(append(event, s.settle)...); err != nil {
		return err
	}
	remained, err := parting.mend()
	s.remained = min(s.remained, remained)
	return err
}
