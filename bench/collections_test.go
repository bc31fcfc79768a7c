package main

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/bench/internal/worker"
)

func TestEachKindOfElementIsMeasured(t *testing.T) {
	for _, kind := range []string{"hash", "set", "sorted set", "list"} {
		var cost worker.Cost
		require.NoError(t, new(worker.Worker).ElementCost(worker.Sizing{Kind: kind, Elements: 20_000}, &cost), kind)
		require.Positive(t, cost.Update, kind)
		require.Greater(t, cost.Bytes, 16.0, kind) // an element alone has that many
	}
}
