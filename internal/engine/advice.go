package engine

import (
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// Advice warns of calls on one cache or function that are legal but probably not
// what was meant. Each topic comes up once, however often the call is made.
type Advice struct {
	logger     *slog.Logger
	kind, name string   // as in cache=users
	given      sync.Map // of topics
}

// First reports whether this is the first time that topic, a constant, has come up.
func (a *Advice) First(topic string) bool {
	if _, given := a.given.Load(topic); given {
		return false
	}
	_, given := a.given.LoadOrStore(topic, nil)
	return !given
}

// Warn logs a warning that names the cache or function.
func (a *Advice) Warn(message string, args ...any) {
	a.logger.Warn(message, append([]any{a.kind, a.name}, args...)...)
}

// Duration warns if the duration given to call is so short that its unit must be missing.
func (a *Advice) Duration(call string, d time.Duration) {
	if d == 0 || d >= time.Millisecond || d <= -time.Millisecond || !a.First(call) {
		return
	}
	remedy := fmt.Sprintf("use 1ms or more, and give a number its unit, as in %d * time.Second", d.Abs())
	if d < 0 {
		remedy = "a negative TTL removes the key, so use KeepTTL() to keep its deadline or 0 for none; otherwise " + remedy
	}
	a.Warn(fmt.Sprintf("shoal: the duration given to %s is only %v; %s", call, d, remedy))
}
