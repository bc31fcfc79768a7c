//go:build !linux

package load

import "time"

// Pacer sleeps for short times.
type Pacer struct{}

// NewPacer returns a pacer for one goroutine.
func NewPacer() (*Pacer, error) { return &Pacer{}, nil }

// Sleep waits for d, which must be positive.
func (*Pacer) Sleep(d time.Duration) { time.Sleep(d) }

// Close frees the pacer.
func (*Pacer) Close() error { return nil }
