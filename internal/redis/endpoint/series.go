package endpoint

import (
	"bytes"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// seriesBytes bounds the requests of a series, so that it stays a quick write.
const seriesBytes = 3 << 10

// executeSeries takes a request that lies in the input from an offset on, together with
// those after it that add to the same collection, as a bulk load's do. They cost one
// commit, and one round trip to another owner. It reports false if it has taken none.
func (c *conn) executeSeries(args []string, from int) bool {
	in, e := &c.in, c.tally.entry
	if in.singly > 0 {
		in.singly--
		return false
	} else if e == nil || !e.joins || len(args) < 3 || in.buf[from] != '*' || !command.Is(args[0], e.Name) {
		return false
	}
	head, limit := in.buf[from:from+in.Through(1)], min(in.end, from+seriesBytes) // the number of arguments, the name and the key
	alike := func() bool { return in.start < limit && bytes.HasPrefix(in.buf[in.start:limit], head) }
	if !alike() || !c.unobserved() {
		return false
	} else if _, refusal := c.admit(args, false); refusal != "" {
		return false
	}
	count := 1
	c.replyAt = len(c.B)
	done := c.data.RunSeries(c.ctx, e.Spec, args, func() []string {
		if !alike() {
			return nil
		}
		more, n, _ := in.Next(in.buf[in.start:limit]) // a fault is found again
		if n > 0 {
			in.start, count, args = in.start+n, count+1, more
		}
		return more
	}, &c.Writer)
	if in.Restart(); !done {
		in.start, in.singly = from, count
		return true
	}
	for range count - 1 {
		c.tally.count(c, e, 0)
	}
	c.book(e, args)
	return true
}

// unobserved reports whether nothing has to see the connection's commands one by one.
func (c *conn) unobserved() bool {
	slow := c.s.settings.slowMicros.Load()
	return c.queued < 0 && !c.track.on && c.mute == muting{} && c.s.monitors.Load() == nil && c.s.pause.Load() == nil &&
		(slow < 0 || slow >= time.Millisecond.Microseconds()) && c.data.DB != nil && !c.data.Watched()
}
