package migrate

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// step is a command that is on its way to the endpoint.
type step struct {
	unit    int    // the same for all that Redis did at once, and then higher
	cache   string // if it needs one
	slot    int    // of its keys, if it has any
	args    []string
	keys    []source
	changes bool   // as in a rule
	loss    string // that an error reply is, as no copying can make up for it
}

// compareSteps brings together a unit's steps in each slot. Those with no keys come last,
// and keep their order.
func compareSteps(a, b step) int {
	if a.unit != b.unit {
		return a.unit - b.unit
	} else if len(a.keys) == 0 || len(b.keys) == 0 {
		return len(b.keys) - len(a.keys)
	}
	return cmp.Or(cmp.Compare(a.cache, b.cache), a.slot-b.slot)
}

// run is one step, or several that the endpoint is to apply as a transaction.
type run struct {
	steps   []step
	selects bool // a SELECT was sent before them
}

// runsOf sorts the queue, and parts it into runs.
func runsOf(queue []step) []run {
	slices.SortStableFunc(queue, compareSteps)
	runs := make([]run, 0, len(queue))
	for len(queue) > 0 {
		n := 1
		for n < len(queue) && len(queue[n].keys) > 0 && compareSteps(queue[0], queue[n]) == 0 {
			n++
		}
		runs, queue = append(runs, run{steps: queue[:n]}), queue[n:]
	}
	return runs
}

// send takes the cache that the connection has selected, and returns the one that it will have.
func (r *run) send(conn *resp.Client, selected string) string {
	if cache := r.steps[0].cache; cache != "" && cache != selected {
		conn.Send("SELECT", cache)
		selected, r.selects = cache, true
	}
	if len(r.steps) > 1 {
		conn.Send("MULTI")
		defer conn.Send("EXEC")
	}
	for _, s := range r.steps {
		conn.Send(s.args...)
	}
	return selected
}

// receive passes judge each step with its reply. If it fails it has passed none.
func (r *run) receive(conn *resp.Client, judge func(step, resp.Value)) error {
	if r.selects {
		if reply, err := conn.Receive(); err != nil || reply.Type == resp.Error {
			return cmp.Or(err, reply.Err())
		}
	}
	replies := 1
	if len(r.steps) > 1 {
		replies += 1 + len(r.steps) // OK, and QUEUED for each
	}
	var last resp.Value
	for range replies {
		var err error
		if last, err = conn.Receive(); err != nil {
			return err
		}
	}
	for i, s := range r.steps {
		if len(r.steps) > 1 && len(last.Elems) == len(r.steps) {
			judge(s, last.Elems[i])
		} else {
			judge(s, last)
		}
	}
	return nil
}
