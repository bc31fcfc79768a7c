package shoalprom

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// exported returns the labels of each series that a node with every feature has.
func exported(t *testing.T) map[string][]string {
	registry := prometheus.NewRegistry()
	require.NoError(t, registry.Register(collectorOf(sample())))
	families, err := registry.Gather()
	require.NoError(t, err)
	series := map[string][]string{}
	for _, family := range families {
		name, m := family.GetName(), family.GetMetric()[0]
		if m.GetHistogram() != nil {
			name += "_bucket"
			series[name] = []string{"le"}
		}
		for _, l := range m.GetLabel() {
			series[name] = append(series[name], l.GetName())
		}
	}
	return series
}

var (
	metricName = regexp.MustCompile(`\bshoal_\w+`)
	labelUse   = regexp.MustCompile(`(\w+)=~?"|by \(([^)]*)\)|\$labels\.(\w+)|\{\{(\w+)\}\}|, (\w+)\)$`)
	rated      = regexp.MustCompile(`(?:rate|increase)\((\w+)`)
)

// checkQuery fails unless text names metrics, all of them real, and only labels that each has.
func checkQuery(t *testing.T, series map[string][]string, text string) {
	t.Helper()
	var labels []string
	for _, use := range labelUse.FindAllStringSubmatch(text, -1) {
		labels = append(labels, strings.Split(strings.Join(use[1:], ""), ", ")...)
	}
	names := metricName.FindAllString(strings.ReplaceAll(text, "shoal_cluster", ""), -1)
	assert.NotEmpty(t, names, text)
	for _, name := range names {
		if assert.NotNil(t, series[name], "there is no %s, in %s", name, text) {
			assert.Subset(t, series[name], labels, text)
		}
	}
	for _, of := range rated.FindAllStringSubmatch(text, -1) {
		assert.Regexp(t, `_(total|bucket)$`, of[1], "only a counter has a rate")
	}
}

func TestEveryGrafanaQueryNamesARealMetric(t *testing.T) {
	text, err := os.ReadFile("grafana.json")
	require.NoError(t, err)
	var board struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr, LegendFormat string }
		}
	}
	require.NoError(t, json.Unmarshal(text, &board))
	require.NotEmpty(t, board.Panels)
	series := exported(t)
	for _, v := range board.Templating.List {
		if v.Type == "query" {
			checkQuery(t, series, v.Query)
		}
	}
	for _, panel := range board.Panels {
		assert.Equal(t, panel.Type == "row", len(panel.Targets) == 0, panel.Title)
		for _, target := range panel.Targets {
			checkQuery(t, series, target.Expr+" "+target.LegendFormat)
		}
	}
}

func TestEveryAlertNamesARealMetricAndIsDocumented(t *testing.T) {
	text, err := os.ReadFile("alerts.yml")
	require.NoError(t, err)
	docs, err := os.ReadFile("../docs/monitoring.md")
	require.NoError(t, err)
	series, rules := exported(t), strings.Split(string(text), "- alert: ")[1:]
	require.NotEmpty(t, rules)
	for _, rule := range rules {
		checkQuery(t, series, rule)
		name, _, _ := strings.Cut(rule, "\n")
		assert.True(t, strings.Contains(string(docs), "| `"+strings.TrimSpace(name)+"` |"), name)
	}
}
