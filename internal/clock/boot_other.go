//go:build !linux

package clock

import (
	"context"
	"time"
)

// BootTicks returns at once: only Linux has the timer that it needs.
func BootTicks(context.Context, time.Duration, func()) {}
