package disk

import "time"

const (
	// patience is how long saving must have failed before logs are given up to
	// make room. A volume that is full for a moment costs nothing already saved.
	patience = 30 * time.Second
	// slack covers the headers and part-filled blocks of a snapshot and its log.
	slack = 16 << 10
)

// makeRoom deletes files after a snapshot found the volume full: those set aside
// as damaged, or else, as a last resort, logs that take more room than the next
// snapshot needs. A restart before that snapshot reports the logs missing.
func (d *Dir) makeRoom() {
	l, _ := d.list()
	for _, name := range l.damaged {
		_ = d.remove(name)
	}
	d.mu.Lock()
	p := d.pace
	stuck := d.dropping && d.clock.Now().Sub(p.failedAt) >= patience
	helps := p.liveKnown && d.stats.LogBytes > p.live+p.live/4+slack
	d.mu.Unlock()
	if len(l.damaged) > 0 || !stuck || !helps {
		return
	}
	d.logger.Warn("shoal: deleting the log to make room for a snapshot", "dir", d.path)
	for _, gen := range l.logs {
		// Oldest first, so that what remains never passes for an older state.
		if d.remove(fileName(gen, extLog)) != nil {
			return
		}
	}
	d.mu.Lock()
	d.stats.LogBytes, d.pace.retry = 0, 0
	d.mu.Unlock()
}
