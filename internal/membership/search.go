package membership

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/hook"
)

const (
	// The pause between rounds doubles from firstPause up to alonePause, or to
	// settledPause in company. The search never ends, since two groups that
	// have not met each feel complete.
	firstPause   = 100 * time.Millisecond
	alonePause   = time.Second
	settledPause = 5 * time.Second

	lookupTimeout = 10 * time.Second
	lonelyAfter   = 30 * time.Second
)

// search starts the search for peers, and waits for its first outcome.
func (s *Swim) search(ctx context.Context, seeds []string) error {
	var sources []func() []string
	if s.book.static = seeds; len(seeds) > 0 {
		sources = append(sources, func() []string { return seeds })
	}
	if s.cfg.Discovery != nil {
		sources = append(sources, s.discover)
	}
	var first sync.WaitGroup
	first.Add(len(sources))
	for _, source := range sources {
		s.wg.Go(func() { s.keepSearching(source, &first) })
	}
	exhausted := make(chan struct{})
	s.wg.Go(func() {
		first.Wait()
		close(exhausted)
	})

	select {
	case <-s.met:
	case <-exhausted:
	case <-time.After(s.cfg.FailAfter):
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("shoal: looking for peers: %w", err)
	}
	return nil
}

// keepSearching tries what source gives, round after round. A round does not
// wait for its lookups and joins, so dead records hold up no live ones. Those
// of the first round are counted in first.
func (s *Swim) keepSearching(source func() []string, first *sync.WaitGroup) {
	for _, seed := range source() {
		s.try(seed, first)
	}
	first.Done()
	for pause := firstPause; s.rest(pause); pause = min(2*pause, settledPause) {
		for _, seed := range source() {
			s.try(seed, nil)
		}
	}
}

// rest waits out pause, but no more than alonePause of it alone. It returns
// false once the search has ended.
func (s *Swim) rest(pause time.Duration) bool {
	for pause > 0 {
		step := min(pause, alonePause)
		select {
		case <-time.After(step):
		case <-s.seeking.Done():
			return false
		}
		if pause -= step; s.members.alone() {
			break
		}
	}
	return true
}

// try joins every address behind seed, in the background.
func (s *Swim) try(seed string, round *sync.WaitGroup) {
	if strings.TrimSpace(seed) == "" {
		return
	}
	e, err := parseSeed(seed)
	if err != nil {
		s.log.warn("shoal: Config.Discovery gave an unusable address", "error", err)
		return
	}
	port := cmp.Or(e.Port, s.cfg.Port.Addr().Port())
	if ip, ok := e.IP(); ok {
		s.join(netip.AddrPortFrom(ip, port), false, round)
		return
	}
	s.background(e.String(), round, func() {
		ctx, cancel := context.WithTimeout(s.seeking, lookupTimeout)
		defer cancel()
		ips, err := s.cfg.Network.LookupHost(ctx, e.Host)
		if err != nil {
			s.failed(err)
		}
		s.book.resolved(e.Host, ips)
		// Shuffled, or a long run of dead records would always come first.
		for _, i := range rand.Perm(len(ips)) {
			s.join(netip.AddrPortFrom(ips[i], port), false, round)
		}
	})
}

// discover asks the user's Discovery, which may panic or ignore its context.
// Neither may bring down the process or hold up Close.
func (s *Swim) discover() []string {
	ctx, cancel := context.WithTimeout(hook.With(s.seeking, hook.Env{Network: s.cfg.Network}), lookupTimeout)
	defer cancel()
	done := make(chan []string, 1)
	go func() {
		var peers []string
		defer func() {
			if r := recover(); r != nil {
				s.log.warn("shoal: Config.Discovery panicked, and will be asked again", "panic", r)
			}
			done <- peers
		}()
		peers, err := s.cfg.Discovery.Peers(ctx)
		if err == nil {
			s.book.discovered(peers)
		} else if s.seeking.Err() == nil {
			s.log.warn("shoal: Config.Discovery failed, and will be asked again", "error", err)
		}
	}()
	select {
	case peers := <-done:
		return peers
	case <-s.seeking.Done():
		return nil
	}
}

// failed notes that a seed could not be reached. That is usual in a deploy, and
// worth a warning only from a node that stays alone.
func (s *Swim) failed(err error) {
	if s.seeking.Err() == nil && s.members.aloneFor() >= lonelyAfter {
		s.log.warn("shoal: no seed answers, so this node runs alone; check Config.Seeds, and that the port is open between the hosts",
			"error", err)
	}
}
