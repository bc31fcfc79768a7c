// Package hook lets tests replace a node's surroundings without widening the
// public API. The replacements ride on the context given to Start.
package hook

import (
	"context"
	"time"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/network"
)

// Env is a node's surroundings. A nil field means the real thing.
type Env struct {
	// Network carries the node's traffic.
	Network network.Network
	// FS holds the node's directory.
	FS disk.FS
	// Wall reads the wall clock.
	Wall func() time.Time
	// Hold is called by the node's timer loops before each round. It blocks
	// while a test keeps the node paused, or until done is closed.
	Hold func(done <-chan struct{})
}

type key struct{}

// With returns a context that carries env.
func With(ctx context.Context, env Env) context.Context {
	return context.WithValue(ctx, key{}, env)
}

// From returns the Env that ctx carries. Wall and Hold are never nil.
func From(ctx context.Context) Env {
	env, _ := ctx.Value(key{}).(Env)
	if env.Wall == nil {
		env.Wall = time.Now
	}
	if env.Hold == nil {
		env.Hold = func(<-chan struct{}) {}
	}
	return env
}
