// Package report turns figures into Markdown tables and SVG charts.
package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Section is the outcome of one row of the benchmarks.
type Section struct {
	Name    string // the row's, and that of its files
	Title   string
	Method  string
	Setting string // hardware, versions and flags
	Columns []string
	Lines   [][]string
	Targets []Target
	Bars    *Bars   `json:",omitempty"`
	Curves  *Curves `json:",omitempty"`
}

// Target is a figure and the bound that it should keep.
type Target struct {
	What   string
	Got    float64
	Bound  float64
	AtMost bool   // the bound is a ceiling
	Unit   string // follows the number directly
	Peer   bool   // Got is a ratio to another cache, and belongs in the summary's chart
}

// Met reports whether the figure keeps its bound.
func (t Target) Met() bool {
	if t.AtMost {
		return t.Got <= t.Bound
	}
	return t.Got >= t.Bound
}

func (t Target) cells() []string {
	sign, verdict := "≥ ", "met"
	if t.AtMost {
		sign = "≤ "
	}
	if !t.Met() {
		verdict = "**missed**"
	}
	return []string{t.What, Number(t.Got) + t.Unit, sign + strconv.FormatFloat(t.Bound, 'f', -1, 64) + t.Unit, verdict}
}

// Number formats v with three significant digits, and at most three decimals.
func Number(v float64) string {
	size := math.Abs(v)
	switch {
	case size < 0.0005:
		return "0"
	case size >= 999_500:
		return Number(v/1e6) + "M"
	case size >= 9_995:
		return Number(v/1e3) + "k"
	}
	decimals := 0
	for _, below := range []float64{99.95, 9.995, 0.09995} {
		if size < below {
			decimals++
		}
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

// Markdown returns the section's heading, method and tables.
func (s *Section) Markdown() string {
	text := fmt.Sprintf("## %s\n\n`%s`: %s\n\n%s", s.Title, s.Name, s.Method, table(s.Columns, s.Lines))
	if len(s.Targets) > 0 {
		text += "\n" + targetTable(s.Targets)
	}
	return text
}

func targetTable(targets []Target) string {
	var lines [][]string
	for _, t := range targets {
		lines = append(lines, t.cells())
	}
	return table([]string{"Figure", "Measured", "Target", "Result"}, lines)
}

func table(columns []string, lines [][]string) string {
	var b strings.Builder
	escape := strings.NewReplacer("|", `\|`, "\n", " ", "<", "&lt;")
	line := func(cells []string) {
		for _, cell := range cells {
			b.WriteString("| " + escape.Replace(cell) + " ")
		}
		b.WriteString("|\n")
	}
	line(columns)
	b.WriteString("|---|" + strings.Repeat("--:|", len(columns)-1) + "\n")
	for _, cells := range lines {
		line(cells)
	}
	return b.String()
}
