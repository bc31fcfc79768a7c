package shard

import (
	"math"
	"slices"
	"sort"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// Waiter is a request that waits for one of its keys to change, as a pop from an
// empty list does.
type Waiter struct {
	Wake  Nudge
	Since clock.Time // when its caller began to wait; it may be before the clock did

	waited bool // it has tried, and found nothing
}

// waiters holds a line for each key, oldest first. After a change the first waiter
// that has not seen it is woken, and wakes the next when it has had its try. So they
// are served in order, and an element wakes one of them. The range's lock guards it.
type waiters map[proto.Key][]place

type place struct {
	*Waiter
	seen uint64 // the version at which it last found nothing, or zero for no entry
}

const unseen = math.MaxUint64

// find returns w's index in a line, or else where it belongs.
func (w *Waiter) find(line []place) int {
	i := sort.Search(len(line), func(i int) bool { return line[i].Since >= w.Since })
	for i < len(line) && line[i].Waiter != w && line[i].Since == w.Since {
		i++
	}
	return i
}

// note records what w has seen of a key, and puts it in line if it is not.
func (ws *waiters) note(key proto.Key, w *Waiter, version uint64) {
	line := (*ws)[key]
	if i := w.find(line); i < len(line) && line[i].Waiter == w {
		line[i].seen = version
	} else if *ws == nil {
		*ws = waiters{key.Clone(): {{w, version}}}
	} else {
		(*ws)[key.Clone()] = slices.Insert(line, i, place{w, version})
	}
}

func (ws *waiters) leave(key proto.Key, w *Waiter) {
	switch line := (*ws)[key]; {
	case len(line) == 1 && line[0].Waiter == w:
		if delete(*ws, key); len(*ws) == 0 {
			*ws = nil
		}
	case len(line) > 1:
		if i := w.find(line); i < len(line) && line[i].Waiter == w {
			(*ws)[key.Clone()] = slices.Delete(line, i, i+1)
		}
	}
}

// next returns the first waiter that has not seen a version of key, or nil.
func (ws waiters) next(key proto.Key, version uint64) *Waiter {
	for _, p := range ws[key] {
		if p.seen != version {
			return p.Waiter
		}
	}
	return nil
}

func (ws waiters) wakeNext(key proto.Key, version uint64) {
	if w := ws.next(key, version); w != nil {
		w.Wake.Send()
	}
}

func (ws waiters) wakeAll() {
	for _, line := range ws {
		for _, p := range line {
			p.Wake.Send()
		}
	}
}

func versionOf(en *store.Entry) uint64 {
	if en == nil {
		return 0
	}
	return en.Version()
}
