package shoal

import (
	"fmt"
	"slices"
	"strings"
)

// Fsync says when the log in [Config.Dir] is synced to the disk.
type Fsync uint8

const (
	// FsyncEverySecond syncs once a second. A power cut loses about that much.
	FsyncEverySecond Fsync = iota
	// FsyncAlways acknowledges a write once its owner and the replicas that are in
	// sync have synced it. Concurrent writes share a sync.
	FsyncAlways
	// FsyncNever leaves syncing to the operating system.
	FsyncNever
)

// fsyncNames are those of Redis's appendfsync.
func fsyncNames() []string {
	return []string{FsyncEverySecond: "everysec", FsyncAlways: "always", FsyncNever: "no"}
}

// String returns the setting's name in Redis: "everysec", "always" or "no".
func (f Fsync) String() string {
	if names := fsyncNames(); int(f) < len(names) {
		return names[f]
	}
	return fmt.Sprintf("Fsync(%d)", uint8(f))
}

// MarshalText returns the name that [Fsync.String] does.
func (f Fsync) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText sets f from its name, ignoring case and surrounding space.
func (f *Fsync) UnmarshalText(text []byte) error {
	i := slices.Index(fsyncNames(), strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return fmt.Errorf("shoal: %.32q is no Fsync setting; use one of %s", text, strings.Join(fsyncNames(), ", "))
	}
	*f = Fsync(i)
	return nil
}
