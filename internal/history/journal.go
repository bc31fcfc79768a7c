// Package history keeps what has lately happened on a node, for someone who comes to
// look afterwards: events in a [Journal], and figures in a [Recorder]. Both are bounded,
// start no goroutine, and take no other lock under their own.
package history

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/stats"
)

const (
	eventsKept = 24              // of each gravity
	oneEvent   = 2 * time.Second // rounds of recovery this close together are one event

	rejectionsKept = 8
	// rejectionLasts is several rounds of the search for peers, which renews it.
	rejectionLasts = 20 * time.Second
)

// Journal holds a node's recent events. A nil Journal drops them.
type Journal struct {
	wall func() time.Time

	mu sync.Mutex
	// Each is oldest first. They are apart so that a deploy cannot push a loss out.
	events     [gravities][]stats.Event
	crashes    uint64
	lostSlots  uint64
	rejections map[stats.Rejection]time.Time // until when
}

const (
	routine = iota
	trouble
	loss
	gravities
)

func gravityOf(kind stats.EventKind) int {
	switch kind {
	case stats.EventJoined, stats.EventLeft:
		return routine
	case stats.EventCrashed, stats.EventSilent, stats.EventLost:
		return loss
	}
	return trouble
}

// NewJournal returns a journal that dates events by wall.
func NewJournal(wall func() time.Time) *Journal {
	return &Journal{wall: wall, rejections: map[stats.Rejection]time.Time{}}
}

// Note records that something has just befallen a member.
func (j *Journal) Note(kind stats.EventKind, member string) {
	j.Add(stats.Event{Kind: kind, Member: member})
}

// Add is Note for an event with figures.
func (j *Journal) Add(e stats.Event) {
	if j == nil {
		return
	}
	e.At = j.wall().UTC()
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.Kind == stats.EventLost {
		j.lostSlots += uint64(e.Slots)
	} else if gravityOf(e.Kind) == loss {
		j.crashes++
	}
	list := &j.events[gravityOf(e.Kind)]
	if n := len(*list); n > 0 && e.Slots > 0 && (*list)[n-1].Kind == e.Kind && e.At.Sub((*list)[n-1].At) < oneEvent {
		(*list)[n-1].Slots += e.Slots
		return
	} else if n == eventsKept {
		*list = slices.Delete(*list, 0, 1)
	}
	*list = append(*list, e)
}

// Rejected notes that a seed has just refused this node over a setting.
func (j *Journal) Rejected(seed, setting string) {
	if j == nil {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	r, now := stats.Rejection{Seed: seed, Setting: setting}, time.Now()
	if _, known := j.rejections[r]; known || j.prune(now) < rejectionsKept {
		j.rejections[r] = now.Add(rejectionLasts)
	}
}

// prune drops the rejections that have lapsed, and counts the rest. The caller holds mu.
func (j *Journal) prune(now time.Time) int {
	for r, until := range j.rejections {
		if now.After(until) {
			delete(j.rejections, r)
		}
	}
	return len(j.rejections)
}

// Fill sets the events of s, their counters, and its rejections.
func (j *Journal) Fill(s *stats.Node) {
	j.mu.Lock()
	defer j.mu.Unlock()
	s.Events, s.MembersLost, s.Slots.Lost = slices.Concat(j.events[routine], j.events[loss], j.events[trouble]), j.crashes, j.lostSlots
	slices.Reverse(s.Events)
	slices.SortStableFunc(s.Events, func(a, b stats.Event) int { return b.At.Compare(a.At) })
	j.prune(time.Now())
	for r := range j.rejections {
		s.Rejections = append(s.Rejections, r)
	}
	slices.SortFunc(s.Rejections, func(a, b stats.Rejection) int {
		return cmp.Or(cmp.Compare(a.Seed, b.Seed), cmp.Compare(a.Setting, b.Setting))
	})
}
