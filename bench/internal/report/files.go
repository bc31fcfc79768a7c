package report

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Save keeps a section's figures in dir, in place of any of the same name.
func Save(dir string, s *Section) error {
	data, err := json.MarshalIndent(s, "", "\t")
	if err != nil {
		return err
	}
	return write(dir, s.Name+".json", string(data)+"\n")
}

// Forget removes what dir holds of a section, so that a row that has failed does
// not show the figures of an earlier run.
func Forget(dir, name string) error {
	for _, ext := range []string{".json", ".svg"} {
		if err := os.Remove(filepath.Join(dir, name+ext)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Render writes results.md and the charts from those of the named sections that
// have been saved in dir.
func Render(dir string, names []string) error {
	var body strings.Builder
	var targets []Target
	summary := Bars{Title: "shoal's speed as a multiple of its peer's", Unit: "×", Mark: 1}
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(dir, name+".json"))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		var s Section
		if err == nil {
			err = json.Unmarshal(data, &s)
		}
		if err != nil {
			return fmt.Errorf("saved figures of %s: %w", name, err)
		}
		body.WriteString("\n" + s.Markdown())
		if chart := s.chart(); chart != "" {
			if err := write(dir, name+".svg", chart); err != nil {
				return err
			}
			fmt.Fprintf(&body, "\n![%s](%s.svg)\n", s.Title, name)
		}
		fmt.Fprintf(&body, "\n%s\n", s.Setting)
		for _, t := range s.Targets {
			targets = append(targets, t)
			if t.Peer {
				summary.Bars = append(summary.Bars, Bar{Label: t.What, Value: t.Got, Ours: true})
			}
		}
	}
	head := "# Benchmark results\n\n" + targetTable(targets)
	if len(summary.Bars) > 0 {
		if err := write(dir, "summary.svg", summary.SVG()); err != nil {
			return err
		}
		head += "\n![" + summary.Title + "](summary.svg)\n"
	}
	return write(dir, "results.md", head+body.String())
}

func (s *Section) chart() string {
	switch {
	case s.Bars != nil:
		return s.Bars.SVG()
	case s.Curves != nil:
		return s.Curves.SVG()
	}
	return ""
}

func write(dir, name, text string) error {
	return os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644)
}
