package replay_test

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// terms is what the table of promises allows in one episode. The zero value is a
// cut or a reset: calls may fail, and nothing may be lost, stale or applied twice.
type terms struct {
	calm bool // no call may fail

	// A write acknowledged in this time may be lost, unless it waited for a replica.
	lossFrom, lossUntil clock.Time
	// Several nodes fall out of reach together, so one replica is no guarantee.
	several bool
	// Keys that were written may become misses; if it is set, only those written after mergesFrom.
	merges     bool
	mergesFrom clock.Time
	// Two sides serve, so a read may give any earlier value until they have merged.
	// Each side sees its own writes for as long as sides is set.
	split     bool
	splitFrom clock.Time
	sides     map[int]bool // by machine
	// Several faults overlap. Values may be old or missing, but never invented or torn.
	chaos bool
}

// register is a key with one writer at a time, whose nth write stores n or deletes.
// So a read is linearizable if it gives no write older than one that had been
// acknowledged, or read, before it began.
type register struct {
	key     string
	mayMiss bool     // it is evicted or invalidated
	loaded  bool     // a write deletes it, after the source has moved on to n
	writes  []*write // of this episode, after what the last one left
	next    int
}

type write struct {
	n       int
	deletes bool
	waited  bool // for a replica
	via     *process
	began   clock.Time
	status  proto.Status // Unconfirmed while it is under way
	// When it was acknowledged, and first read, as counts of events and in time. Zero is not yet.
	ackedSeq, readSeq int
	ackedAt, readAt   clock.Time
}

func (wr *write) String() string {
	return fmt.Sprintf("%d(deletes %t, waited %t, status %d, %v to %v)", wr.n, wr.deletes, wr.waited, wr.status, wr.began.Sub(0), wr.ackedAt.Sub(0))
}

// stands reports whether wr had taken effect before event seq, and may not be lost.
func (t *terms) stands(wr *write, seq int) bool {
	losable := func(at clock.Time) bool { return at >= t.lossFrom && wr.began <= t.lossUntil }
	acked := wr.ackedSeq != 0 && wr.ackedSeq < seq
	return acked && (wr.waited && !t.several || !losable(wr.ackedAt)) ||
		wr.status == proto.OK && wr.readSeq != 0 && wr.readSeq < seq && !losable(wr.readAt)
}

// checkRead holds a value against the promises. The read began at event seq, on p.
// final says that the cluster has settled.
func (w *world) checkRead(r *register, p *process, value string, seq int, final bool) {
	var floor *write
	for _, wr := range r.writes {
		ownSide := w.sides != nil && wr.via != nil && w.sides[wr.via.machine] == w.sides[p.machine] && wr.began > w.splitFrom
		if !w.chaos && (!w.split || final || ownSide) && w.stands(wr, seq) {
			floor = wr
		}
	}
	n, _ := strconv.Atoi(value)
	merged := w.merges && (w.mergesFrom == 0 || slices.ContainsFunc(r.writes, func(wr *write) bool { return wr.began >= w.mergesFrom }))
	if value == "" && (r.mayMiss || merged || w.chaos) {
		return
	}
	for _, wr := range r.writes {
		matches := value == "" && wr.deletes || value != "" && wr.n == n && (!wr.deletes || r.loaded)
		// A write whose outcome is unknown may take effect at any later time, but a load never brings back an old value.
		if matches && (wr.status != proto.Retry || r.loaded) && (floor == nil || wr.n >= floor.n || wr.status == proto.Unconfirmed && !r.loaded) {
			if value != "" && !r.loaded && wr.readSeq == 0 {
				wr.readSeq, wr.readAt = w.event(), w.now
			}
			return
		}
	}
	if floor == nil && value != "" && n <= r.writes[0].n && (w.chaos || w.split && !final) {
		return // from an earlier episode
	}
	w.fail("%s read %s as %q, after write %v; the last writes were %v", p, r.key, value, floor, r.writes[max(len(r.writes)-6, 0):])
}

// rebase starts the next episode from what the settled cluster holds.
func (r *register) rebase(value string) {
	n, _ := strconv.Atoi(value)
	if value == "" {
		n = r.next
	}
	unknown := slices.DeleteFunc(r.writes, func(wr *write) bool { return wr.status != proto.Unconfirmed })
	r.writes = append([]*write{{n: n, deletes: value == "", waited: true, status: proto.OK, ackedSeq: -1, ackedAt: -1}}, unknown...)
	if r.loaded && n != r.next { // an invalidation was lost, so the source is ahead
		r.writes = append(r.writes, &write{n: r.next, deletes: true, status: proto.Unconfirmed})
	}
}

// counter is a key to which every caller adds one.
type counter struct {
	key            string
	base           int64
	acked, unknown int64
	waited         int64 // the highest sum that a replica acknowledged
	sums           map[int64]bool
}

func (t *terms) lossless() bool { return t.lossUntil == 0 && !t.merges && !t.chaos }

func (w *world) checkAdd(c *counter, res proto.Result, waited bool) {
	switch res.Status {
	case proto.OK:
		if c.sums[res.Number] && w.lossless() {
			w.fail("two increments of %s both gave %d", c.key, res.Number)
		}
		if c.acked, c.sums[res.Number] = c.acked+1, true; waited {
			c.waited = max(c.waited, res.Number)
		}
	case proto.Unconfirmed:
		c.unknown++
	}
}

func (w *world) checkCounter(c *counter, sum int64) {
	least := c.base + c.acked
	if w.merges || w.chaos {
		least = 0
	} else if !w.lossless() {
		least = max(c.base, c.waited)
	}
	if most := c.base + c.acked + c.unknown; sum < least || sum > most && !w.chaos {
		w.fail("%s is %d, not from %d to %d", c.key, sum, least, most)
	}
	*c = counter{key: c.key, base: sum, sums: map[int64]bool{}}
}

// noteRejections sees a replica's reply to a batch. It must have room for whatever
// its owner has accepted.
func (w *world) noteRejections(p *process, reply []byte) {
	in := proto.NewReader(reply)
	for in.Status(); in.More(); {
		if j := in.Rejection(); j.Status == proto.Full && w.calm {
			w.fail("%s had no room for range %d", p, j.Range)
		}
	}
}
