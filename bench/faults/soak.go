//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/shoalcache/shoal"
)

const (
	soakMembers = 5
	soakRate    = 300
	soakBudget  = 5 << 20       // the ledger's keys nearly fill it on four members
	longestSoak = 2 * time.Hour // the ledger's rings hold that many events
)

// soak is a long run of random faults, one at a time: with two copies, two at
// once may lose anything.
type soak struct {
	*cluster
	random      *rand.Rand
	elder       *process // never ended, so that a leak has time to show
	far         *process // the other region
	calm, rough Reception
	counts      map[string]int
	remained    float64 // the least share of untouched keys that a merge left
	samples     []sample
}

func soakRow(args []string) (row, error) {
	flags := flag.NewFlagSet("soak", flag.ExitOnError)
	length := flags.Duration("for", 30*time.Minute, "how long to run")
	seed := flags.Uint64("seed", rand.Uint64N(1e9), "chooses the faults")
	rate := flags.Int("rate", soakRate, "plain reads and writes a second, for each process; the other calls are in proportion")
	majority := flags.Bool("majority", false, "set Quorum to Majority")
	if err := flags.Parse(args); err != nil {
		return row{}, err
	}
	if flags.NArg() > 0 || *length <= 0 || *length > longestSoak || *rate <= 0 {
		return row{}, fmt.Errorf("soak takes only flags: -for up to %v, a positive -rate, -seed and -majority", longestSoak)
	}
	return row{"soak", fmt.Sprintf("Soak for %v, seed %d", *length, *seed), func(c *cluster, f *findings) error {
		c.onDisk, c.spec.Region, c.spec.Rate, c.spec.Budget = true, home, *rate, soakBudget
		if *majority {
			c.spec.Quorum = shoal.Majority
		}
		s := &soak{cluster: c, random: rand.New(rand.NewPCG(*seed, 0)), counts: map[string]int{}, remained: 1}
		return s.run(*length, f)
	}}, nil
}

func (s *soak) run(length time.Duration, f *findings) error {
	began := now()
	if err := steps(s.isolate, s.begin); err != nil {
		return err
	}
	var err error
	for err == nil && now()-began < length {
		err = steps(s.disturb, func() error { return s.sample(now() - began) })
	}
	if err == nil {
		err = s.sweep()
	}
	fmt.Print(usageTable(s.samples))
	t := s.totals(s.all...)
	f.note("%s; used %.2f cores", strings.Trim(fmt.Sprint(s.counts)[len("map"):], "[]"), s.stop().Seconds()/(now()-began).Seconds())
	f.intact(t)
	f.untouched(s.remained)
	f.require(s.calm.Missing+s.calm.Gaps+s.calm.Disordered == 0, "While no member is lost, each message and event once, with no gap", "%v", s.calm)
	f.require(s.rough.Unannounced+s.rough.Disordered == 0, "Otherwise a gap for each loss, and no message twice or out of order", "%v", s.rough)
	f.require(t.events[failed] == 0, "No error unless a member is lost or overloaded", "%d", t.events[failed])
	f.clear(t)
	f.note("%d backups were restored and compared", t.events[backups])
	f.level(s.samples)
	return err
}

// begin starts both regions. The other has one node, which sends its changes to the elder.
func (s *soak) begin() error {
	// The first node has no replica for its writes to wait for.
	s.ledger.turmoil.begin()
	defer s.ledger.turmoil.end()
	s.ledger.parted.begin()
	defer s.ledger.parted.end()
	defer s.ledger.round.Add(1)
	next := len(s.all) + 1
	err := s.start(Spec{Name: abroad, Secret: s.spec.Secret, Verbose: s.spec.Verbose, Region: abroad, Overseas: []string{hostNumber(next + soakMembers)}})
	if err != nil {
		return err
	}
	s.far, s.live, s.spec.Overseas = s.live[0], nil, []string{hostNumber(next)}
	if err := s.warm(soakMembers); err != nil {
		return err
	}
	s.elder = s.live[soakMembers-1]
	// The floods' cache is filled now, or the first flood of writes would look like a leak.
	_, err = floodAll(s.live, Flood{Work: plainWrites, Callers: 4, For: 3 * time.Second})
	return err
}

// stop ends every process, and returns the CPU time that they have used.
func (s *soak) stop() time.Duration {
	s.ledger.over.Store(true)
	for _, p := range s.all {
		p.kill()
	}
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_CHILDREN, &u) // cannot fail with these arguments
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

// A mishap is one kind of event.
type mishap struct {
	name   string
	ends   bool // the process that it befalls
	loses  bool // a member, with no goodbye
	befall func(p *process, others []*process) error
}

func (s *soak) mishaps() []mishap {
	join, leave := mishap{name: "join", befall: func(*process, []*process) error { return s.join() }},
		mishap{name: "leave", ends: true, befall: func(p *process, _ []*process) error { return errors.Join(s.leave(p), os.RemoveAll(p.spec.Dir)) }}
	kill := mishap{name: "kill", ends: true, loses: true, befall: func(p *process, _ []*process) error {
		return errors.Join(s.crash(p), os.RemoveAll(p.spec.Dir))
	}}
	switch {
	case len(s.live) < soakMembers:
		return []mishap{join}
	case len(s.live) > soakMembers:
		return []mishap{leave, kill}
	}
	// Some last less than FailAfter and some longer.
	linger := s.wait(200*time.Millisecond + time.Duration(s.random.Int64N(int64(4*time.Second))))
	cut := func(p *process, from []*process) error {
		return steps(func() error { return s.network.cut(drop, p, from) }, linger, func() error { return s.network.heal(append(from, p)) })
	}
	return []mishap{
		join, leave, kill,
		// Its disk may hold writes that its replicas never got.
		{name: "restart", ends: true, loses: true, befall: func(p *process, _ []*process) error {
			return s.parted(func() error { return s.crash(p) }, func() error { return s.restart(p) })
		}},
		{name: "pause", loses: true, befall: func(p *process, _ []*process) error {
			return s.parted(func() error { return s.freeze(p) }, linger, p.thaw)
		}},
		{name: "partition", loses: true, befall: func(p *process, others []*process) error { return s.partition(p, others, linger) }},
		{name: "cut", befall: func(p *process, others []*process) error {
			s.ledger.cutting.begin()
			return cut(p, []*process{others[s.random.IntN(len(others))]})
		}},
		{name: "outage", befall: func(*process, []*process) error { return cut(s.far, slices.Clone(s.live)) }},
		{name: "overload", befall: func(p *process, others []*process) error {
			s.ledger.turmoil.begin()
			_, err := floodAll([]*process{p, others[0]}, Flood{Work: work(s.random.IntN(3)), Callers: 2_000, For: 2 * time.Second})
			return err
		}},
	}
}

// disturb brings about one event, and judges it once the cluster has got over it.
func (s *soak) disturb() error {
	choices := s.mishaps()
	m := choices[s.random.IntN(len(choices))]
	victims := slices.DeleteFunc(slices.Clone(s.live), func(p *process) bool { return m.ends && p == s.elder })
	p := victims[s.random.IntN(len(victims))]
	others := slices.DeleteFunc(slices.Clone(s.live), func(q *process) bool { return q == p })
	stayers, round := s.live, s.ledger.round.Load()
	if m.ends {
		stayers = others
	}
	s.counts[m.name]++
	heard, err := s.listen(1+10*s.spec.Rate/soakRate, stayers, func() error {
		fmt.Fprintf(os.Stderr, "%s round %d: %s, %s\n", time.Now().Format("15:04:05.000"), round, m.name, p.spec.Name)
		if m.loses {
			s.ledger.turmoil.begin()
		}
		defer s.ledger.turmoil.end()
		defer s.ledger.cutting.end()
		if s.random.IntN(6) == 0 {
			if err := tell(others[0], "BackUp", None(true)); err != nil {
				return err
			}
		}
		return steps(func() error { return m.befall(p, others) }, s.settle)
	})
	if err != nil {
		return err
	}
	if m.loses {
		s.rough.add(heard)
	} else {
		s.calm.add(heard)
	}
	if heard.Unannounced+heard.Disordered > 0 || !m.loses && heard.Gaps > 0 {
		fmt.Fprintln(os.Stderr, "messages:", heard)
	}
	// After a parting, the round is the one that began with the merge.
	round = s.ledger.round.Add(1) - 1
	return steps(func() error { return tellAll(append(slices.Clone(s.live), s.far), "Finish", None(true)) },
		func() error { return tellAll([]*process{s.elder, s.far}, "Audit", round) })
}

func (s *soak) restart(p *process) error {
	spec := p.spec
	spec.Seeds = nil
	for _, q := range s.live {
		spec.Seeds = append(spec.Seeds, q.spec.Addr)
	}
	return s.start(spec)
}

// partition cuts p off from the others. With no quorum neither side can see the
// other's writes, so each keeps to keys of its own.
func (s *soak) partition(p *process, others []*process, linger func() error) error {
	defer func() {
		for _, q := range s.live {
			s.tally(q).side.Store(0)
			s.tally(q).doomed.Store(false)
		}
	}()
	if s.spec.Quorum == 0 {
		for _, q := range others {
			s.tally(q).side.Store(2)
		}
		s.tally(p).side.Store(1)
	}
	return s.parted(s.wait(500*time.Millisecond), // for calls on the other side's keys to end
		func() error {
			return s.strike(func() error {
				s.tally(p).doomed.Store(s.spec.Quorum != 0)
				return s.network.cut(drop, p, others)
			})
		}, linger, func() error { return s.network.heal(s.live) })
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
