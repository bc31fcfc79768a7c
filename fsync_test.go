package shoal_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestFsyncReadsAndWritesRedissNames(t *testing.T) {
	var f shoal.Fsync
	for name, want := range map[string]shoal.Fsync{"always": shoal.FsyncAlways, "everysec": shoal.FsyncEverySecond, "no": shoal.FsyncNever} {
		require.NoError(t, f.UnmarshalText([]byte(name)))
		require.Equal(t, want, f)
		text, err := f.MarshalText()
		require.NoError(t, err)
		require.Equal(t, name, string(text))
	}
	require.NoError(t, f.UnmarshalText([]byte(" ALWAYS\n")))
	require.ErrorContains(t, f.UnmarshalText([]byte("sometimes")), "everysec, always, no")
	require.Equal(t, shoal.FsyncAlways, f)
}
