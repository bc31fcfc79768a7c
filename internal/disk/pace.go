package disk

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// minCompact is the size below which a file is not worth a snapshot.
	minCompact = 1 << 20
	// oversize is how many times the live data a snapshot may take.
	oversize = 3

	minRetry       = 100 * time.Millisecond
	maxRetry       = 5 * time.Second
	maxShrinkPause = 10 * time.Minute
)

// pace decides when to ask for a snapshot. It is guarded by Dir.mu.
type pace struct {
	live      int64
	liveKnown bool
	busy      bool       // a snapshot is under way
	failedAt  clock.Time // when saving last stopped

	retry   time.Duration
	retryAt clock.Time
	timer   *time.Timer

	// If snapshots stay oversize the estimate is wrong, and asking again at
	// once would never end.
	shrinkPause time.Duration
	shrinkAt    clock.Time
}

func (p *pace) stop() {
	if p.timer != nil {
		p.timer.Stop()
	}
}

// Wanted delivers a signal when a snapshot is due: the log has outgrown the
// data, the data has shrunk, or only a snapshot can resume saving.
func (d *Dir) Wanted() <-chan struct{} { return d.wanted }

// SetLive gives the size that a snapshot taken now would roughly have.
func (d *Dir) SetLive(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pace.live, d.pace.liveKnown = max(bytes, 0), true
	d.considerSnapshot()
}

// oversized is called under mu.
func (d *Dir) oversized() bool {
	return d.stats.SnapshotBytes > minCompact && d.stats.SnapshotBytes/oversize > d.pace.live
}

// considerSnapshot is called under mu.
func (d *Dir) considerSnapshot() {
	p, now := &d.pace, d.clock.Now()
	if !d.running || d.stopping || p.busy || now < p.retryAt {
		return
	}
	if d.Err() != nil || d.stats.LogBytes > max(minCompact, p.live) || d.oversized() && now >= p.shrinkAt {
		signal(d.wanted)
	}
}

// paceAfter plans the next snapshot when one has ended. It is called under mu.
func (d *Dir) paceAfter(ok bool, took time.Duration) {
	p, now := &d.pace, d.clock.Now()
	p.busy = false
	p.stop()
	select {
	case <-d.wanted: // asked for before this snapshot
	default:
	}
	if !ok {
		p.retry = min(max(2*p.retry, minRetry), maxRetry)
		pause := max(p.retry, took)
		p.retryAt = now.Add(pause)
		p.timer = time.AfterFunc(pause, func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.considerSnapshot()
		})
		return
	}
	p.retry, p.retryAt = 0, 0
	if !p.liveKnown {
		p.live = d.stats.SnapshotBytes
	}
	if d.oversized() {
		p.shrinkPause = min(max(2*p.shrinkPause, time.Second), maxShrinkPause)
	} else {
		p.shrinkPause = 0
	}
	p.shrinkAt = now.Add(p.shrinkPause)
	d.considerSnapshot()
}
