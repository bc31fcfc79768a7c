//go:build linux

package main

import (
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	keyCount = 50_000
	jobCount = 1 << 16
	ringSize = 4096 // of tallies and of rounds
)

// ledger is the truth against which answers are judged. Every process maps the
// same one, so it orders their calls exactly, outlives a kill and spans a
// partition. It holds no pointers.
type ledger struct {
	// risk runs from before the copies were last seen in sync until a fault has
	// struck. A write that overlaps it may be lost, unless it waited for a replica.
	risk period
	// parted runs while copies may have separate histories, and until the keys that
	// their merge turned into misses have been written again.
	parted period
	// turmoil runs from a fault until the cluster has settled, where errors are
	// to be expected.
	turmoil period
	// cutting runs from the cut of a link until the cluster has settled. Calls are
	// delayed then, so one with a short deadline may never learn its outcome.
	cutting period
	// spare says that there are enough members for writes to wait for a replica.
	spare atomic.Bool
	// over says that the processes are being ended, so what they see means nothing.
	over atomic.Bool

	round   atomic.Int64 // of the soak: each has keys of its own
	rounds  [ringSize]round
	lastJob atomic.Int64
	jobs    [jobCount]job
	tallies [ringSize]tally // by worker
	keys    [keyCount]record
}

// mapLedger maps the file at path, which it creates if need be.
func mapLedger(path string) (l *ledger, unmap func() error, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = file.Close() }()
	const size = unsafe.Sizeof(ledger{})
	if err := file.Truncate(int64(size)); err != nil {
		return nil, nil, err
	}
	mem, err := unix.Mmap(int(file.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, nil, err
	}
	return (*ledger)(unsafe.Pointer(&mem[0])), func() error { return unix.Munmap(mem) }, nil
}

// now reads the monotonic clock, which all processes share.
func now() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail for this clock
	return time.Duration(ts.Nano())
}

// A period is a recurring stretch of time. Its count is odd while one runs.
type period struct{ count atomic.Uint64 }

func (p *period) begin()       { p.count.Or(1) }
func (p *period) end()         { p.count.Add(p.count.Load() & 1) }
func (p *period) mark() uint64 { return p.count.Load() }

// since reports whether the period has run at any time since mark was taken.
func (p *period) since(mark uint64) bool { return mark&1 == 1 || p.count.Load() != mark }

// An event is something that a worker counts.
type event int

const (
	calls    event = iota
	nearHits       // reads answered by a near copy
	backups        // that were restored and found right
	failed         // calls that gave one of the documented errors
	excused        // the same, during turmoil
	unclear        // calls that gave any other error
	stale          // reads of a value that had been replaced or deleted
	lost           // misses of a key that had to be there
	wrong          // any other broken promise
	eventCount
)

// tally is one worker's part of the ledger.
type tally struct {
	events  [eventCount]atomic.Int64
	slowest atomic.Int64
	side    atomic.Int64 // 1 or 2: keep to that side's keys, during a partition
	doomed  atomic.Bool  // cut off from its quorum, so its plain writes may be lost
}

type totals struct {
	events  [eventCount]int64
	slowest time.Duration
}

func (t totals) errors() int64 { return t.events[failed] + t.events[excused] + t.events[unclear] }

func (l *ledger) tally(worker int) *tally { return &l.tallies[worker%ringSize] }

func (t *totals) add(from *tally) {
	for e := range t.events {
		t.events[e] += from.events[e].Load()
	}
	t.slowest = max(t.slowest, time.Duration(from.slowest.Load()))
}

func raise(a *atomic.Int64, to int64) {
	for old := a.Load(); old < to && !a.CompareAndSwap(old, to); {
		old = a.Load()
	}
}
