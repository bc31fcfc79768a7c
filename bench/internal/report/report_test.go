package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNumberIsShort(t *testing.T) {
	for v, want := range map[float64]string{
		0: "0", 0.0123: "0.012", 0.5: "0.50", -2.345001: "-2.35", 9.999: "10.0", 185.4: "185",
		1234: "1234", 12_345: "12.3k", 999_999: "1.00M", 45_600_000: "45.6M",
	} {
		assert.Equal(t, want, Number(v))
	}
}

func TestRenderShowsSavedSectionsAndNotForgottenOnes(t *testing.T) {
	dir := t.TempDir()
	read := func(name string) string {
		data, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		return string(data)
	}
	const odd = `<a & "b">|`
	require.NoError(t, Save(dir, &Section{
		Name: "speed", Columns: []string{"Cache"}, Lines: [][]string{{odd}},
		Targets: []Target{{What: "fast", Got: 1.5, Bound: 2, Unit: "×", Peer: true}},
		Bars:    &Bars{Title: odd, Bars: []Bar{{Label: odd}}},
	}))
	require.NoError(t, Save(dir, &Section{
		Name: "hits", Columns: []string{"Trace"},
		Targets: []Target{{What: "small", Got: 1.5, Bound: 2, AtMost: true}},
		Curves:  &Curves{Series: []string{odd}, X: []string{"5%"}, Panels: []Panel{{Title: odd, Values: [][]float64{{0}}}}},
	}))
	names := []string{"speed", "absent", "hits"}
	require.NoError(t, Render(dir, names))
	assert.Contains(t, read("results.md"), "| fast | 1.50× | ≥ 2× | **missed** |")
	assert.Contains(t, read("results.md"), "| small | 1.50 | ≤ 2 | met |")
	assert.Contains(t, read("results.md"), `| &lt;a & "b">\| |`)
	for _, name := range []string{"speed.svg", "hits.svg", "summary.svg"} {
		assert.NoError(t, xml.Unmarshal([]byte(read(name)), new(struct{})), name)
		assert.NotRegexp(t, `NaN|Inf|%!`, read(name), name)
	}

	require.NoError(t, Forget(dir, "speed"))
	require.NoError(t, Render(dir, names))
	assert.NotContains(t, read("results.md"), "fast")
}
