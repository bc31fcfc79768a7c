package membership

import (
	"errors"
	"net/netip"
	"strings"
	"sync"
	"time"
)

const (
	maxJoins = 64   // exchanges under way
	maxTasks = 1024 // those, the ones that wait their turn, and lookups
)

// Join exchanges members with the node at addr, in the background. It does
// nothing while such an exchange is under way.
func (s *Swim) Join(addr netip.AddrPort) { s.join(addr, true, nil) }

// join passes over the addresses of known members, unless told to insist.
func (s *Swim) join(addr netip.AddrPort, insist bool, round *sync.WaitGroup) {
	addr = netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
	wanted := func() bool { return s.seeking.Err() == nil && (insist || !s.members.covers(addr)) }
	own, _ := s.cfg.Port.Advertised()
	// memberlist would take an address with a zone for a name, and look it up.
	if !addr.IsValid() || addr.Addr().Zone() != "" || addr == own {
		return
	}
	if round == nil && !wanted() {
		return
	}
	s.background(addr.String(), round, func() {
		s.joinSlots <- struct{}{}
		defer func() { <-s.joinSlots }()
		// Start waits for a whole exchange, even with a node that found this
		// one first, so that Known lists everyone the seed knows.
		if wanted() || round != nil && s.awaited() {
			s.meet(addr, insist)
		}
	})
}

// awaited reports whether no exchange has succeeded yet.
func (s *Swim) awaited() bool {
	select {
	case <-s.met:
		return false
	default:
		return s.seeking.Err() == nil
	}
}

// background runs task, unless one with its key is running, too many are, or
// the search has ended. It is counted in round, if there is one.
func (s *Swim) background(key string, round *sync.WaitGroup, task func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tasks[key] || len(s.tasks) >= maxTasks || s.seeking.Err() != nil {
		return
	}
	s.tasks[key] = true
	if round != nil {
		round.Add(1)
	}
	s.wg.Go(func() {
		task()
		s.mu.Lock()
		delete(s.tasks, key)
		s.mu.Unlock()
		if round != nil {
			round.Done()
		}
	})
}

func (s *Swim) meet(addr netip.AddrPort, insist bool) {
	err := s.exchange(addr)
	if err == nil && insist && !s.members.has(addr) {
		// The node has just heard that it was taken for dead, and denied it. A
		// second exchange fetches the denial, should UDP not bring it.
		err = s.exchange(addr)
	}
	if err == nil {
		if !s.members.alone() { // else this node answered itself, at another of its addresses
			if s.members.answered(addr) {
				s.offer(addr)
			}
			s.metOnce.Do(func() { close(s.met) })
		}
		return
	}
	// memberlist flattens its errors into text.
	switch text := err.Error(); {
	case strings.Contains(text, errOtherCluster.Error()):
		s.cfg.Journal.Rejected(addr.String(), "Cluster")
		s.log.warn("shoal: a seed belongs to another cluster; check Config.Cluster on both nodes, and Config.Seeds",
			"seed", addr.String(), "cluster", s.cfg.Cluster)
	case strings.Contains(text, errOtherSecret.Error()):
		s.cfg.Journal.Rejected(addr.String(), "Secrets")
		s.log.warn("shoal: a seed has another secret, or only one side has any; check that each node's Config.Secrets include the other's first",
			"seed", addr.String())
	default:
		s.failed(err)
	}
}

// offer reports an alias as the address of every member, since the exchange does
// not say who answered. It may be the only way to one that advertises a stale
// address. It waits, so that it matters only to those still not linked by then.
func (s *Swim) offer(addr netip.AddrPort) {
	known := s.Known()
	s.background("offer "+addr.String(), nil, func() {
		select {
		case <-time.After(s.cfg.FailAfter):
			for id := range known {
				s.members.report(id, addr)
			}
		case <-s.seeking.Done():
		}
	})
}

// exchange swaps member tables with the node at addr.
func (s *Swim) exchange(addr netip.AddrPort) error {
	_, err := s.list.Join([]string{addr.String()})
	if cause := errors.Unwrap(err); cause != nil {
		return cause // the one entry of a list that prints on several lines
	}
	return err
}
