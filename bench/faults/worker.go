//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

// ledgerVariable holds the ledger's path, and makes this program a worker.
const ledgerVariable = "SHOAL_FAULTS_LEDGER"

// patience bounds each of a worker's commands.
const patience = time.Minute

// Worker is a process with one node. Its exported methods are the commands that
// its parent sends by net/rpc over the standard streams.
type Worker struct {
	ledger *ledger
	spec   Spec
	tally  *tally
	node   *shoal.Node
	keys   *shoal.Cache[string] // those of the ledger

	registers *registers
	timed     *shoal.Cache[string]
	flood     *floodTargets
	surge     *surgeTargets
	radio     *radio
	mix       *mix

	callers   sync.WaitGroup
	leaving   atomic.Bool
	complaint atomic.Int64 // how many it has had to make
}

// None is the argument or result of a command that needs none.
type None bool

// Spec describes a worker. What it leaves out has shoal's defaults.
type Spec struct {
	ID                      int
	Name, Addr, Secret, Dir string
	Seeds                   []string
	Quorum                  int
	FailAfter               time.Duration
	Verbose                 bool

	Rate    int   // calls a second on the ledger's keys
	History bool  // also record calls for the linearizability check
	Budget  int64 // of the caches for those keys and for floods

	Region   string   // if set, it also uses every other feature
	Overseas []string // the other region's hosts
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

// serve obeys the parent until it closes the pipe.
func serve(ledgerPath string) error {
	signal.Ignore(os.Interrupt) // the parent ends its workers
	l, _, err := mapLedger(ledgerPath)
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	if err := server.Register(&Worker{ledger: l}); err != nil {
		return err
	}
	server.ServeConn(pipes{os.Stdin, os.Stdout})
	return nil
}

// Start starts the node and its traffic.
func (w *Worker) Start(spec Spec, addr *string) (err error) {
	logger := slog.New(slog.DiscardHandler)
	if spec.Verbose {
		logger = slog.New(slog.NewTextHandler(os.Stderr, nil)).With("worker", spec.Name)
	}
	w.spec, w.tally = spec, w.ledger.tally(spec.ID)
	w.node, err = shoal.New(shoal.Config{
		Name: spec.Name, Addr: spec.Addr, Seeds: spec.Seeds, Secrets: []string{spec.Secret},
		Dir: spec.Dir, Quorum: spec.Quorum, FailAfter: spec.FailAfter, Logger: logger,
	})
	if err != nil {
		return err
	}
	var errs [5]error
	w.keys, errs[0] = shoal.NewCache[string](w.node, "keys", shoal.CacheConfig{MaxBytes: spec.Budget})
	w.timed, errs[1] = shoal.NewCache[string](w.node, "timed", shoal.CacheConfig{})
	w.registers, errs[2] = newRegisters(w)
	w.flood, errs[3] = newFloodTargets(w.node, spec.Budget)
	if spec.Region != "" {
		w.mix, errs[4] = newMix(w)
	}
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	if err := within(w.node.Start); err != nil {
		return err
	}
	*addr = w.node.Addr()
	w.startTraffic()
	if spec.History {
		w.registers.start()
	}
	if w.mix != nil {
		w.mix.start()
	}
	return nil
}

// Drain stops the traffic, and returns the calls recorded under Spec.History.
func (w *Worker) Drain(_ None, history *[]Call) error {
	w.leaving.Store(true)
	w.callers.Wait()
	w.countNearHits()
	*history = w.registers.history
	return nil
}

// Shutdown hands over and stops the node.
func (w *Worker) Shutdown(None, *None) error { return within(w.node.Shutdown) }

// Settle waits until the node sees so many members, and the cluster is settled.
func (w *Worker) Settle(members int, _ *None) error {
	return within(func(ctx context.Context) error {
		for {
			before := len(w.node.Members())
			err := w.node.WaitSettled(ctx)
			if err == nil && before == members && len(w.node.Members()) == members {
				return nil
			}
			if err != nil && !errors.Is(err, shoal.ErrNoQuorum) || ctx.Err() != nil {
				return fmt.Errorf("not settled, with %d of %d members and %+v: %w", before, members, w.node.Members(), errors.Join(err, ctx.Err()))
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
}

// Usage is what a process holds.
type Usage struct {
	Heap, Goroutines, Descriptors, Disk int64
	Keys                                int64 // bytes charged to the cache of the ledger's keys
}

// Usage measures the process after a garbage collection.
func (w *Worker) Usage(_ None, u *Usage) error {
	runtime.GC()
	descriptors, err := os.ReadDir("/proc/self/fd")
	*u = Usage{Heap: liveHeap(), Goroutines: int64(runtime.NumGoroutine()), Descriptors: int64(len(descriptors))}
	for _, c := range w.node.Stats().Caches {
		if c.Name == "keys" {
			u.Keys = c.Bytes
		}
	}
	files, _ := os.ReadDir(w.spec.Dir) // there may be none
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			u.Disk += info.Size()
		}
	}
	return err
}

// every has a goroutine call f at that interval until the traffic stops.
func (w *Worker) every(interval time.Duration, f func()) {
	w.callers.Go(func() {
		for due := now(); !w.leaving.Load(); {
			f()
			due = max(due+interval, now())
			for !w.leaving.Load() && now() < due {
				time.Sleep(min(due-now(), 50*time.Millisecond))
			}
		}
	})
}

// complain counts an event, and describes a worker's first few.
func (w *Worker) complain(e event, format string, args ...any) {
	if w.ledger.over.Load() {
		return
	}
	w.tally.events[e].Add(1)
	if w.complaint.Add(1) <= 10 {
		fmt.Fprintf(os.Stderr, "%s %s: %s\n", time.Now().Format("15:04:05.000"), w.spec.Name, fmt.Sprintf(format, args...))
	}
}

func within(f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return f(ctx)
}
