package engine

import (
	"context"

	"github.com/shoalcache/shoal/internal/hook"
)

// Bridge is a node's links with other regions, which start and stop with it.
type Bridge interface {
	// Open listens. It may be called again after Close.
	Open(ctx context.Context, env hook.Env) error
	// Run starts its tasks, which end with the node.
	Run()
	// Serve answers OpImport.
	Serve(body []byte) []byte
	// Drain sends what no other member is left to send.
	Drain(ctx context.Context)
	// Close stops listening.
	Close()
}
