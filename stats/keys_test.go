package stats_test

import (
	"testing"

	"github.com/shoalcache/shoal/internal/test/golden"
	"github.com/shoalcache/shoal/stats"
)

// A Node travels between members, which may run different releases.
func TestNodeHasExplicitKeys(t *testing.T) { golden.ExplicitKeys[stats.Node](t) }
