package retention

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file has expiry's share in the moments that are kept past the window.

// KeepCounts says of how many weeks, months and years a backup is kept.
type KeepCounts = repo.KeepCounts

// ofMirror reports whether another copy than the one that is expired says what to keep.
func (o Options) ofMirror() bool {
	return o.Policies.Repo != nil && o.Policies.Repo != o.Formation.Repo
}

// openLedger reads the kept moments. A mirror keeps its own and those of the first copy.
func (o Options) openLedger(ctx context.Context) (*keep.Ledger, error) {
	ledger, err := keep.Open(ctx, o.Formation)
	if err != nil {
		return nil, err
	}
	ledger.DryRun = o.DryRun
	if o.ofMirror() {
		first, err := o.Policies.ReadKept(ctx)
		if err != nil {
			return nil, err
		}
		ledger.Include(first)
	}
	return ledger, nil
}

// reviseKept brings the kept moments up to date, before anything that they could need is deleted.
func (o Options) reviseKept(ctx context.Context, ledger *keep.Ledger, f *catalog.Formation, stored policies) (notes []string, err error) {
	if o.ofMirror() {
		return nil, ledger.Guard(ctx, f)
	}
	changes, err := ledger.Revise(ctx, f, keep.Rule{
		Counts:    o.Keep.Or(stored.counts),
		Retention: cmp.Or(o.Retention, stored.shortest, repo.DefaultRetention),
		AddOnly:   len(stored.damage) > 0,
	})
	log := cmp.Or(o.Log, slog.Default())
	record := func(verb string, moments []repo.Kept) {
		for _, k := range moments {
			audit.Of(o.Formation, "", log).Record(ctx, repo.ActionKeep, string(k.Backup), "%s %s as the %s backup of %s", verb, plan.Stamp(k.Time), k.Reason, k.Period)
		}
	}
	if !o.DryRun {
		record("kept", changes.Added)
		record("gave up", changes.Released)
	}
	if err != nil {
		return nil, err
	}
	return changes.Notes, ledger.Guard(ctx, f)
}

// spareGuarded writes the records again of the expired backups that were kept while those were being deleted. It
// returns the backups that remain expired.
func (e *expiry) spareGuarded(ctx context.Context, s *catalog.System, expired []repo.BackupID, held holds) ([]repo.BackupID, error) {
	if len(held.guarded) == 0 {
		return expired, nil
	}
	for _, b := range s.Backups {
		if slices.Contains(held.guarded, b.ID) && slices.Contains(expired, b.ID) && !e.DryRun {
			if err := s.System.Backups().Record(string(b.ID)).Set(ctx, b); err != nil {
				return nil, err
			}
		}
	}
	orphans, err := keep.Orphans(ctx, s.System)
	for _, o := range orphans {
		e.report.Notes = append(e.report.Notes, fmt.Sprintf("the record %s is missing or damaged; %s", o.Moment, o.Remedy()))
	}
	guarded := func(id repo.BackupID) bool { return slices.Contains(held.guarded, id) }
	e.report.Backups = slices.DeleteFunc(e.report.Backups, guarded)
	return slices.DeleteFunc(expired, guarded), err
}

// noteTrimmed marks the backups that are about to lose the WAL after them. It returns the keys of the marks
// whose backups are gone.
func (e *expiry) noteTrimmed(ctx context.Context, s *catalog.System, v *verdict, live []repo.BackupID) (stale []string, err error) {
	for _, b := range s.Backups {
		if b.Finished.After(e.report.Start) || !v.standsAlone(b) {
			continue
		}
		if slices.ContainsFunc(e.kept.Moments, func(k repo.Kept) bool { return k.Uses(b.ID) }) {
			e.report.Kept = append(e.report.Kept, b.ID)
		}
		if !e.DryRun && !slices.Contains(s.Trimmed, string(b.ID)) {
			if err := s.System.Trimmed().Record(string(b.ID)).Set(ctx, struct{}{}); err != nil {
				return nil, err
			}
		}
	}
	for _, id := range s.Trimmed {
		if !slices.Contains(live, repo.BackupID(id)) {
			stale = append(stale, s.System.Trimmed().Record(id).Key())
		}
	}
	return stale, nil
}
