package retention_test

import (
	"slices"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// The repository keeps audit records for as long as a host keeps its own.
func TestOldAuditRecordsExpire(t *testing.T) {
	w := newWorld(t, "main")
	w.days(1)
	old := repo.TimeName(w.now.Add(-audit.Kept - time.Hour))
	young := repo.TimeName(w.now.Add(-audit.Kept + time.Hour))
	for _, name := range []string{old, young} {
		w.ok(w.formation.Audits().Record(name).Create(t.Context(), repo.Audit{}))
	}
	for _, run := range []struct {
		dry  bool
		want []string
	}{{true, []string{old, young}}, {false, []string{young}}} {
		_, err := w.expire(w.memory, run.dry)
		w.ok(err)
		got, err := w.formation.Audits().Names(t.Context())
		w.ok(err)
		if !slices.Equal(got, run.want) {
			t.Errorf("dry run %v: %q are left, want %q", run.dry, got, run.want)
		}
	}
}
