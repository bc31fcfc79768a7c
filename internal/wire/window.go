package wire

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	minWindow = 2 * maxChunk
	maxWindow = 512 << 10
	// maxDelay is how much later than the quickest a chunk may be confirmed
	// before the window shrinks.
	maxDelay = 20 * time.Millisecond
	// windowLife is how long a measurement of the path is trusted.
	windowLife = time.Second
)

// window limits the bytes of chunks that are on their way. A small message has
// to wait behind all of them, so the window grows only while they cause no
// delay, and shrinks when they do. One chunk at a time is timed.
type window struct {
	sent, confirmed uint64
	size            uint64 // minWindow if less

	probe    uint64 // the value of sent after the chunk being timed; 0 if none is
	probedAt clock.Time
	quickest time.Duration // 0 until the first measurement
}

func (w *window) open() bool { return w.sent-w.confirmed < max(w.size, minWindow) }

func (w *window) spend(n int, now clock.Time) {
	if w.sent == w.confirmed && now.Sub(w.probedAt) > windowLife {
		w.size, w.quickest = minWindow, 0
	}
	w.sent += uint64(n)
	// The chunk that fills the window has the most ahead of it.
	if w.probe == 0 && !w.open() {
		w.probe, w.probedAt = w.sent, now
	}
}

func (w *window) credit(total uint64, now clock.Time) error {
	if total < w.confirmed || total > w.sent {
		return violation("credit for %d bytes, with %d sent and %d confirmed", total, w.sent, w.confirmed)
	}
	w.confirmed = total
	if w.probe == 0 || total < w.probe {
		return nil
	}
	w.probe = 0
	took := max(now.Sub(w.probedAt), 1)
	if w.quickest == 0 || took < w.quickest {
		w.quickest = took
	}
	switch delay := took - w.quickest; {
	case delay > maxDelay:
		w.size = max(w.size/2, minWindow)
	case delay < maxDelay/2:
		w.size = min(max(w.size, minWindow)*2, maxWindow)
	}
	return nil
}
