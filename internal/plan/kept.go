package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file plans a recovery to the end of a backup, and works out what must be kept for one.

// keptMargin is how much WAL is kept after a moment that needs a cut, which reads some seconds past the stops.
const keptMargin = 10 * time.Second

// makeAtBackup plans a recovery to the first consistent moment from the end of the named backups on.
func makeAtBackup(ctx context.Context, f *catalog.Formation, r Request, id repo.BackupID) (*Plan, error) {
	r.Backups = append(slices.Clone(r.Backups), id)
	end, err := endOfBackups(ctx, f, r)
	if err != nil {
		return nil, err
	}
	var kept repo.KeptList
	if len(f.Nodes) > 1 && r.Only == "" && len(r.Without) == 0 {
		if kept, err = f.ReadKept(ctx); err != nil {
			return nil, err
		}
	}
	from := end
	// The moment that was promised is not given up for one that has become provable since.
	promised := slices.IndexFunc(kept.Moments, func(k repo.Kept) bool { return k.Backup == id })
	if promised >= 0 {
		from = clock.Later(from, kept.Moments[promised].Time)
	}
	plan, err := firstFrom(ctx, f, r, from, id)
	if errors.Is(err, ErrLeftOut) && promised >= 0 {
		// The backup's node has turned out to be a worker that joined later. The others still have the moment.
		r.Backups = r.Backups[:len(r.Backups)-1]
		plan, err = firstFrom(ctx, f, r, from, id)
	}
	if err != nil {
		return nil, err
	}
	if err := checkHasKeptNodes(f, plan, kept.Moments, id); err != nil {
		return nil, err
	}
	note := fmt.Sprintf("this is the end of backup %s, and has nothing that came later; give a target to go further", id)
	if later := plan.TargetTime.Sub(end); later >= time.Second {
		note = fmt.Sprintf("this is the first moment that all nodes have after backup %s, %s after its end; give a target to go further", id, human.Duration(later))
	}
	plan.Notes = append(plan.Notes, note)
	return plan, nil
}

// checkHasKeptNodes refuses a plan that lacks a node because its part of a kept moment is damaged. A node that has
// left counts only as far as its archive reaches, so nothing else would miss it.
func checkHasKeptNodes(f *catalog.Formation, plan *Plan, moments []repo.Kept, id repo.BackupID) error {
	for _, k := range moments {
		damage := f.CheckKept(k)
		if !k.Uses(id) || damage == nil {
			continue
		}
		for _, part := range k.Nodes {
			if !slices.ContainsFunc(plan.Nodes, func(n Node) bool { return n.Name == part.Node }) {
				return fmt.Errorf("the %s backup %s includes node %s, but %w; run `tidemark verify`, or pass --without %[3]s", k.Reason, k.Backup, part.Node, damage)
			}
		}
	}
	return nil
}

// endOfBackups returns when the last of a request's backups finished, on the target's clock.
func endOfBackups(ctx context.Context, f *catalog.Formation, r Request) (end time.Time, err error) {
	p := &planner{formation: f, request: r}
	if err := p.findNamed(); err != nil {
		return end, err
	}
	p.chooseClock()
	for _, n := range f.Nodes {
		b, named := p.named[n.Name]
		if !named {
			continue
		}
		if !n.Uses(b.Backup) {
			return end, &unreachableError{b, n}
		}
		finished, _, err := p.toClock(ctx, n, b.Finished)
		if err != nil {
			return end, err
		}
		end = clock.Later(end, finished)
	}
	return end, nil
}

// firstFrom plans a recovery from a backup to the first moment that can be proved, from a time on.
func firstFrom(ctx context.Context, f *catalog.Formation, r Request, from time.Time, id repo.BackupID) (*Plan, error) {
	periods := window(f, r.Scope).Intersect(catalog.Periods{{From: from, To: catalog.Forever}})
	if len(periods) == 0 {
		return nil, &outsideError{fmt.Sprintf("the formation has no moment from the end of backup %s on: %s", id, Obstacles(f, r.Scope)[0])}
	}
	r.followsBackups = true
	plan, err := firstProvable(ctx, periods[0], func(t time.Time) (*Plan, error) {
		r.Target = target.AtTime{Time: t}
		plan, err := attempt(ctx, f, r)
		if err != nil || !r.lasting {
			return plan, err
		}
		// The proof must hold once the other backups have expired.
		alone := r
		alone.Avoid = backupsBesides(f, plan)
		return attempt(ctx, f, alone)
	})
	if isUnreached(err) {
		return nil, &outsideError{fmt.Sprintf("backup %s leads to no moment that the whole formation has (%v); choose another from `tidemark backups`", id, err)}
	}
	return plan, err
}

// backupsBesides lists the backups that a plan does not start from.
func backupsBesides(f *catalog.Formation, plan *Plan) []repo.BackupID {
	return slices.DeleteFunc(f.BackupIDs(), func(id repo.BackupID) bool {
		return slices.ContainsFunc(plan.Nodes, func(n Node) bool { return n.Backup == id })
	})
}

// ToKeep finds the moment to which the end of a backup recovers, and the least that each node needs for it.
// It also says how long after that end the moment is.
func ToKeep(ctx context.Context, f *catalog.Formation, id repo.BackupID) (kept repo.Kept, later time.Duration, err error) {
	r := Request{Backups: []repo.BackupID{id}, lasting: true}
	end, err := endOfBackups(ctx, f, r)
	if err != nil {
		return kept, 0, err
	}
	plan, err := firstFrom(ctx, f, r, end, id)
	if err != nil {
		return kept, 0, err
	}
	kept = repo.Kept{Backup: id, Time: plan.TargetTime}
	for _, n := range plan.Nodes {
		part := repo.KeptNode{Node: n.Name, System: n.System, Backup: n.Backup}
		s := f.SystemOf(part)
		b, _ := s.Backup(n.Backup)
		branch := s.BranchOf(n.History.Timeline())
		last := max(b.WAL.End, b.Covered)
		if len(plan.Nodes) > 1 || n.Settled || plan.TargetTime.After(b.Finished) {
			ahead := time.Duration((n.ClockOffset + 2*n.ClockError) * float64(time.Second))
			if last, err = coveredAt(ctx, branch, b, plan.TargetTime.Add(ahead+keptMargin), max(last, n.Stored)); err != nil {
				return kept, 0, fmt.Errorf("node %s: %w", n.Name, err)
			}
		}
		part.WAL = wal.Range{Start: b.WAL.Start, End: min(last, branch.Reach(b.WAL.Start))}
		part.Timeline = n.History.At(part.WAL.End - 1).Timeline
		kept.Nodes = append(kept.Nodes, part)
	}
	return kept, plan.TargetTime.Sub(end), nil
}

// coveredAt returns the position of the first mark that has reached a time and a position. If there is none,
// it returns the end of the WAL that follows the backup.
func coveredAt(ctx context.Context, branch *catalog.Branch, b repo.Backup, t time.Time, least wal.LSN) (wal.LSN, error) {
	index := branch.Index(b.WAL.Start)
	seen := 0
	for _, err := range index.Spans(ctx) {
		if err != nil {
			return 0, err
		}
		for _, mark := range index.Marks[seen:] {
			if !mark.Time.Before(t) && mark.LSN >= least {
				return mark.LSN, nil
			}
		}
		seen = len(index.Marks)
	}
	return branch.Reach(b.WAL.Start), nil
}
