package engine

import (
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// loop calls round on each tick and each nudge, on a goroutine, until the node stops.
func (e *Engine) loop(wake shard.Nudge, round func()) {
	e.run.Go(func() {
		ticker, stop := time.NewTicker(e.node.Config.Tick()), e.run.ctx.Done()
		defer ticker.Stop()
		for {
			select {
			case <-stop:
				return
			case <-ticker.C:
			case <-wake:
			}
			if e.env.Load().Hold(stop); e.run.ctx.Err() == nil {
				round()
			}
			// Every member's news is a nudge, so a round takes several at once.
			if members := len(e.node.View()); wake != nil && members > 1 {
				e.node.Sleep(min(time.Duration(members)*500*time.Microsecond, e.node.Config.Tick()/2))
			}
		}
	})
}

// upkeep returns the round of the loop that does the node's chores.
func (e *Engine) upkeep() func() {
	const expireEvery = 250 * time.Millisecond
	n := e.node
	expiries := make([]expiry, slot.Ranges)
	for r := range n.Ranges {
		expiries[r.ID()].r, expiries[r.ID()].executors = r, e.executors
	}
	e.checkBudgets()
	chronicle := e.chronicler()
	var nextExpiry, nextSecond clock.Time
	return func() {
		now := n.Clock.Now()
		n.SetWall(e.wall)
		e.executors.Watch()
		n.Tick(now)
		e.broker.Tick(now)
		chronicle(now)
		if now >= nextExpiry {
			nextExpiry = now.Add(expireEvery - n.Config.Tick()/2)
			n.Expiring(now, func(id slot.Range) {
				if x := &expiries[id]; !x.queued.Swap(true) {
					x.submit()
				}
			})
		}
		if now >= nextSecond {
			nextSecond = now.Add(time.Second)
			if dir := e.dir.Load(); dir != nil {
				dir.SetLive(n.SnapshotSize())
			}
			e.control.Restrain(n.Caches()...)
			n.Tidy()
			e.checkBudgets() // a peer may have told of a cache
		}
	}
}

// expiry is the task that removes a range's expired entries.
type expiry struct {
	r         *shard.Range
	executors Executors
	queued    atomic.Bool
}

func (x *expiry) submit() {
	if !x.executors.Submit(x.r.ID(), x) {
		x.queued.Store(false)
	}
}

// Run takes one step, and queues again if there is more.
func (x *expiry) Run() {
	if x.r.Expire() {
		x.submit()
	} else {
		x.queued.Store(false)
	}
}

// Overrun has nothing to do: a step is short unless the process stalls.
func (*expiry) Overrun() {}
