package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file has restore --if-empty, which runs unattended before each start of a server. Its success lets
// the server's own entry point run initdb, so it leaves a directory empty only with the user's permission.

// longestPermission is how far ahead --new-until may be. A place with no backups looks like a mistyped one, so a
// permission that could be forgotten would one day replace a database with an empty one.
const longestPermission = 24 * time.Hour

// The states in which restore --if-empty leaves a directory that it does not restore.
const (
	stateHasData recovery.State = "HAS_DATA"
	stateNew     recovery.State = "NEW"
)

func runRestoreIfEmpty(e *env, v *values, o tidemark.RecoverOptions) error {
	o.NoStart = true
	until := v.newUntil()
	v.checkUnattended(o)
	v.check(recovery.Options(o).Check())
	a := e.access(v)
	if v.err != nil {
		return v.err
	}
	// A server that has its data must start even while the store is away.
	switch data, err := restore.HoldsData(o.PGData); {
	case err != nil:
		return err
	case data:
		return e.showUnrestored(stateHasData, o.PGData, "holds data, and was left as it is")
	}
	if id, _ := restore.Owner(o.PGData); recovery.IsTargeted(id) {
		return fmt.Errorf("%s holds an unfinished restore to a chosen moment, and --if-empty would go to the latest; run that restore again, or empty the directory", o.PGData)
	}
	err := recovery.FindBackup(v.Context.Context, a, o.Node)
	if err == nil {
		return e.restoreFrom(v, (*tidemark.Repository)(a), o)
	}
	var none *recovery.NoBackupError
	if !errors.As(err, &none) || o.Standby != nil {
		return err
	}
	if _, begun := restore.Owner(o.PGData); begun {
		return fmt.Errorf("%s holds an unfinished recovery, and %w; correct --repo, --formation and --node", o.PGData, err)
	}
	if refusal := checkPermission(until, time.Now()); refusal != nil {
		return fmt.Errorf("%s is empty, and %w; check --repo, --formation and --node; %w", o.PGData, err, refusal)
	}
	e.log.Warn("there is nothing to restore, and --new-until allows a new database", "reason", err)
	return e.showUnrestored(stateNew, o.PGData, "was left empty, for a new database")
}

// restoreFrom restores from the copies that have been looked at, unless that would lose archived commits.
func (e *env) restoreFrom(v *values, r *tidemark.Repository, o tidemark.RecoverOptions) error {
	result, err := r.Plan(v.Context.Context, o)
	if err != nil {
		return err
	}
	if plan.FallsShort(result.Plan) {
		return fmt.Errorf("the archive goes on after %s, but a gap or the lack of a backup makes the rest unrecoverable; see `tidemark verify`, or accept the loss by running restore once with --no-start instead of --if-empty",
			plan.Stamp(result.TargetTime))
	}
	if !v.Bool("dry-run") {
		if result, err = r.Recover(v.Context.Context, o); err != nil {
			return err
		}
	}
	return e.showRecovery(v, r, recovery.Options(o), result)
}

// checkUnattended refuses the options that are right for one restore, and wrong for the next one that nobody
// watches.
func (v *values) checkUnattended(o tidemark.RecoverOptions) {
	_, latest := o.Target.(tidemark.Latest)
	switch {
	case o.PGData == "" || o.Port == 0:
		v.refuse("--if-empty prepares one server for something else to start; name its directory with --pgdata, and its port with --port")
	case !latest || o.Timeline != 0 || len(o.Backups) > 0 || !v.asOf().IsZero():
		v.refuse("--if-empty restores only the latest moment, or a volume that is lost later would go back in time too; for another, run restore once with --no-start instead")
	case o.Force:
		v.refuse("--if-empty with --force could make a second primary at any start; leave one of them out")
	case o.Delta:
		v.refuse("--if-empty leaves data alone, and --delta overwrites it; give one of them")
	case len(o.Hosts) > 0:
		v.refuse("--if-empty looks at a directory on this host; leave --host out")
	}
}

// newUntil reads --new-until, which is zero if it is empty. A relative time would never pass.
func (v *values) newUntil() time.Time {
	text := strings.TrimSpace(v.String("new-until"))
	until, err := time.Parse(time.RFC3339, text)
	if text != "" && err != nil {
		v.fail("new-until", fmt.Errorf("write a date and a time with its zone, such as %s", inAnHour(time.Now())))
	}
	return until
}

// checkPermission returns an error unless a new database may be made now.
func checkPermission(until, now time.Time) error {
	advice := fmt.Sprintf("only if this is the first start of a new database, set --new-until or %s to %s", variable("new-until")[0], inAnHour(now))
	switch {
	case until.IsZero():
		return errors.New(advice)
	case !until.After(now):
		return errors.New("the time of --new-until has passed; " + advice)
	case until.Sub(now) > longestPermission:
		return errors.New("--new-until can be a day ahead at most; " + advice)
	}
	return nil
}

func inAnHour(now time.Time) string { return now.Add(time.Hour).UTC().Format(time.RFC3339) }

// showUnrestored prints why a directory was not restored.
func (e *env) showUnrestored(state recovery.State, dir, words string) error {
	document := struct {
		State  recovery.State `json:"state"`
		PGData string         `json:"pgdata"`
	}{state, dir}
	return show(e, document, func(w io.Writer) { fmt.Fprintf(w, "%s %s.\n", dir, words) })
}
