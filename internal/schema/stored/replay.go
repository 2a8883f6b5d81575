package stored

import (
	"cmp"
	"context"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// CatalogsAt returns the catalogs, with their dependencies, as a replay from a backup up to
// a stop would leave them. It reads only the spans in which they change.
func CatalogsAt(ctx context.Context, branch *catalog.Branch, backup repo.Backup, stop wal.LSN) (*schema.Tracker, error) {
	files, err := OpenBackup(ctx, branch.System.System, backup.ID)
	if err != nil {
		return nil, err
	}
	tracker, err := schema.LoadWithDependencies(ctx, branch.System.Info.Version, files)
	if err != nil {
		return nil, err
	}
	var spans []wal.Span
	for span, err := range branch.Index(backup.WAL.Start).Spans(ctx) {
		if err != nil {
			return nil, err
		}
		spans = append(spans, span)
		if span.End >= stop {
			break
		}
	}

	settled := false
	apply := func(record *wal.Record) error {
		if !settled && record.LSN >= backup.WAL.End {
			tracker.Settle()
			settled = true
		}
		_, err := tracker.Apply(record)
		return err
	}
	unit := branch.System.Info.Unit()
	for i := 0; i < len(spans); i++ {
		if !spans[i].Catalog && !tracker.Moved() && !tracker.Busy() {
			continue
		}
		// An object is fetched whole, so what shares one is read together.
		run := spans[i].Range
		for i+1 < len(spans) && (spans[i+1].Catalog || tracker.Moved() || spans[i+1].End <= run.End.Ceil(unit)) {
			i++
			run.End = spans[i].End
		}
		run.End = min(run.End, stop)
		if err := branch.Scan(ctx, run, apply); err != nil {
			return nil, err
		}
	}
	if !settled {
		tracker.Settle()
	}
	return tracker, cmp.Or(files.Damage(), files.Failure())
}
