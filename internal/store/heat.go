package store

import (
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/eviction"
)

// Heat returns what the policy knows of e's use, for another copy of it.
func (s *Store) Heat(e *Entry) eviction.Report { return s.chooser.Report(&e.word) }

// SetHeat gives e the heat of the copy that has been answering reads.
func (s *Store) SetHeat(e *Entry, heat eviction.Report) { s.chooser.Adopt(&e.word, heat) }

// Hot reports whether the policy ranks e above three quarters of a sample of the owned entries.
// Only a policy that goes by use and may evict any entry finds one hot, and only among many.
func (s *Store) Hot(e *Entry) bool {
	const many = 128
	if p := s.chooser.Policy(); p != evict.Adaptive && p != evict.AllKeysLRU && p != evict.AllKeysLFU || s.stored.entries.Load() < many {
		return false
	}
	var buf [8]eviction.Sample
	worth, below := s.chooser.Worth(eviction.Sample{Word: &e.word, Deadline: e.Deadline()}), 0
	for _, other := range buf[:s.sampleRoles(owned, buf[:], false)] {
		if s.chooser.Worth(other) < worth {
			below++
		}
	}
	return below >= len(buf)*3/4
}
