package engine

import "log/slog"

// Logger returns the node's log.
func (e *Engine) Logger() *slog.Logger { return e.cfg.Logger }
