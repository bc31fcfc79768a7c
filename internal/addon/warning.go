package addon

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

// Warning goes to a node's log the first time that there is cause for it.
type Warning struct {
	logger *slog.Logger
	given  atomic.Bool
}

// NewWarning returns a warning that has not been given.
func NewWarning(n *shoal.Node) *Warning { return &Warning{logger: Engine(n).Logger()} }

// Give logs the warning, unless it has been given.
func (w *Warning) Give(message string, args ...any) {
	if !w.given.Load() && !w.given.Swap(true) {
		w.logger.Warn(message, args...)
	}
}

// IfUnitless gives the warning if d, which what describes, is so short that its
// unit must be missing. label and name say whose it is.
func (w *Warning) IfUnitless(what string, d time.Duration, label, name string) {
	if d < time.Millisecond && !w.given.Load() {
		w.Give(fmt.Sprintf("%s is only %v; use 1ms or more, and give a number its unit, as in %d * time.Second", what, d, int64(d)),
			label, fmt.Sprintf("%.256s", name))
	}
}
