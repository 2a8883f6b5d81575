package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// This file checks the queries in the docs against what an agent exports.

// promQuery is PromQL, with the text that shows its result's labels.
type promQuery struct{ expr, legend string }

// exported has the values of each label of each metric.
type exported map[string]map[string][]string

var (
	promSample   = regexp.MustCompile(`(?m)^(\w+)\{(.*)\} \S+$`)
	promMatcher  = regexp.MustCompile(`(\w+)\s*(=~|!~|!=|=)\s*"([^"]*)"`)
	promGrouping = regexp.MustCompile(`\b(?:by|on|without|ignoring)\s*\(([^)]*)\)`)
	promRange    = regexp.MustCompile(`\[[^\]]*\]`)
	// promName matches a name, with its matchers or with the bracket that makes it a function.
	promName     = regexp.MustCompile(`\b([A-Za-z_]\w*)\s*(?:\{([^}]*)\}|(\())?`)
	promLegend   = regexp.MustCompile(`(?:\{\{\s*|\$labels\.)(\w+)`)
	promVariable = regexp.MustCompile(`\$\{?(\w+)`)
)

// readExported reads a scrape, and adds what Prometheus itself adds.
func readExported(scrape string) exported {
	all := exported{}
	for _, sample := range promSample.FindAllStringSubmatch(scrape+"\nup{} 1", -1) {
		if all[sample[1]] == nil {
			all[sample[1]] = map[string][]string{"job": {"tidemark"}, "instance": nil}
		}
		for _, label := range promMatcher.FindAllStringSubmatch(sample[2], -1) {
			all[sample[1]][label[1]] = append(all[sample[1]][label[1]], label[3])
		}
	}
	return all
}

// lacks returns the metrics, labels and values that a query uses and that are not exported.
func (e exported) lacks(q promQuery) (missing []string) {
	var shown, grouped []string
	for _, label := range promLegend.FindAllStringSubmatch(q.legend, -1) {
		shown = append(shown, label[1])
	}
	for _, list := range promGrouping.FindAllStringSubmatch(q.expr, -1) {
		grouped = append(grouped, strings.Fields(strings.ReplaceAll(list[1], ",", " "))...)
	}
	for _, label := range shown {
		if grouped != nil && !slices.Contains(grouped, label) {
			missing = append(missing, "the result's label "+label)
		}
	}
	bare := promRange.ReplaceAllString(promGrouping.ReplaceAllString(q.expr, ""), "")
	for _, name := range promName.FindAllStringSubmatch(bare, -1) {
		if name[3] == "" && !slices.Contains([]string{"and", "or", "unless", "bool"}, name[1]) {
			missing = append(missing, e.lacksOf(name[1], name[2], slices.Concat(shown, grouped))...)
		}
	}
	return missing
}

// lacksOf is lacks for one metric, with its matchers and the other labels that it must have.
func (e exported) lacksOf(metric, matchers string, labels []string) (missing []string) {
	has, known := e[metric]
	if !known {
		return []string{metric}
	}
	for _, matcher := range promMatcher.FindAllStringSubmatch(matchers, -1) {
		labels = append(labels, matcher[1])
		if !strings.HasSuffix(matcher[2], "~") && !slices.Contains(has[matcher[1]], matcher[3]) {
			missing = append(missing, fmt.Sprintf("%s{%s}", metric, matcher[0]))
		}
	}
	for _, label := range labels {
		if _, known := has[label]; !known {
			missing = append(missing, fmt.Sprintf("%s{%s}", metric, label))
		}
	}
	return missing
}

func readDoc(tb testing.TB, name string) []byte {
	tb.Helper()
	text, err := os.ReadFile("../docs/" + name)
	harness.Check(tb, err)
	return text
}

func alertQueries(t *testing.T) (queries []promQuery) {
	t.Helper()
	var file struct {
		Groups []struct {
			Rules []struct {
				Expr        string
				Annotations struct{ Summary string }
			}
		}
	}
	harness.Check(t, yaml.Unmarshal(readDoc(t, "examples/alerts.yml"), &file))
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			queries = append(queries, promQuery{rule.Expr, rule.Annotations.Summary})
		}
	}
	return queries
}

// dashboardQueries returns those of the panels and of the variables, and checks that each variable is defined.
func dashboardQueries(t *testing.T) (queries []promQuery) {
	t.Helper()
	var dashboard struct {
		Templating struct {
			List []struct{ Name, Type, Query string }
		}
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	text := readDoc(t, "examples/grafana.json")
	harness.Check(t, json.Unmarshal(text, &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, promQuery{target.Expr, target.LegendFormat})
		}
	}
	if all := strings.Count(string(text), `"expr"`); len(queries) != all || all == 0 {
		t.Fatalf("found %d of the dashboard's %d queries", len(queries), all)
	}
	defined := []string{"__all"}
	for _, variable := range dashboard.Templating.List {
		defined = append(defined, variable.Name)
		if variable.Type == "query" {
			queries = append(queries, promQuery{expr: regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).ReplaceAllString(variable.Query, "max by ($2) ($1)")})
		}
	}
	for _, use := range promVariable.FindAllStringSubmatch(string(text), -1) {
		if !slices.Contains(defined, use[1]) {
			t.Errorf("the dashboard has no variable %s", use[1])
		}
	}
	return queries
}

// documentedQueries returns the alert rules, the dashboard's queries, and the metrics that the guide names.
func documentedQueries(t *testing.T) []promQuery {
	t.Helper()
	queries := slices.Concat(alertQueries(t), dashboardQueries(t))
	for _, m := range regexp.MustCompile(`(tidemark_[a-z_]+)(\{\w+\})?`).FindAllStringSubmatch(string(readDoc(t, "monitoring.md")), -1) {
		queries = append(queries, promQuery{m[1], "{" + m[2] + "}"})
	}
	return queries
}

func TestAMisspeltQueryIsNoticed(t *testing.T) {
	t.Parallel()
	e := readExported(`tidemark_failures_total{node="main",task="ship"} 0` + "\n" + `tidemark_healthy{node="main"} 1`)
	const expr = `sum by (node) (increase(tidemark_failures_total{task!="ship", node=~"$node"}[1h])) > bool 0 or tidemark_healthy`
	if missing := e.lacks(promQuery{expr, "{{node}}"}); missing != nil {
		t.Errorf("a good query lacks %q", missing)
	}
	for right, wrong := range map[string]string{
		"failures_total": "failure_total", "tidemark_healthy": "tidemrk_healthy", "task!": "tsak!", `"ship"`: `"shop"`,
		"node=~": "nod=~", "by (node)": "by (node, task)", "{{node}}": "{{instance}}",
	} {
		if q := (promQuery{strings.Replace(expr, right, wrong, 1), strings.Replace("{{node}}", right, wrong, 1)}); e.lacks(q) == nil {
			t.Errorf("%+v passes", q)
		}
	}
}
