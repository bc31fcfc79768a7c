//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// findings is what one row measured.
type findings struct {
	event   string
	lines   []finding
	skipped string // why the row could not be run
}

type finding struct{ required, measured, result string }

const miss = "**MISSED**"

func (f *findings) require(ok bool, required, format string, args ...any) {
	result := "ok"
	if !ok {
		result = miss
	}
	f.lines = append(f.lines, finding{required, fmt.Sprintf(format, args...), result})
}

// note records a figure on which there is no requirement.
func (f *findings) note(format string, args ...any) {
	f.lines = append(f.lines, finding{measured: fmt.Sprintf(format, args...)})
}

func (f *findings) intact(t totals) {
	f.require(t.events[lost] == 0, "No settled key lost", "%d misses, in traffic and in reading back all %d keys", t.events[lost], keyCount)
	f.fresh(t)
}

func (f *findings) fresh(t totals) {
	f.require(t.events[stale]+t.events[wrong] == 0, "Nothing stale or wrong", "%d stale, %d wrong", t.events[stale], t.events[wrong])
	f.require(t.events[nearHits] > 0, "Near copies were read", "%d times", t.events[nearHits])
}

func (f *findings) noErrors(t totals) {
	f.require(t.errors() == 0, "No error", "%d in %d calls", t.errors(), t.events[calls])
}

func (f *findings) quick(t totals, limit time.Duration) {
	f.require(t.slowest < limit, fmt.Sprint("Slowest call under ", limit), "%s", ms(t.slowest))
}

func (f *findings) missed() bool {
	return slices.ContainsFunc(f.lines, func(l finding) bool { return l.result == miss })
}

func (f *findings) verdict() string {
	switch {
	case f.missed():
		return "MISSED"
	case f.skipped != "":
		return "not run"
	}
	return "ok"
}

func table(all []*findings) string {
	var b strings.Builder
	b.WriteString("| Event | Required | Measured | |\n|---|---|---|---|\n")
	cell := strings.NewReplacer("|", `\|`, "\n", "; ").Replace
	for _, f := range all {
		event, lines := f.event, f.lines
		if f.skipped != "" {
			lines = []finding{{measured: f.skipped, result: "not run"}}
		}
		for _, l := range lines {
			fmt.Fprintf(&b, "| %s | %s | %s | %s |\n", event, l.required, cell(l.measured), l.result)
			event = ""
		}
	}
	return b.String()
}

func ms(d time.Duration) string { return fmt.Sprintf("%.0f ms", d.Seconds()*1000) }

func mib(bytes int64) float64 { return float64(bytes) / (1 << 20) }
