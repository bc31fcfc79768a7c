//go:build !linux || !amd64

package clock

func counter() uint64          { return 0 }
func counterDrivesClock() bool { return false }
