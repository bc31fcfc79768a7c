package clock

import "os"

// counter reads the processor's time-stamp counter.
func counter() uint64

// counterDrivesClock reports whether the kernel keeps time by the counter, as it does
// only if that is steady, and the same on every processor.
func counterDrivesClock() bool {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource") // unknown means no
	return string(source) == "tsc\n"
}
