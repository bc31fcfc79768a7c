package memlimit_test

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/memlimit"
)

func TestTheLowestLimitAboveTheProcessCounts(t *testing.T) {
	const groups, mount = "proc/self/cgroup", "sys/fs/cgroup/"
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"not Linux":       {nil, memlimit.None},
		"v2, unlimited":   {map[string]string{groups: "0::/\n", mount + "memory.max": "max\n"}, memlimit.None},
		"v2, own root":    {map[string]string{groups: "0::/\n", mount + "memory.max": "4096\n"}, 4096},
		"v2, pod's limit": {map[string]string{groups: "0::/pod/app\n", mount + "pod/memory.max": "100\n", mount + "pod/app/memory.max": "200\n"}, 100},
		"v1, host's path": {map[string]string{groups: "3:cpu:/x\n2:memory:/docker/abc\n", mount + "memory/memory.limit_in_bytes": "300\n"}, 300},
		"v1, unlimited":   {map[string]string{groups: "2:memory:/\n", mount + "memory/memory.limit_in_bytes": "9223372036854771712\n"}, memlimit.None},
		"nonsense":        {map[string]string{groups: "what\n0::/../..\n", mount + "memory.max": "-1"}, memlimit.None},
	} {
		root := fstest.MapFS{}
		for path, text := range c.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		require.Equal(t, c.want, memlimit.Container(root), name)
	}
}
