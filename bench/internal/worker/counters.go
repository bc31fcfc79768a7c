package worker

import (
	"os"
	"runtime"
	"runtime/metrics"
	"runtime/pprof"
	"time"
)

// Counters are a process's totals since it started.
type Counters struct {
	CPU         time.Duration
	Allocations uint64
	RemoteReads uint64 // reads that another process answered
	Loads       uint64 // calls to HotKey's source
	SentBytes   uint64 // on shoal's links
}

// Plus returns c + d.
func (c Counters) Plus(d Counters) Counters {
	return Counters{c.CPU + d.CPU, c.Allocations + d.Allocations, c.RemoteReads + d.RemoteReads, c.Loads + d.Loads, c.SentBytes + d.SentBytes}
}

// Minus returns c - d.
func (c Counters) Minus(d Counters) Counters {
	return Counters{c.CPU - d.CPU, c.Allocations - d.Allocations, c.RemoteReads - d.RemoteReads, c.Loads - d.Loads, c.SentBytes - d.SentBytes}
}

// Count replies with the counters.
func (w *Worker) Count(_ None, c *Counters) (err error) {
	w.backend.count(c)
	c.Allocations = metric("/gc/heap/allocs:objects").Uint64() + metric("/gc/heap/tiny/allocs:objects").Uint64()
	c.CPU, err = processCPU()
	return err
}

// StartProfile begins a CPU profile in a new file.
func (w *Worker) StartProfile(path string, _ *None) (err error) {
	if w.profile, err = os.Create(path); err != nil {
		return err
	}
	return pprof.StartCPUProfile(w.profile)
}

// StopProfile completes the profile.
func (w *Worker) StopProfile(None, *None) error {
	pprof.StopCPUProfile()
	return w.profile.Close()
}

func metric(name string) metrics.Value {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value
}

// liveHeap collects garbage once and returns the bytes that remain.
func liveHeap() int64 {
	runtime.GC()
	return int64(metric("/gc/heap/live:bytes").Uint64())
}

// restingHeap also lets go of what pools hold, which takes two collections.
func restingHeap() int64 {
	runtime.GC()
	return liveHeap()
}
