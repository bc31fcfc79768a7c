package trace

import (
	"container/heap"
	"container/list"
)

// LRU returns the hit ratio of an exact least-recently-used cache of capacity entries.
func (t *Trace) LRU(capacity int) float64 {
	order := list.New()
	held := make([]*list.Element, len(t.Keys))
	hits := 0
	for _, key := range t.Requests {
		if e := held[key]; e != nil {
			hits++
			order.MoveToFront(e)
			continue
		}
		held[key] = order.PushFront(key)
		if order.Len() > capacity {
			held[order.Remove(order.Back()).(int32)] = nil
		}
	}
	return float64(hits) / float64(len(t.Requests))
}

// Belady returns the best hit ratio that any cache of capacity entries can reach:
// that of dropping whichever key, the newcomer included, is next needed last.
func (t *Trace) Belady(capacity int) float64 {
	never := len(t.Requests)
	next := make([]int, len(t.Requests))
	upcoming := make([]int, len(t.Keys))
	for key := range upcoming {
		upcoming[key] = never
	}
	for i := len(t.Requests) - 1; i >= 0; i-- {
		key := t.Requests[i]
		next[i], upcoming[key] = upcoming[key], i
	}

	// A held key is known by the time of its next request. Times that have passed
	// stay in the heap, but lie below those of all held keys, so are never popped.
	var times latestFirst
	willHit := make([]bool, never+1)
	held, hits := 0, 0
	for now := range t.Requests {
		if willHit[now] {
			hits++
		} else {
			held++
		}
		willHit[next[now]] = true
		heap.Push(&times, next[now])
		if held > capacity {
			willHit[heap.Pop(&times).(int)] = false
			held--
		}
	}
	return float64(hits) / float64(len(t.Requests))
}

type latestFirst []int

func (h latestFirst) Len() int           { return len(h) }
func (h latestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h latestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *latestFirst) Push(x any)        { *h = append(*h, x.(int)) }

func (h *latestFirst) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
