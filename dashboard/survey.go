package dashboard

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/shoalcache/shoal/stats"
)

const (
	answerWithin = 750 * time.Millisecond // a member that takes longer is shown as silent
	reuseFor     = 250 * time.Millisecond // a finished round also serves the requests of this long after it
)

var errAbandoned = errors.New("reading them failed")

// report is the answer to ?format=json.
type report struct {
	Time     time.Time       `json:"time"`
	Cluster  string          `json:"cluster"`
	ServedBy string          `json:"served_by"`
	Slots    []stats.SlotRun `json:"slots"`   // as the serving node sees them
	Members  []stats.Member  `json:"members"` // without their own slot maps
}

// survey asks the cluster for its figures in rounds, which requests share.
type survey struct {
	node source

	mu    sync.Mutex
	round *round // the one under way, or else the last
}

// round is one asking. The request that began it writes the other fields, and
// then closes done.
type round struct {
	done  chan struct{}
	ended time.Time
	body  []byte
	err   error
}

// latest returns a recent report as JSON. Callers must not change it.
func (s *survey) latest(ctx context.Context) ([]byte, error) {
	r, lead := s.join()
	if lead {
		s.run(ctx, r)
	}
	select {
	case <-r.done:
		return r.body, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// join returns the round to use, and whether the caller must run it.
func (s *survey) join() (r *round, lead bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if lead = s.round == nil || s.round.spent(); lead {
		s.round = &round{done: make(chan struct{}), err: errAbandoned}
	}
	return s.round, lead
}

func (r *round) spent() bool {
	select {
	case <-r.done:
		return time.Since(r.ended) >= reuseFor
	default:
		return false
	}
}

func (s *survey) run(ctx context.Context, r *round) {
	defer close(r.done) // net/http survives a panic, so the waiters must too
	// Others wait for this round, so it goes on if its own client hangs up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), answerWithin)
	defer cancel()
	members := s.node.ClusterStats(ctx)
	r.body, r.err = json.Marshal(newReport(s.node.Stats(), members))
	r.ended = time.Now()
}

func newReport(self stats.Node, members []stats.Member) report {
	if len(members) <= 1 { // a node that is not running asks nobody, but knows its own figures
		members = []stats.Member{{Name: self.Name, Addr: self.Addr, Zone: self.Zone, Stats: &self}}
	}
	r := report{
		Time: time.Now().UTC(), Cluster: self.Cluster, ServedBy: self.Name,
		Slots: append([]stats.SlotRun{}, self.Slots.Map...),
	}
	for _, m := range members {
		if m.Stats != nil {
			figures := *m.Stats
			figures.Slots.Map = nil
			m.Stats = &figures
		}
		r.Members = append(r.Members, m)
	}
	return r
}
