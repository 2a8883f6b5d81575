package restore

import (
	"context"
	"fmt"
	"os"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// checkControl compares the checkpoint in the backup's control file with the
// archive's record of it. The first release took backups of a server's clone,
// and PostgreSQL may replay the original's WAL on such files without a word.
func (n *Node) checkControl(ctx context.Context) error {
	control, err := os.ReadFile(n.path(heldControl))
	if err != nil {
		return &BackupError{n.plan.Backup, fmt.Errorf("it is not a whole data directory: %w", err)}
	}
	at, ok := wal.LastCheckpoint(control)
	if !ok || at < n.plan.Start || at > n.plan.LastRecord {
		return nil
	}
	// longest is enough for a checkpoint record with a page header in the middle of it.
	const longest = 256
	record := wal.Range{Start: at, End: min(at+longest, n.plan.Stored)}
	branch, err := catalog.Near(ctx, n.system, n.plan.SystemInfo, n.plan.History, record)
	if err != nil {
		return err
	}
	if branch.Reach(at) < record.End {
		return &catalog.GapError{Timeline: n.plan.History.At(at).Timeline, At: branch.Reach(at)}
	}
	same := false
	err = branch.Scan(ctx, record, func(r *wal.Record) error {
		same = r.LSN == at && r.IsCheckpointOf(control)
		return catalog.ErrStop
	})
	if err == nil && !same {
		return &BackupError{n.plan.Backup, fmt.Errorf("its checkpoint at %s is not the one in the archive, so it was taken of a clone of this server", at)}
	}
	return err
}
