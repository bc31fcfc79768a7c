package store

import "github.com/shoalcache/shoal/internal/eviction"

// Heat returns what the policy knows of e's use, for another copy of it.
func (s *Store) Heat(e *Entry) eviction.Report { return s.chooser.Report(&e.word) }

// SetHeat gives e the heat of the copy that has been answering reads.
func (s *Store) SetHeat(e *Entry, heat eviction.Report) { s.chooser.Adopt(&e.word, heat) }
