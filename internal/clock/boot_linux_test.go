package clock

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestBootTicksComeUntilTheContextEnds(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ticks := 0
	BootTicks(ctx, time.Millisecond, func() {
		if ticks++; ticks == 3 {
			cancel()
		}
	})
	require.GreaterOrEqual(t, ticks, 3)
}
