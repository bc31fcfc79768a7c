package worker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/region"
)

// Region is a worker's place among two regions.
type Region struct {
	Name, Addr     string
	Peer, PeerAddr string
	Secret         string
	Mode           region.Mode
	Cache          string // the one that is bridged
}

// config returns the settings of one of the region's nodes. Only the first is dialled.
func (r *Region) config(node int) region.Config {
	addr := r.Addr
	if node > 0 {
		addr = "127.0.0.1:0"
	}
	return region.Config{
		Name: r.Name, Addr: addr, Peers: map[string][]string{r.Peer: {r.PeerAddr}}, Secrets: []string{r.Secret},
		Caches: map[string]region.Mode{r.Cache: r.Mode},
	}
}

// CatchUp waits until the other region has all this node's changes.
func (w *Worker) CatchUp(None, *None) error {
	node := w.backend.(*shoalBackend).node
	return child.Await(context.Background(), "the other region", func() (bool, error) {
		r := node.Stats().Regions[0]
		return r.Connected && r.Lag == 0, nil
	})
}

// Probes is a run of keys that one region writes among its other traffic, each at its own
// time, while the other watches for them.
type Probes struct {
	Round int
	Count int
	Start time.Time
	Every time.Duration
}

const probePrefix = "probe:"

func (p Probes) key(i int) string    { return fmt.Sprint(probePrefix, p.Round, ":", i) }
func (p Probes) due(i int) time.Time { return p.Start.Add(time.Duration(i) * p.Every) }

// LoadProbes stores this process's share of the keys as loads, for a write elsewhere to remove.
func (w *Worker) LoadProbes(p Probes, _ *None) error {
	c := w.backend.(*shoalBackend).strings
	for i := w.spec.Index; i < p.Count; i += w.spec.Processes {
		if _, err := c.GetOrLoad(context.Background(), p.key(i), func(context.Context) (string, error) { return "old", nil }); err != nil {
			return err
		}
	}
	return nil
}

// WriteProbes writes the keys. It may be called during Run.
func (w *Worker) WriteProbes(p Probes, _ *None) error {
	c, errs := w.backend.(*shoalBackend).strings, make([]error, p.Count)
	var writes sync.WaitGroup
	for i := range p.Count {
		time.Sleep(time.Until(p.due(i)))
		writes.Go(func() { errs[i] = c.Set(context.Background(), p.key(i), "new") })
	}
	writes.Wait()
	return errors.Join(errs...)
}

// WatchProbes replies with how long after it fell due each key was seen to change here.
func (w *Worker) WatchProbes(p Probes, heard *Heard) error {
	ctx, cancel := context.WithDeadline(context.Background(), p.due(p.Count).Add(30*time.Second))
	defer cancel()
	events, err := w.backend.(*shoalBackend).strings.Watch(ctx, probePrefix)
	if err != nil {
		return err
	}
	awaited := map[string]time.Time{}
	for i := range p.Count {
		awaited[p.key(i)] = p.due(i)
	}
	for event := range events {
		if due, ok := awaited[event.Key]; ok && (event.Kind == shoal.EventSet || event.Kind == shoal.EventDelete) {
			heard.Delay.Add(time.Since(due))
			if delete(awaited, event.Key); len(awaited) == 0 {
				return nil
			}
		}
	}
	return fmt.Errorf("%d of %d changes never showed", len(awaited), p.Count)
}
