// Package ruletest checks the alert rules and the Grafana dashboard with Prometheus's own
// promtool. With none on PATH the tests are skipped, unless $CI is set.
package ruletest

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip("no promtool: install Prometheus")
	}
	if out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEachAlertFiresWhenItShouldAndOnlyThen(t *testing.T) {
	cases := read(t, "testdata/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "../alerts.yml"), -1) {
		if !strings.Contains(cases, alert[1]+" fires") || !strings.Contains(cases, alert[1]+" is quiet") {
			t.Errorf("%s lacks a case", alert[1])
		}
	}
	promtool(t, "check", "rules", "--lint-fatal", "../alerts.yml")
	promtool(t, "test", "rules", "testdata/alerts_test.yml")
}

func TestEveryGrafanaQueryParses(t *testing.T) {
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, "../grafana.json")), &board); err != nil {
		t.Fatal(err)
	}
	rules, intervals := []string{"groups:", "- name: grafana", "  rules:"}, strings.NewReplacer("$__rate_interval", "1m", "$__range", "1h")
	for i, panel := range board.Panels {
		for j, target := range panel.Targets {
			rules = append(rules, fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}", i, j, intervals.Replace(target.Expr)))
		}
	}
	if len(rules) < len(board.Panels) {
		t.Fatal("the panels have no queries")
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(strings.Join(rules, "\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", path)
}
