package worker

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/rpc"
	"os"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// None is the argument or reply of a method that needs none.
type None struct{}

// Pipes joins two one-way streams into a connection.
type Pipes struct {
	io.Reader
	io.WriteCloser
}

// Serve answers the parent's calls on standard input and output until it hangs up.
func Serve() error {
	w, server := new(Worker), rpc.NewServer()
	if err := server.Register(w); err != nil {
		return err
	}
	server.ServeConn(Pipes{os.Stdin, os.Stdout})
	return w.Close()
}

// Worker drives one library. Its methods have the form that net/rpc needs, and
// are called one at a time: Open, Join, Prepare, Fill and Settle, then the rest.
//
// The libraries are given a context with no deadline, as a deadline would cost
// each a different amount. The parent ends a worker that hangs.
type Worker struct {
	spec    Spec
	backend backend
	data    *load.Data
	run     load.Run
	fill    func(key int) error
	profile *os.File

	audience *audience // for Messages
}

// Open starts the library, and replies with the address that its peers need.
func (w *Worker) Open(s Spec, addr *string) error {
	b, err := open(context.Background(), s)
	if err != nil {
		return err
	}
	w.spec, w.backend, *addr = s, b, b.addr()
	return nil
}

// Join waits until the library works with the processes at addrs.
func (w *Worker) Join(addrs []string, _ *None) error {
	return w.backend.join(context.Background(), addrs)
}

// Prepare makes the keys and values, and draws the calls.
func (w *Worker) Prepare(None, *None) error {
	s := w.spec
	w.data = load.NewData(s.Keys, s.ValueSize)
	w.run = load.Run{Plan: load.NewPlan(s.Keys, s.Skew, s.Writes, uint64(s.Index)), Callers: s.Callers}
	if b, ok := w.backend.(bus); ok && s.Work == Messages {
		var err error
		w.audience, w.run.Calls, err = listen(context.Background(), b, w.data)
		w.fill = func(int) error { return nil }
		return err
	}
	w.run.Calls, w.fill = w.backend.bind(context.Background(), w.data)
	if b, ok := w.backend.(*shoalBackend); ok && s.RemoteOnly {
		if !w.run.Plan.Keep(b.remoteKeys(w.data)) {
			return errors.New("no key is on another node")
		}
	}
	return nil
}

// Fill stores this process's share of the keys.
func (w *Worker) Fill(None, *None) error {
	return load.Each(w.spec.Index, w.spec.Processes, w.spec.Keys, w.fillers(), w.fill)
}

// Verify reads this process's share of the keys, and compares every byte.
func (w *Worker) Verify(None, *None) error {
	w.data.Strict = true
	return load.Each(w.spec.Index, w.spec.Processes, w.spec.Keys, w.fillers(), w.run.Calls.Read)
}

// Prime reads every key once.
func (w *Worker) Prime(None, *None) error {
	return load.Each(0, 1, w.spec.Keys, w.fillers(), w.run.Calls.Read)
}

// fillers is the number of goroutines for the steps that are not rounds.
func (w *Worker) fillers() int {
	switch {
	case w.spec.Library == Rueidis && w.spec.ValueSize <= smallValue:
		return 512 // long pipelines shorten the wait
	case w.spec.Processes > 1 || w.spec.Peer != "":
		return 64
	}
	return w.spec.Callers
}

// Settle waits until all that was stored can be read and is replicated.
func (w *Worker) Settle(None, *None) error { return w.backend.settle(context.Background()) }

// Snapshot writes the library's data to disk.
func (w *Worker) Snapshot(None, *None) error { return w.backend.snapshot(context.Background()) }

// Round is one stretch of calls.
type Round struct {
	Start    time.Time // the same for every process
	Duration time.Duration
	Number   int     // rounds of one number make the same calls
	Rate     float64 // calls a second from this process; 0: closed loop
	Strict   bool    // compare every byte of each value
	Timed    bool    // time each call of a closed loop
	Snapshot bool    // time each call, and run for as long as a snapshot takes
}

// Outcome is what a process did in a round.
type Outcome struct {
	Tally load.Tally
	Took  time.Duration // from the round's start until its last call returned
}

// Run makes a round's calls.
func (w *Worker) Run(r Round, out *Outcome) (err error) {
	w.data.Strict = r.Strict
	w.run.Seed = uint64(r.Number)<<32 | uint64(w.spec.Index)
	time.Sleep(time.Until(r.Start))
	switch {
	case r.Snapshot:
		out.Tally = w.run.Timed(func() { err = w.backend.snapshot(context.Background()) })
	case r.Timed:
		out.Tally = w.run.Timed(func() { time.Sleep(time.Until(r.Start.Add(r.Duration))) })
	case r.Rate > 0:
		var pacer *load.Pacer
		if pacer, err = load.NewPacer(); err != nil {
			return err
		}
		out.Tally = w.run.Open(r.Rate, r.Duration, pacer.Sleep)
		err = pacer.Close()
	default:
		out.Tally = w.run.Closed(func() { time.Sleep(time.Until(r.Start.Add(r.Duration))) })
	}
	out.Took = time.Since(r.Start)
	return err
}

// Hush turns off warnings, since the node's peers are about to be killed.
func (w *Worker) Hush(None, *None) error {
	if b, ok := w.backend.(*shoalBackend); ok {
		b.level.Set(slog.LevelError)
	}
	return nil
}

// Close stops the library.
func (w *Worker) Close() error {
	if w.backend == nil {
		return nil
	}
	return w.backend.close()
}

// Local returns a worker in this process with its keys stored, and its calls.
func Local(s Spec) (*Worker, *load.Run, error) {
	w := new(Worker)
	if err := w.Open(s, new(string)); err != nil {
		return nil, nil, err
	}
	for _, step := range []func(None, *None) error{w.Prepare, w.Fill, w.Settle, w.Verify} {
		if err := step(None{}, nil); err != nil {
			return nil, nil, errors.Join(err, w.Close())
		}
	}
	w.data.Strict = false
	return w, &w.run, nil
}
