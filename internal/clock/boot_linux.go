package clock

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// BootTicks calls tick once in each period until ctx ends. The time for which the
// machine is suspended counts, so after a longer suspend a tick comes at once. It
// returns early where the system has no such timer.
func BootTicks(ctx context.Context, period time.Duration, tick func()) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return
	}
	timer := os.NewFile(uintptr(fd), "timerfd")
	defer func() { _ = timer.Close() }()
	every := unix.NsecToTimespec(int64(period))
	if unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Interval: every, Value: every}, nil) != nil {
		return
	}
	defer context.AfterFunc(ctx, func() { _ = timer.Close() })()
	for expiries := make([]byte, 8); ; tick() {
		if _, err := timer.Read(expiries); err != nil {
			return
		}
	}
}
