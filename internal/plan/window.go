package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// outsideError means that a target is not in the window.
type outsideError struct{ reason string }

func (e *outsideError) Error() string { return e.reason }

// IsOutside reports whether a target was refused for lying outside the window.
func IsOutside(err error) bool {
	var outside *outsideError
	return errors.As(err, &outside) || errors.Is(err, errTooEarly)
}

// Stamp writes a time in UTC, in a form that --target-time reads back exactly.
func Stamp(t time.Time) string { return target.Stamp(t) }

// window is a scope's window as the archives alone give it.
func window(f *catalog.Formation, r Scope) catalog.Periods {
	var periods catalog.Periods
	if n, err := f.Node(r.Only); err == nil {
		periods = n.Window()
	} else {
		periods = f.Window(r.Without)
	}
	if r.Timeline != 0 {
		var on catalog.Periods
		for _, n := range f.Nodes {
			for _, chain := range n.Chains {
				if chain.Branch.Timeline() == r.Timeline && (r.Only == "" || r.Only == n.Name) {
					on = append(on, chain.Periods()...)
				}
			}
		}
		periods = periods.Intersect(on)
	}
	return periods
}

// Window returns the periods to which a formation can be recovered. Where
// transactions span nodes, the cut of a period's first moment may fall before a
// node's first backup; the period then starts at a moment whose cut does not.
func Window(ctx context.Context, f *catalog.Formation, scope Scope) (catalog.Periods, error) {
	periods := window(f, scope)
	if spans, err := maySpanNodes(ctx, f); err != nil || !spans || scope.Only != "" {
		return periods, err
	}
	var kept repo.KeptList
	if len(periods) > 1 && len(scope.Without) == 0 {
		var err error
		if kept, err = f.ReadKept(ctx); err != nil {
			return nil, err
		}
	}
	var out catalog.Periods
	for _, period := range periods {
		// A kept moment was proved when it was chosen, which spares reading the WAL of each.
		proved := slices.IndexFunc(kept.Moments, func(k repo.Kept) bool {
			return period.Contains(k.Time) && k.Time.Sub(period.From) < time.Minute && f.CheckKept(k) == nil
		})
		if proved >= 0 && period != periods[len(periods)-1] {
			out = append(out, catalog.Period{From: kept.Moments[proved].Time, To: period.To})
			continue
		}
		_, err := firstProvable(ctx, period, func(t time.Time) (*Plan, error) {
			period.From = t
			return attempt(ctx, f, Request{Target: target.AtTime{Time: t}, Scope: scope, lasting: true})
		})
		if err == nil {
			out = append(out, period)
		} else if !isUnreached(err) {
			return nil, err
		}
	}
	return out, nil
}

// isUnreached reports whether an attempt has failed in a way that one at a later time might not.
func isUnreached(err error) bool { return IsOutside(err) || unprovable(err) }

// firstProvable tries a period's first moment, and then later ones in growing steps, until one can be planned.
func firstProvable(ctx context.Context, period catalog.Period, try func(time.Time) (*Plan, error)) (*Plan, error) {
	t := period.From
	for step := 250 * time.Millisecond; ; step *= 2 {
		plan, err := try(t)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if !isUnreached(err) || t.Equal(period.To) {
			return plan, err
		}
		t = clock.Earlier(t.Add(step), period.To)
	}
}

// maySpanNodes reports whether any node can have prepared transactions.
func maySpanNodes(ctx context.Context, f *catalog.Formation) (bool, error) {
	if len(f.Nodes) < 2 {
		return false, nil
	}
	for _, n := range f.Nodes {
		for _, chain := range n.Chains {
			sourceInfo, err := chain.Branch.System.SourceInfo(chain.Backups[0].ID).Need(ctx)
			if errors.Is(err, repo.ErrDamaged) {
				continue
			}
			if err != nil || sourceInfo.Limits.PreparedTransactions > 0 {
				return true, err
			}
		}
	}
	return false, nil
}

// refuse adds the window to the reason why a target is outside it.
func refuse(ctx context.Context, f *catalog.Formation, r Scope, reason error) error {
	periods, err := Window(ctx, f, r)
	if err != nil {
		return reason
	}
	if len(periods) == 0 {
		return fmt.Errorf("%w; %s", reason, strings.Join(Obstacles(f, r), "; "))
	}
	const most = 5
	var texts []string
	for _, p := range periods[max(0, len(periods)-most):] {
		texts = append(texts, fmt.Sprintf("from %s to %s", Stamp(p.From), Stamp(p.To)))
	}
	if len(periods) > most {
		texts = append(texts, "the end of an older backup from `tidemark backups`, with --backup")
	}
	return fmt.Errorf("%w; choose a time %s", reason, strings.Join(texts, ", or "))
}

// Obstacles says why a formation has no window.
func Obstacles(f *catalog.Formation, r Scope) []string {
	var reasons []string
	workers := f.Workers()
	for _, w := range workers {
		if len(w.Nodes) == 0 && w.Listed.Contains(catalog.Forever) && r.Only == "" && !r.Without.Worker(w) {
			reasons = append(reasons, fmt.Sprintf("%s has no agent (start one beside it, or pass --without %s)", w, w.Address))
		}
	}
	for _, n := range f.Nodes {
		if len(n.Chains) > 0 || r.Without.Node(n) || r.Only != "" && r.Only != n.Name || n.Retired != nil {
			continue
		}
		reason := fmt.Sprintf("node %s has no usable backup (its agent takes one when it starts)", n.Name)
		if n.Lost {
			reason = n.Loss()
		}
		for _, s := range n.Systems {
			if len(s.Damage) > 0 {
				reason = fmt.Sprintf("node %s has no usable backup: %v (run `tidemark verify`)", n.Name, s.Damage[0])
			}
		}
		reasons = append(reasons, reason)
	}
	if len(reasons) == 0 {
		reasons = []string{"the nodes' archives have no consistent moment in common (one comes when every agent has shipped again, unless a node's archive has ended or the clocks are far apart)"}
	}
	return slices.Compact(reasons)
}
