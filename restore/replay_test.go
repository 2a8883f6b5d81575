package restore

import (
	"errors"
	"os"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

func TestReplayMustEndWherePlanned(t *testing.T) {
	const ancestor = "1\t0/1000\treason\n"
	for name, c := range map[string]struct {
		file, text string
		reached    bool
	}{
		"at the stop":            {"00000004.history", ancestor + "2\t0/2040\treason\n", true},
		"before the last record": {"00000004.history", ancestor + "2\t0/2000\treason\n", false},
		"past the stop":          {"00000004.history", ancestor + "2\t0/2048\treason\n", false},
		"on an ancestor":         {"00000004.history", "1\t0/2040\treason\n", false},
		"on a sibling":           {"00000004.history", ancestor + "3\t0/2040\treason\n", false},
		"as another timeline":    {"00000003.history", ancestor + "2\t0/2040\treason\n", false},
		"without a word":         {"00000004.history", "", false},
	} {
		n := &Node{cluster: pg.Cluster{Dir: t.TempDir()}, plan: plan.Node{Timeline: 2, NewTimeline: 4, LastRecord: 0x2000, Stop: 0x2040}}
		if err := errors.Join(os.Mkdir(n.path("pg_wal"), 0o700), os.WriteFile(n.path("pg_wal", c.file), []byte(c.text), 0o600)); err != nil {
			t.Fatal(err)
		}
		if err := n.checkStop(); (err == nil) != c.reached {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
