//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// cluster is one row's processes.
type cluster struct {
	ctx     context.Context
	dir     string
	ledger  *ledger
	unmap   func() error
	spec    Spec     // what its workers have in common
	onDisk  bool     // each has a Dir
	network *network // nil on loopback

	live    []*process // members, oldest first
	all     []*process
	history []Call // of those that have been drained
}

func newCluster(ctx context.Context, verbose bool) (*cluster, error) {
	dir, err := os.MkdirTemp("", "shoal-faults-")
	if err != nil {
		return nil, err
	}
	c := &cluster{ctx: ctx, dir: dir, spec: Spec{Addr: "127.0.0.1:0", Secret: rand.Text(), Rate: 5_000, Verbose: verbose}}
	if c.ledger, c.unmap, err = mapLedger(c.ledgerPath()); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return c, nil
}

func (c *cluster) ledgerPath() string { return filepath.Join(c.dir, "ledger") }

func (c *cluster) close() error {
	c.ledger.over.Store(true)
	for _, p := range c.all {
		p.kill()
	}
	return errors.Join(c.unmap(), os.RemoveAll(c.dir))
}

// steps runs each in turn, until one fails.
func steps(list ...func() error) error {
	for _, step := range list {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// each runs f for all of ps at once.
func each(ps []*process, f func(i int, p *process) error) error {
	var g errgroup.Group
	for i, p := range ps {
		g.Go(func() error { return f(i, p) })
	}
	return g.Wait()
}

// wait returns a step that lets the traffic run.
func (c *cluster) wait(d time.Duration) func() error {
	return func() error {
		select {
		case <-time.After(d):
			return nil
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}

// warm starts n members, fills them, and lets near copies form.
func (c *cluster) warm(n int) error {
	for range n {
		if err := c.join(); err != nil {
			return err
		}
	}
	if err := steps(c.settle, func() error { return tell(c.live[0], "Fill", None(true)) }, c.settle); err != nil {
		return err
	}
	c.ledger.spare.Store(true)
	for _, p := range c.live {
		c.tally(p).slowest.Store(0)
	}
	return c.wait(time.Second)()
}

// join starts a new member, whose seeds are the present ones.
func (c *cluster) join() error {
	spec := c.spec
	spec.Name = fmt.Sprint("node-", len(c.all)+1) // after its first worker's id
	for _, p := range c.live {
		spec.Seeds = append(spec.Seeds, p.spec.Addr)
	}
	if c.onDisk {
		spec.Dir = filepath.Join(c.dir, spec.Name)
	}
	return c.start(spec)
}

func (c *cluster) start(spec Spec) error {
	spec.ID = len(c.all) + 1
	p, err := spawn(c.ctx, spec, c.ledgerPath(), c.network != nil)
	if err != nil {
		return err
	}
	c.all, c.live = append(c.all, p), append(c.live, p)
	if c.network != nil {
		if p.spec.Addr, err = c.network.attach(p); err != nil {
			return err
		}
	}
	p.spec.Addr, err = ask[string](p, "Start", p.spec)
	return err
}

// leave ends a member as a service would on SIGTERM: its callers, then Shutdown.
func (c *cluster) leave(p *process) error {
	history, err := ask[[]Call](p, "Drain", None(true))
	if err != nil {
		return err
	}
	c.history = append(c.history, history...)
	defer c.remove(p)
	return tell(p, "Shutdown", None(true))
}

func (c *cluster) leaveOldest() error { return c.leave(c.live[0]) }

func (c *cluster) remove(p *process) {
	p.kill()
	c.ledger.releaseKeys(p.spec.ID)
	c.live = slices.DeleteFunc(slices.Clone(c.live), func(q *process) bool { return q == p })
}

// strike brings about a fault that may lose the writes that are not yet
// replicated. Those that ended before the cluster last settled are not among
// them, and nor are those that begin once fault has returned.
func (c *cluster) strike(fault func() error) error {
	c.ledger.risk.begin()
	defer c.ledger.risk.end()
	return steps(c.settle, fault)
}

func (c *cluster) crash(p *process) error {
	return c.strike(func() error { c.remove(p); return nil })
}

func (c *cluster) crashOldest() error { return c.crash(c.live[0]) }

func (c *cluster) freeze(p *process) error {
	return c.strike(func() error { return p.freeze(c.ctx) })
}

func (c *cluster) settle() error { return settle(c.live) }

// settle waits until ps see just each other, and are settled.
func settle(ps []*process) error {
	return each(ps, func(_ int, p *process) error { return tell(p, "Settle", len(ps)) })
}

// sweep reads every key through every member.
func (c *cluster) sweep() error {
	return each(c.live, func(_ int, p *process) error {
		_, err := ask[[]int](p, "Sweep", None(true))
		return err
	})
}

func (c *cluster) tally(p *process) *tally { return c.ledger.tally(p.spec.ID) }

func (c *cluster) totals(ps ...*process) (t totals) {
	for _, p := range ps {
		t.add(c.tally(p))
	}
	return t
}

// A parting is a time in which copies may have separate histories.
type parting struct {
	*cluster
	writes []int64 // each key's firm write when it began
}

func (c *cluster) part() *parting {
	c.ledger.parted.begin()
	p := &parting{cluster: c, writes: make([]int64, keyCount)}
	for key := range p.writes {
		p.writes[key] = c.ledger.keys[key].firm.Load()
	}
	return p
}

// mend ends the parting once the cluster has settled, by writing again what the
// merge made a miss. It returns the share of the untouched keys that had remained.
func (p *parting) mend() (remained float64, err error) {
	missing, err := ask[[]int](p.live[0], "Sweep", None(true))
	untouched := func(key int) bool {
		return p.ledger.keys[key].begun.Load() == p.writes[key] && !isDelete(key, p.writes[key])
	}
	var all, gone float64
	for key := range keyCount {
		if untouched(key) {
			all++
		}
	}
	for _, key := range missing {
		if untouched(key) {
			gone++
		}
	}
	for deadline := now() + patience; err == nil && len(missing) > 0; {
		if missing, err = ask[[]int](p.live[0], "Rewrite", missing); now() > deadline {
			err = fmt.Errorf("the writes to keys %v never end", missing)
		}
	}
	p.ledger.round.Add(1)
	p.ledger.parted.end()
	return 1 - gone/all, err
}
