package catalog

import (
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestAReaderStartsAgainOnlyAfterAnExpiry(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	old := n.Backup(archivetest.At(10))
	n.SwitchSegment()
	early := n.Ship(archivetest.At(20))
	n.Backup(archivetest.At(30))
	f, err := LoadFormation(t.Context(), a.Formation)
	a.Must(err)
	readAll := func() (int, error) {
		chain := f.Nodes[0].Chains[0]
		return len(chain.Backups), chain.Branch.Scan(t.Context(), wal.Range{Start: chain.Backups[0].WAL.Start, End: chain.WAL.End}, func(*wal.Record) error { return nil })
	}

	a.Delete(early.WALKeys...)
	if _, err := DespiteExpiry(t.Context(), f, readAll); !repo.IsMissing(err) {
		t.Errorf("a loss gave %v", err)
	}
	a.Delete(n.System.Backups().Record(string(old.ID)).Key())
	if backups, err := DespiteExpiry(t.Context(), f, readAll); backups != 1 || err != nil {
		t.Errorf("after an expiry it read from %d backups, and gave %v", backups, err)
	}
}
