package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/stats"
)

const (
	noteCount = 30_000
	slotCount = 16_384
)

type act struct {
	title string
	play  func(context.Context, *cluster) error
}

func acts() []act {
	return []act{
		{"Three processes form one cache", form},
		{"What one writes, the others read", share},
		{"A thousand callers want one key that is not cached", stampede},
		{"A hot key is read from local memory, and is never stale", heat},
		{"Every process increments one counter", increment},
		{"Every process adds to one leaderboard", compete},
		{"One process is killed with no warning", crash},
		{"A new process joins, and slots move to it", grow},
		{"Any process reports on the whole cluster", inspect},
	}
}

func say(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }

func since(t time.Time) time.Duration { return time.Since(t).Round(time.Millisecond) }

func expect[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s: got %v, but expected %v", what, got, want)
	}
	return nil
}

// showSlots waits for the cluster to settle, and draws each member's share of the slots.
func showSlots(ctx context.Context, c *cluster) error {
	members, err := c.settle(ctx)
	if err != nil {
		return err
	}
	total, fair := 0, slotCount/len(c.nodes)
	for _, m := range members {
		say("  %-7s %-21s %5d slots", m.Name, strings.Repeat("#", m.Slots/400), m.Slots)
		if total += m.Slots; m.Slots < fair*9/10 || m.Slots > fair*11/10 {
			return fmt.Errorf("%s owns %d slots, but its share is %d", m.Name, m.Slots, fair)
		}
	}
	return expect("slots with an owner", total, slotCount)
}

// countNotes reads every note through p.
func countNotes(ctx context.Context, p *process) error {
	began := time.Now()
	found, err := drill[int](ctx, p, "count", noteCount)
	if err != nil {
		return err
	}
	say("%s read %d of the %d notes in %s: %d lost.", p.name, found, noteCount, since(began), noteCount-found)
	return expect("notes found", found, noteCount)
}

func form(ctx context.Context, c *cluster) error {
	for _, name := range []string{"anchovy", "bream", "cod"} {
		p, err := c.add(ctx, name)
		if err != nil {
			return err
		}
		say("%s is process %d, and meets its peers on %s.", name, p.cmd.Process.Pid, p.addr)
	}
	say("Each key belongs to one of %d slots, and they share those out:", slotCount)
	return showSlots(ctx, c)
}

func share(ctx context.Context, c *cluster) error {
	began := time.Now()
	if _, err := drill[int](ctx, c.nodes[0], "fill", noteCount); err != nil {
		return err
	}
	say("%s wrote %d notes in %s. Each is kept by two processes.", c.nodes[0].name, noteCount, since(began))
	for _, p := range c.nodes[1:] {
		if err := countNotes(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

func stampede(ctx context.Context, c *cluster) error {
	const callers = 1000
	began := time.Now()
	queries, err := drillAll[int64](ctx, c, "stampede", func(i int) int { return (callers + i) / len(c.nodes) })
	if err != nil {
		return err
	}
	var total int64
	for _, n := range queries {
		total += n
	}
	say("The database takes %s to answer. All %d callers, in %d processes, had the product in %s.", queryTime, callers, len(c.nodes), since(began))
	say("Queries that reached the database: %d.", total)
	return expect("queries", total, 1)
}

func heat(ctx context.Context, c *cluster) error {
	const reads, path = 200_000, "/notes/" + hotKey
	writer := c.nodes[0]
	if _, err := request[string](ctx, writer, http.MethodPut, path, "old news"); err != nil {
		return err
	}
	for _, p := range c.nodes {
		r, err := drill[reading](ctx, p, "reread", reads)
		if err != nil {
			return err
		}
		say("%s read it %d times, at %d ns a read; %d of those crossed the network.", p.name, reads, r.Each.Nanoseconds(), r.Remote)
		if r.Remote > reads/2 {
			return fmt.Errorf("%s kept no local copy of a hot key", p.name)
		}
	}
	if _, err := request[string](ctx, writer, http.MethodPut, path, "fresh news"); err != nil {
		return err
	}
	for _, p := range c.nodes {
		text, err := request[string](ctx, p, http.MethodGet, path, "")
		if err == nil {
			err = expect("the hot key on "+p.name, text, "fresh news")
		}
		if err != nil {
			return err
		}
	}
	say("Then %s changed it, and the very next read in every process saw the change.", writer.name)
	return nil
}

func increment(ctx context.Context, c *cluster) error {
	const each = 5000
	began := time.Now()
	if _, err := drillAll[int](ctx, c, "increment", func(int) int { return each }); err != nil {
		return err
	}
	took := since(began)
	total, err := request[int](ctx, c.nodes[1], http.MethodGet, "/counters/visits", "")
	if err != nil {
		return err
	}
	say("%d processes added 1 to it %d times each, all at once, in %s. It stands at %d.", len(c.nodes), each, took, total)
	return expect("the counter", total, each*len(c.nodes))
}

func compete(ctx context.Context, c *cluster) error {
	const players = 5000
	began := time.Now()
	if _, err := drillAll[int](ctx, c, "score", func(int) int { return players }); err != nil {
		return err
	}
	say("%d processes each added to the scores of %d players, in %s. Only the changes were copied.", len(c.nodes), players, since(began))
	top, err := request[[]collection.Scored](ctx, c.nodes[1], http.MethodGet, "/boards/season", "")
	if err != nil {
		return err
	}
	for i, got := range top {
		say("  %d. %s %6.0f", i+1, got.Member, got.Score)
		want := collection.Scored{Member: fmt.Sprint("player-", players-i), Score: float64((players - i) * len(c.nodes))}
		if err := expect("a place on the board", got, want); err != nil {
			return err
		}
	}
	return expect("places on the podium", len(top), 3)
}

func crash(ctx context.Context, c *cluster) error {
	// Copies are made in the background, so a crash can lose the last moment's writes.
	if _, err := c.settle(ctx); err != nil {
		return err
	}
	say("kill -9 %d (%s)", c.nodes[0].cmd.Process.Pid, c.nodes[0].name)
	began := time.Now()
	c.killOldest()
	if err := countNotes(ctx, c.nodes[0]); err != nil {
		return err
	}
	if _, err := c.settle(ctx); err != nil {
		return err
	}
	say("Within %s of the kill, every note had two copies again:", since(began))
	return showSlots(ctx, c)
}

func grow(ctx context.Context, c *cluster) error {
	began := time.Now()
	p, err := c.add(ctx, "dab")
	if err != nil {
		return err
	}
	if _, err := c.settle(ctx); err != nil {
		return err
	}
	say("%s started empty, and had its share after %s:", p.name, since(began))
	if err := showSlots(ctx, c); err != nil {
		return err
	}
	return countNotes(ctx, p)
}

func inspect(ctx context.Context, c *cluster) error {
	report, err := request[struct{ Members []stats.Member }](ctx, c.nodes[0], http.MethodGet, "/dashboard/?format=json", "")
	if err != nil {
		return err
	}
	say("From the dashboard that %s serves:", c.nodes[0].name)
	copies := 0
	for _, m := range report.Members {
		if m.Stats == nil {
			return fmt.Errorf("%s did not report: %s", m.Name, m.Err)
		}
		for _, cache := range m.Stats.Caches {
			if cache.Name == "notes" {
				say("  %-7s holds %5d notes in %.1f MiB, has had %6d hits, and took over %4d slots in the crash.",
					m.Name, cache.Entries, float64(cache.Bytes)/(1<<20), cache.Hits.Total(), m.Stats.Slots.Failovers)
				copies += cache.Entries - cache.NearEntries
			}
		}
	}
	return expect("copies of the notes and the hot key", copies, 2*(noteCount+1))
}
