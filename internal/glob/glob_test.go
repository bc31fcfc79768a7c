package glob

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPatternsMeanWhatTheyDoInRedis(t *testing.T) {
	for _, c := range []struct{ pattern, yes, no string }{
		{"h?llo", "hello", "hllo"}, {"h*llo", "hllo", "hellos"}, {"h[ae]llo", "hallo", "hillo"}, {"h[^e]llo", "hallo", "hello"},
		{"[a-c]", "b", "d"}, {"[c-a]", "b", "-"}, {`\*`, "*", "a"}, {`[\]]`, "]", `\`}, {`a\`, `a\`, "a"}, {"[ab", "b", "[ab"},
		{"[^]", "x", ""}, {"a**", "a", "b"}, {"", "", "a"}, {"*.*", "a/b.c", "ab"}, {"??", "é", "éé"},
	} {
		assert.True(t, Match(c.pattern, c.yes), "%q on %q", c.pattern, c.yes)
		assert.False(t, Match(c.pattern, c.no), "%q on %q", c.pattern, c.no)
	}
}

// exhaustive tries every way for each star.
func exhaustive(pattern, text string) bool {
	if strings.HasPrefix(pattern, "*") {
		return exhaustive(pattern[1:], text) || text != "" && exhaustive(pattern, text[1:])
	}
	if text == "" {
		return pattern == ""
	}
	width, ok := matchByte(pattern, text[0])
	return ok && exhaustive(pattern[width:], text[1:])
}

func TestGoingBackToTheLastStarIsEnough(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	draw := func(from string) string {
		b := make([]byte, r.IntN(9))
		for i := range b {
			b[i] = from[r.IntN(len(from))]
		}
		return string(b)
	}
	for range 100_000 {
		if pattern, text := draw(`aabb***?[]^-\`), draw("aaabbb*"); Match(pattern, text) != exhaustive(pattern, text) {
			require.Failf(t, "they differ", "%q on %q", pattern, text)
		}
	}
	require.False(t, Match(strings.Repeat("a*", 500)+"b", strings.Repeat("a", 60_000)), "and this would never end")
}
