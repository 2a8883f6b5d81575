package plan

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file deals with a database that DROP DATABASE had marked invalid by the
// end of the chosen backup. The command throws the database's unwritten pages
// away before it can be cancelled, so that backup has stale files of it. Only
// replay from a backup before the mark gives its rows.

// avoidStaleDatabases returns a position by which the backup must end instead, or
// zero. It takes the databases that no backup can give out of those to revive.
func (np *nodePlanner) avoidStaleDatabases(ctx context.Context, present bool) (wal.LSN, error) {
	marks, err := np.staleDatabases(ctx)
	if err != nil {
		return 0, err
	}
	for _, oid := range slices.Sorted(maps.Keys(marks)) {
		advice := "`tidemark pitr` to a past moment brings it back from an earlier backup"
		_, err := np.chooseBackup(ctx, marks[oid])
		switch {
		case errors.Is(err, errTooEarly):
			advice = "only a backup from before that could bring it back"
		case err != nil:
			return 0, err
		case !present:
			// Only a past moment is worth an earlier backup. A copy of the present has the
			// database invalid, as its source does.
			return marks[oid], nil
		}
		np.replayed.condemned = slices.DeleteFunc(np.replayed.condemned, func(e wal.Event) bool { return e.OID == oid })
		np.notes = append(np.notes, fmt.Sprintf("a DROP DATABASE had begun on the database with OID %d by the end of backup %s, so it stays invalid; %s", oid, np.backup.ID, advice))
	}
	return 0, nil
}

// staleDatabases returns where each such database that still exists at the stop
// was first marked. The position is zero if that was before the stored WAL.
func (np *nodePlanner) staleDatabases(ctx context.Context) (map[wal.OID]wal.LSN, error) {
	sourceInfo, err := np.sourceInfoOf(ctx, np.backup)
	if err != nil {
		return nil, err
	}
	invalid := slices.DeleteFunc(slices.Clone(sourceInfo.Invalid), func(oid wal.OID) bool { return slices.Contains(np.replayed.deleted, oid) })
	// Not every backup could list them, so a later mark is a reason to look too.
	if len(invalid)+len(np.replayed.condemned) == 0 {
		return nil, nil
	}
	marks := map[wal.OID]wal.LSN{}
	for span, err := range np.index(np.chain.Backups[0]).Spans(ctx) {
		if err != nil {
			return nil, err
		}
		for _, e := range span.Condemned {
			if marks[e.OID] == 0 && e.LSN < np.backup.WAL.End {
				marks[e.OID] = e.LSN
			}
		}
		if span.End >= np.backup.WAL.End {
			break
		}
	}
	// A span leaves out a mark whose drop is in the same span, so the marks that were found
	// up to the stop count too.
	for _, e := range np.replayed.condemned {
		if marks[e.OID] == 0 && e.LSN < np.backup.WAL.End {
			marks[e.OID] = e.LSN
		}
	}
	maps.DeleteFunc(marks, func(oid wal.OID, _ wal.LSN) bool {
		return !slices.Contains(invalid, oid) && !slices.ContainsFunc(np.replayed.condemned, func(e wal.Event) bool { return e.OID == oid })
	})
	for _, oid := range invalid {
		// The list is read a moment after the backup's end, and before its coverage.
		late := slices.ContainsFunc(np.replayed.condemned, func(e wal.Event) bool { return e.OID == oid && e.LSN < np.backup.Covered })
		if _, found := marks[oid]; !found && !late {
			marks[oid] = 0
		}
	}
	return marks, nil
}
