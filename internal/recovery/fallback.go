package recovery

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file decides when to give a backup up, and says what is known against one.

// processNumber matches the part of a server's message that differs between two runs.
var processNumber = regexp.MustCompile(`PID \d+`)

// giveUpBackup reports whether a recovery that failed should be planned again
// without its backup.
func (r *run) giveUpBackup(err error) bool {
	var unusable *restore.BackupError
	if !errors.As(err, &unusable) || r.options.SavedPlan() != nil {
		return false
	}
	if slices.Contains(r.request.Avoid, unusable.Backup) || slices.Contains(r.request.Backups, unusable.Backup) {
		return false
	}
	// A replay that fails the same way from two backups is no backup's fault.
	reason := processNumber.ReplaceAllString(unusable.Err.Error(), "PID")
	if len(r.givenUp) > 0 && r.givenUp[len(r.givenUp)-1].Reason == reason && replayFailure.MatchString(reason) {
		return false
	}
	r.Log.Warn("trying an earlier backup", "error", err)
	r.damage = err
	r.givenUp = append(r.givenUp, plan.GivenUp{Backup: unusable.Backup, Reason: reason})
	r.request.Avoid = append(r.request.Avoid, unusable.Backup)
	return true
}

// replayFailure matches the error of a failed replay. It goes by the text, since that is all that
// comes from another host.
var replayFailure = regexp.MustCompile(`^replay\b`)

// noteDoubts adds to a new plan the backups that were given up for it, and what a
// cross-check has found against those that it uses.
func (r *run) noteDoubts(ctx context.Context, p *plan.Plan) {
	if p == r.options.SavedPlan() || p == r.Resume {
		return
	}
	p.GivenUp = r.givenUp
	for _, g := range r.givenUp {
		p.Notes = append(p.Notes, fmt.Sprintf("backup %s was given up for an earlier one: %s", g.Backup, g.Reason))
	}
	drills, err := r.Formation.CrossChecks(ctx)
	if err != nil {
		r.Log.Warn("cannot read the results of the cross-checks", "error", err)
	}
	for _, n := range p.Nodes {
		for _, d := range slices.Backward(drills) {
			if c, ok := d.Against(n.Backup); ok {
				p.Notes = append(p.Notes, fmt.Sprintf("node %s: the cross-check of %s found that backups %s and %s give different rows, in %s; one of them is wrong, and --backup chooses which to use",
					n.Name, plan.Stamp(d.Time), c.Newest, c.Earlier, c.Summary()))
				break
			}
		}
	}
}
