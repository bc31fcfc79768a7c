//go:build linux

package main

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// lateLimit is how long a write with no known outcome is taken to be able to land.
const lateLimit = 30 * time.Second

// record is what the ledger knows of one key. The key has one writer at a time,
// and its writes are numbered from 1. The number says whether a write is a
// delete, and a value carries its key and number.
type record struct {
	writer  atomic.Int64 // a worker's id, or 0
	begun   atomic.Int64 // the latest write
	firm    atomic.Int64 // the latest that no planned fault may undo
	firmAt  atomic.Int64 // when it began
	firmBy  atomic.Int64 // its worker
	refused atomic.Int64 // the latest whose error said that nothing was applied
	// Writes from doubtFrom to doubtTo had no known outcome, so they may land
	// after later ones. doubtFrom is 0 if there are none.
	doubtFrom, doubtTo, doubtAt atomic.Int64
}

func keyName(key int) string { return "key:" + strconv.Itoa(key) }

func isDelete(key int, write int64) bool {
	return key%10 >= 8 && write > 1 && (write+int64(key))%3 == 0
}

func valueOf(key int, write int64) string { return fmt.Sprintf("%-100s", fmt.Sprint(key, write)) }

// writeOf returns the write that stored value, or 0 if none of key's did.
func writeOf(key int, value string) int64 {
	_, number, _ := strings.Cut(strings.TrimSpace(value), " ")
	write, err := strconv.ParseInt(number, 10, 64)
	if err != nil || value != valueOf(key, write) || isDelete(key, write) {
		return 0
	}
	return write
}

// confirm makes firm the write that began at the given time.
func (r *record) confirm(write int64, began time.Duration) {
	r.firmAt.Store(int64(began))
	r.firmBy.Store(r.writer.Load())
	r.firm.Store(write)
	if began-time.Duration(r.doubtAt.Load()) > lateLimit {
		r.doubtFrom.Store(0)
	}
}

// doubt notes that the latest write has no known outcome.
func (r *record) doubt() {
	write := r.begun.Load()
	r.doubtAt.Store(int64(now()))
	r.doubtTo.Store(write)
	r.doubtFrom.CompareAndSwap(0, write)
}

// expectation is what was known of a key before a read.
type expectation struct{ doubtFrom, doubtTo, firm int64 }

// expect reads the doubts first, since confirm clears them last.
func (r *record) expect() expectation {
	return expectation{r.doubtFrom.Load(), r.doubtTo.Load(), r.firm.Load()}
}

// judge returns the promise that a read broke, if it broke one.
func (r *record) judge(key int, e expectation, value string, found bool) (broke event, broken bool) {
	begun := r.begun.Load()
	if !found {
		deleted := anyDelete(key, e.firm, begun) || e.doubtFrom != 0 && anyDelete(key, e.doubtFrom, e.doubtTo)
		return lost, e.firm != 0 && !deleted
	}
	write := writeOf(key, value)
	if write <= 0 || write > begun || write == r.refused.Load() {
		return wrong, true
	}
	doubtful := e.doubtFrom != 0 && e.doubtFrom <= write && write <= e.doubtTo
	return stale, write < e.firm && !doubtful
}

func anyDelete(key int, from, to int64) bool {
	for write := from; write <= min(to, from+2); write++ {
		if isDelete(key, write) {
			return true
		}
	}
	return false
}

// releaseKeys frees the keys that a dead worker was writing.
func (l *ledger) releaseKeys(worker int) {
	for i := range l.keys {
		if r := &l.keys[i]; r.writer.Load() == int64(worker) {
			r.doubt()
			r.writer.Store(0)
		}
	}
}
