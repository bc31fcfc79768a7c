package worker

import (
	"crypto/sha256"
	"errors"
	"runtime"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// The busy host's load.
const (
	HostRate    = 8000     // requests a second
	HostGarbage = 64 << 10 // bytes that each allocates
	hostCallers = 64
)

// part is a piece of a request's own data.
type part struct {
	next *part
	text []byte
}

// request does the work of a handler that allocates freely, and reads one key.
func (w *Worker) request(key int) error {
	const size = 1 << 10
	var parts *part
	for range HostGarbage / size {
		parts = &part{parts, make([]byte, size)}
	}
	for p := parts; p.next != nil; p = p.next {
		sum := sha256.Sum256(p.text)
		copy(p.next.text, sum[:])
	}
	if err := w.run.Calls.Read(key); !errors.Is(err, load.ErrMiss) {
		return err
	}
	return nil
}

// Hosting is how a busy host fared.
type Hosting struct {
	Tally       load.Tally
	Collections uint64
	Busy        float64 // share of all processors
}

// Host serves requests in an open loop for d.
func (w *Worker) Host(d time.Duration, out *Hosting) error {
	pacer, err := load.NewPacer()
	if err != nil {
		return err
	}
	cycles := func() uint64 { return metric("/gc/cycles/total:gc-cycles").Uint64() }
	run := load.Run{Calls: load.Calls{Read: w.request, Write: w.request}, Plan: w.run.Plan, Callers: hostCallers}
	first := cycles()
	used, err := cpuOf(func() { out.Tally = run.Open(HostRate, d, pacer.Sleep) })
	out.Collections, out.Busy = cycles()-first, used.Seconds()/d.Seconds()/float64(runtime.GOMAXPROCS(0))
	return errors.Join(err, pacer.Close(), out.Tally.Err())
}

// Collect replies with the processor time of one collection, with no garbage to free.
func (*Worker) Collect(_ None, used *time.Duration) (err error) {
	runtime.GC()
	*used, err = cpuOf(runtime.GC)
	return err
}

func cpuOf(do func()) (time.Duration, error) {
	before, err := processCPU()
	do()
	after, errAfter := processCPU()
	return after - before, errors.Join(err, errAfter)
}

// Overwrite makes half as many writes as there are keys, to those that the plan draws.
func (w *Worker) Overwrite(None, *None) error {
	cursor := w.run.Plan.Cursor(1, 0)
	for range w.spec.Keys / 2 {
		key, _ := cursor.Next()
		if err := w.run.Calls.Write(key); err != nil {
			return err
		}
	}
	return nil
}
