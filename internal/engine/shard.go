package engine

import "github.com/shoalcache/shoal/internal/shard"

// Shard returns the node's share of the data.
func (e *Engine) Shard() *shard.Node { return e.node }
