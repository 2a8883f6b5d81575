package keep

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file keeps one moment of each week, month and year.

const (
	// longestWait is how long a period's first backup waits for those of the other nodes.
	longestWait = 24 * time.Hour
	// nearEnd is how long after a backup's end a moment may be and still count as that end.
	nearEnd = 10 * time.Minute
)

// Rule says which moments to keep.
type Rule struct {
	Counts repo.KeepCounts
	// Retention is the shortest of the members'. A moment must be chosen before it leaves that window.
	Retention time.Duration
	// AddOnly gives nothing up, because some node may ask for more than is known.
	AddOnly bool
}

// Changes is what Revise did.
type Changes struct {
	Added, Released []repo.Kept
	Notes           []string
}

// revision is one run of Revise.
type revision struct {
	*Ledger
	Rule
	changes Changes
	catalog *catalog.Formation
	// whole is the catalog with every node's WAL. It is loaded when a moment is first planned.
	whole *catalog.Formation
}

// Revise keeps a moment of each of the newest periods that has one, and releases those of older periods. A
// period in which nothing could be kept does not count, so failing backups wear nothing away.
func (l *Ledger) Revise(ctx context.Context, f *catalog.Formation, rule Rule) (Changes, error) {
	r := &revision{Ledger: l, Rule: rule, catalog: f}
	for _, reason := range repo.CalendarReasons {
		if count := rule.Counts.Of(reason); count != nil {
			if err := r.revise(ctx, reason, *count); err != nil {
				return r.changes, fmt.Errorf("choose the %s backups: %w", reason, err)
			}
		}
	}
	return r.changes, nil
}

func (r *revision) revise(ctx context.Context, reason repo.KeepReason, count int) error {
	candidates := r.candidates(reason)
	kept := map[string][]repo.Kept{}
	for _, k := range r.Moments {
		if k.Reason == reason {
			kept[k.Period] = append(kept[k.Period], k)
		}
	}
	periods := slices.Concat(slices.Collect(maps.Keys(candidates)), slices.Collect(maps.Keys(kept)))
	slices.Sort(periods)
	for _, period := range slices.Backward(slices.Compact(periods)) {
		if count == 0 {
			if err := r.giveUp(ctx, kept[period]); err != nil {
				return err
			}
			continue
		}
		served := slices.ContainsFunc(kept[period], r.isSound)
		if !served {
			var err error
			if served, err = r.choose(ctx, reason, period, candidates[period]); err != nil {
				return err
			}
		}
		if !served {
			continue
		}
		count--
		// The period has a sound moment, which replaces the others.
		if err := r.giveUp(ctx, slices.DeleteFunc(kept[period], r.isSound)); err != nil {
			return err
		}
	}
	return nil
}

func (r *revision) giveUp(ctx context.Context, moments []repo.Kept) error {
	if r.AddOnly {
		return nil
	}
	for _, k := range moments {
		if err := r.release(ctx, k.Name); err != nil {
			return err
		}
		r.changes.Released = append(r.changes.Released, k)
	}
	return nil
}

// isSound reports whether a moment can be recovered, from backups against which nothing is known.
func (r *revision) isSound(k repo.Kept) bool {
	return r.catalog.CheckKept(k) == nil && !slices.ContainsFunc(k.Nodes, func(part repo.KeptNode) bool {
		s := r.catalog.SystemOf(part)
		b, _ := s.Backup(part.Backup)
		return !s.IsSound(b)
	})
}

// candidate is a backup whose end may be kept.
type candidate struct {
	repo.Backup
	node repo.NodeName
}

// ended returns about when the backup ended, on the store's clock.
func (c candidate) ended() time.Time {
	return c.Started.Add(time.Duration(c.Seconds * float64(time.Second)))
}

// candidates returns the sound backups of the window by the period in which they began, in the order of their ends.
func (r *revision) candidates(reason repo.KeepReason) map[string][]candidate {
	byPeriod := map[string][]candidate{}
	for _, n := range r.catalog.Nodes {
		for _, s := range n.Systems {
			for _, b := range s.Backups {
				if s.IsSound(b) && !slices.Contains(s.Trimmed, string(b.ID)) && n.Uses(b) {
					period := reason.Period(b.Started)
					byPeriod[period] = append(byPeriod[period], candidate{b, n.Name})
				}
			}
		}
	}
	for _, list := range byPeriod {
		slices.SortStableFunc(list, func(a, b candidate) int { return a.ended().Compare(b.ended()) })
	}
	return byPeriod
}

// inOrderOfMerit puts first the backup with which every node has had one. At its end each node needs the least
// WAL. It returns nothing while it is worth waiting for a node.
func (r *revision) inOrderOfMerit(candidates []candidate) []candidate {
	seen := map[repo.NodeName]bool{}
	best := 0
	for i, c := range candidates {
		if !seen[c.node] {
			seen[c.node] = true
			best = i
		}
	}
	workers := r.catalog.Workers()
	awaited := slices.ContainsFunc(r.catalog.Nodes, func(n *catalog.Node) bool { return !seen[n.Name] && r.catalog.IsMember(n, workers) })
	if len(candidates) == 0 || awaited && r.Formation.Repo.Clock().Now().Sub(candidates[0].ended()) < min(longestWait, r.Retention/2) {
		return nil
	}
	return slices.Concat(candidates[best:], candidates[:best])
}

// choose keeps the end of the best of a period's backups that the whole formation can be recovered to.
func (r *revision) choose(ctx context.Context, reason repo.KeepReason, period string, candidates []candidate) (chosen bool, err error) {
	var obstacle error
	for _, c := range r.inOrderOfMerit(candidates) {
		name := repo.KeptName(fmt.Sprintf("%s-%s", reason, c.ID))
		if r.Knows(name) || slices.Contains(r.Damaged, name) {
			continue
		}
		if r.whole == nil {
			if r.whole, err = catalog.SkimFormation(ctx, r.Formation); err != nil {
				return false, err
			}
		}
		// The other nodes' agents may not have shipped that far yet, and the next backup's end is later still.
		if window, _ := r.whole.Window(nil).Last(); window.To.Before(c.Finished.Add(time.Second)) && len(r.whole.Nodes) > 1 && r.isRecent(c) {
			break
		}
		k, later, err := plan.ToKeep(ctx, r.whole, c.ID)
		if err == nil && later > nearEnd {
			err = fmt.Errorf("%w: some node cannot be recovered to the end of backup %s", errUnfit, c.ID)
		}
		if errors.Is(err, plan.ErrLeftOut) {
			err = fmt.Errorf("%w: node %s did not belong to the formation at the end of its backup %s", errUnfit, c.node, c.ID)
		}
		if err == nil {
			err = r.checkData(ctx, k)
		}
		if err == nil {
			k.Name = name
			k.Reason = reason
			k.Period = period
			err = r.add(ctx, r.whole, &k)
		}
		switch {
		case err == nil:
			r.changes.Added = append(r.changes.Added, k)
			return true, nil
		case !plan.IsOutside(err) && !errors.Is(err, repo.ErrDamaged) && !errors.Is(err, errExpired) && !errors.Is(err, errUnfit):
			return false, err
		case !r.isRecent(c):
			obstacle = err
		}
	}
	if obstacle != nil {
		r.changes.Notes = append(r.changes.Notes, fmt.Sprintf("no %s backup is kept for %s yet: %v", reason, period, obstacle))
	}
	return false, nil
}

// checkData makes sure that no object of a moment's backups is missing, since an older moment may be given up for it.
func (r *revision) checkData(ctx context.Context, k repo.Kept) error {
	for _, part := range k.Nodes {
		s := r.whole.SystemOf(part)
		needed, err := s.DataKeys(ctx, part.Backup)
		if err != nil {
			return err
		}
		objects, err := s.ListData(ctx)
		if err != nil {
			return err
		}
		stored := map[string]bool{}
		for _, o := range objects {
			stored[o.Key] = true
		}
		for _, key := range needed {
			if !stored[key] {
				return fmt.Errorf("%w: backup %s lacks %s", errUnfit, part.Backup, key)
			}
		}
	}
	return nil
}

var errUnfit = errors.New("it has no consistent moment")

// isRecent reports whether a backup has ended so lately that the agents may still be catching up with it.
func (r *revision) isRecent(c candidate) bool {
	return r.Formation.Repo.Clock().Now().Sub(c.ended()) < min(nearEnd, r.Retention/2)
}
