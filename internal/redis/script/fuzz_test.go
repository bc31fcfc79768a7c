package script

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// FuzzHeaders covers the first lines of scripts and libraries. A header must be refused
// with a reply, or else leave the code with the lines that it had.
func FuzzHeaders(f *testing.F) {
	for _, seed := range []string{"return 1", "#!lua flags=no-writes,allow-oom\nreturn 1", "#!LUA name='lib_1'\r\n", "#!\n", `#!"" name=a name=b` + "\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, code string) {
		read := func(header func() (rest string)) {
			defer func() {
				if cause := recover(); cause != nil {
					require.IsType(t, command.Error(""), cause, "%v", cause)
				}
			}()
			rest := header()
			require.True(t, strings.HasSuffix(code, rest))
			require.Equal(t, strings.Count(code, "\n"), strings.Count(rest, "\n"))
		}
		read(func() string {
			_, rest := scriptFlags(code)
			return rest
		})
		read(func() string {
			name, rest := libraryName(code)
			require.Regexp(t, `^\w+$`, name)
			return rest
		})
	})
}
