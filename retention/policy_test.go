package retention_test

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/retention"
)

func TestExpiryGoesByTheStoredPolicies(t *testing.T) {
	w := newWorld(t, "long", "retired", "short", "unknown")
	w.days(3)
	for name, days := range map[repo.NodeName]time.Duration{"long": 30, "retired": 2, "short": 5} {
		w.ok(w.formation.Node(name).Policy().Set(t.Context(), repo.Policy{Seconds: (days * day).Seconds()}))
	}
	w.retire(w.nodes[1])
	expire := func(asked time.Duration) ([]retention.Report, error) {
		return retention.Expire(t.Context(), retention.Options{Formation: w.formation, Retention: asked, DryRun: true, Log: slog.New(slog.DiscardHandler)})
	}

	reports, err := expire(0)
	w.ok(err)
	for i, want := range []time.Duration{30 * day, 30 * day, 5 * day, 30 * day} {
		if reports[i].Seconds != want.Seconds() {
			t.Errorf("node %s went by %v seconds, want %s", reports[i].Node, reports[i].Seconds, want)
		}
	}
	reports, err = expire(7 * day)
	w.ok(err)
	for i, want := range []bool{true, true, false, false} {
		if said := strings.Contains(strings.Join(reports[i].Notes, " "), "7 days is shorter than the 30 days"); said != want {
			t.Errorf("node %s has the notes %q", reports[i].Node, reports[i].Notes)
		}
	}

	w.ok(w.formation.Node("long").Policy().Set(t.Context(), repo.Policy{}))
	if reports, err = expire(0); err == nil || reports[0].Objects > 0 {
		t.Errorf("with a damaged policy: %+v, %v", reports[0], err)
	}
}
