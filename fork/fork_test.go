package fork

import (
	"log/slog"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func TestDryRun(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	older := n.Backup(archivetest.At(10))
	newer := n.Backup(archivetest.At(20))
	kept := n.Commit(archivetest.At(30))
	lost := n.Commit(archivetest.At(40))
	n.Ship(archivetest.At(50))

	var announced []*plan.Plan
	result, err := Run(t.Context(), Options{
		Formation: a.Formation,
		Log:       slog.New(slog.DiscardHandler),
		Planned:   func(p *plan.Plan) { announced = append(announced, p) },
		Target:    recovery.ReleasedRequest{Time: archivetest.At(35), Avoid: []repo.BackupID{newer.ID}},
		Name:      "copy",
		Port:      6000,
		PGBin:     t.TempDir(),
		DryRun:    true,
	})
	if err != nil {
		t.Fatal(err)
	}
	if result.State != Planned || result.Name != "copy" || result.Nodes[0].Port != 6000 {
		t.Errorf("got %+v", result)
	}
	if node := result.Plan.Nodes[0]; node.Backup != older.ID || node.LastRecord < kept.LSN || node.Stop > lost.LSN {
		t.Errorf("planned %+v", node)
	}
	if len(announced) != 1 || announced[0] != result.Plan {
		t.Errorf("announced %v", announced)
	}
}
