package store

import (
	"sync"

	"github.com/shoalcache/shoal/evict"
)

// policies is the two policies of which a store runs the stricter.
type policies struct {
	mu          sync.Mutex
	own, others evict.Policy
}

// Stricter returns the policy that may evict fewer entries, or a if they are alike.
func Stricter(a, b evict.Policy) evict.Policy {
	if a != evict.NoEviction && (b == evict.NoEviction || isVolatile(b) && !isVolatile(a)) {
		return b
	}
	return a
}

// Restrain keeps the store from evicting what p may not, since others who write to
// it count on that. It replaces the last such policy.
func (s *Store) Restrain(p evict.Policy) {
	s.policies.mu.Lock()
	defer s.policies.mu.Unlock()
	if s.policies.others != p {
		s.policies.others = p
		s.chooser.SetPolicy(Stricter(s.policies.own, p))
	}
}

func (s *Store) setPolicy(p evict.Policy) {
	s.policies.mu.Lock()
	defer s.policies.mu.Unlock()
	s.policies.own = p
	s.chooser.SetPolicy(Stricter(p, s.policies.others))
}
