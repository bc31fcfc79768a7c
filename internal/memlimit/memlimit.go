// Package memlimit finds how much memory the process may use.
package memlimit

import (
	"io/fs"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
)

// None stands for no limit, as it does in runtime/debug.
const None = math.MaxInt64

// Container returns the lowest memory limit of the process's control group and
// those above it, or None. root is the machine's file system.
func Container(root fs.FS) int64 {
	limit := int64(None)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // only Linux has it
	for line := range strings.Lines(string(groups)) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case len(fields) < 3:
		case fields[1] == "":
			limit = min(limit, lowest(root, "sys/fs/cgroup", fields[2], "memory.max"))
		case slices.Contains(strings.Split(fields[1], ","), "memory"):
			limit = min(limit, lowest(root, "sys/fs/cgroup/memory", fields[2], "memory.limit_in_bytes"))
		}
	}
	return limit
}

// lowest reads file in a group and in each above it. A container often has its own
// group mounted as the root, and then only that one is found.
func lowest(root fs.FS, mount, group, file string) int64 {
	const unlimited = 1 << 62 // version 1 says so with a number near the largest, and version 2 with "max"
	limit := int64(None)
	for dir := path.Clean("/" + group); ; dir = path.Dir(dir) {
		text, _ := fs.ReadFile(root, path.Join(mount, dir, file))
		if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n > 0 && n < unlimited {
			limit = min(limit, n)
		}
		if dir == "/" {
			return limit
		}
	}
}
