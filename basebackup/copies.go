package basebackup

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// checkCopies refuses a backup during which a database was copied file by file
// and then changed, or removed, as when it moves to another tablespace. Replay
// would copy it again, from files that the backup may have come too late for.
func (j *job) checkCopies(ctx context.Context, branch *catalog.Branch) error {
	var copied []wal.OID
	var first wal.LSN
	for span, err := range branch.Index(j.record.WAL.Start).Spans(ctx) {
		if err != nil {
			return err
		}
		for _, e := range span.Copied {
			if j.record.WAL.Contains(e.LSN) {
				copied = append(copied, e.OID)
				first = cmp.Or(first, e.LSN)
			}
		}
		if at := slices.IndexFunc(span.Deleted, func(e wal.Event) bool { return slices.Contains(copied, e.OID) }); at >= 0 {
			return fmt.Errorf("the database with OID %d was moved, or copied and dropped, during the backup, which replay could not make good; take another", span.Deleted[at].OID)
		}
		if span.End >= j.record.Covered || span.End >= j.record.WAL.End && len(copied) == 0 {
			break
		}
	}
	if len(copied) == 0 {
		return nil
	}
	return checkTemplates(ctx, branch, wal.Range{Start: first, End: j.record.WAL.End})
}

// checkTemplates looks for a change to a database after it served as a template.
// Replay would carry that into the new database, without a word.
func checkTemplates(ctx context.Context, branch *catalog.Branch, during wal.Range) error {
	templates := map[wal.OID]bool{}
	return branch.Scan(ctx, during, func(r *wal.Record) error {
		if template, _, ok := r.ClonesDatabase(); ok {
			templates[template] = true
		} else if database, ok := r.Modifies(); ok && templates[database] {
			return fmt.Errorf("the database with OID %d was copied and then changed during the backup, and replay could carry the change into the copy; take another", database)
		}
		return nil
	})
}
