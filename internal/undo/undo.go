// Package undo takes one transaction out of a live database, and keeps the work since.
//
// It makes private partial copies from just before the transaction and just after it. What
// differs between the two is the transaction's doing. Dropped objects are made again from the
// earlier copy, and a row's values are put back where the live row still has those of the later one.
package undo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Options say what to undo, and where. tidemark.UndoOptions has the same fields, and describes each.
type Options struct {
	Name  string
	XID   wal.XID
	Since time.Time
	Node  repo.NodeName

	Source string

	DryRun        bool
	Confirm       func(*Result) bool
	Into          string
	SkipConflicts bool
	LockTimeout   time.Duration

	WorkDir string
	PGBin   string
	OSUser  string
	Jobs    int
}

const (
	// DefaultLockTimeout is for how long a lock is tried for, unless the options say.
	DefaultLockTimeout = 5 * time.Second

	// shipLimit bounds the wait for the agents to ship the newest WAL.
	shipLimit = time.Minute

	// cachedWAL is how much WAL is kept in memory. The search, the catalogs and both replays read the same.
	cachedWAL = 32 << 20
)

// Check refuses options that contradict each other.
func (o Options) Check() error {
	switch {
	case (o.Name == "") == (o.XID == 0):
		return usage.Errorf("name the mistake either by a NAME or by --xid, as `tidemark drops` lists it")
	case o.Source == "":
		return usage.Errorf("name the live server with --source; undo writes to it, so there is no default")
	case len(o.Into) > maxName:
		return usage.Option("into", fmt.Errorf("a schema's name has at most %d bytes", maxName))
	case o.LockTimeout < 0 || o.LockTimeout > 24*time.Hour || o.LockTimeout > 0 && o.LockTimeout < time.Millisecond:
		return usage.Option("lock-timeout", errors.New("it must be from a millisecond to a day"))
	}
	return nil
}

// undo is one run.
type undo struct {
	Options
	runner recovery.Runner
	trail  audit.Trail
	result *Result

	formation *catalog.Formation
	// node is the one whose server is at host. server is a session in any of its databases, and
	// live in that of the mistake.
	node         *catalog.Node
	host         pg.Host
	server, live *live
	markers      markers
	searchNotes  []string

	// commits are all of the transaction's.
	commits []commitID
	work    *workDir
	copies  []*copies

	damage []*damage
	// definitions is nil if the transaction changed none.
	definitions  *definitions
	largeObjects int64

	// targets has every table that has something staged, by its id. changed and fills are those
	// with rows to change and with columns to fill. gone are the tables that no longer exist.
	targets, changed []*target
	fills            []*fill
	gone             []string
}

// Run undoes a mistake. With conflicts, it returns the result as well as an error.
func Run(ctx context.Context, runner recovery.Runner, trail audit.Trail, o Options) (*Result, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	if runner.ReadsPast {
		return nil, usage.Errorf("undo needs the archive as it is now; leave --as-of out")
	}
	source, err := pg.ParseSource(o.Source)
	if err != nil {
		return nil, &usage.Error{Err: err}
	}
	o.LockTimeout = cmp.Or(o.LockTimeout, DefaultLockTimeout)
	o.OSUser = cmp.Or(o.OSUser, "postgres")
	for option, path := range map[string]*string{"work-dir": &o.WorkDir, "pg-bin": &o.PGBin} {
		if *path, err = usage.Path(option, *path); err != nil {
			return nil, err
		}
	}
	runner.Formation.Repo = runner.Formation.Repo.WithWALCache(cachedWAL)
	u := &undo{Options: o, runner: runner, trail: trail, result: &Result{State: Planned}}
	u.result.startOver()
	defer u.cleanUp(context.WithoutCancel(ctx))
	if err = u.run(ctx, source); err != nil && !errors.Is(err, ErrConflicts) {
		return nil, err
	}
	return u.result, err
}

func (u *undo) run(ctx context.Context, source *pg.Source) (err error) {
	if u.work, err = newWorkDir(ctx, u.WorkDir); err != nil {
		return err
	}
	if err := u.reach(ctx, source); err != nil {
		return err
	}
	events, err := u.findMistake(ctx)
	if err != nil {
		return err
	}
	if events[0].Kind == schema.DropDatabase {
		return u.undoDatabase(ctx, events[0])
	}
	parts, err := u.findParts(ctx, events)
	if err != nil {
		return err
	}
	u.commits = commitsOf(parts)
	if m, done := u.markers.find(u.commits); done && u.Into == "" {
		u.alreadyDone(m)
		return nil
	}
	if err := u.makeCopies(ctx, parts); err != nil {
		return err
	}
	if len(u.copies) == 0 {
		return u.nothingLost()
	}
	if err := u.enterDatabase(ctx); err != nil {
		return err
	}
	if u.Into != "" {
		return u.putAside(ctx)
	}
	if err := u.study(ctx); err != nil {
		return err
	}
	return u.undoInPlace(ctx)
}

// findMistake shows that the server is the archive's, and finds the transaction there.
func (u *undo) findMistake(ctx context.Context) (events []drops.Event, err error) {
	if err := u.identify(ctx); err != nil {
		return nil, err
	}
	if u.markers, err = readMarkers(ctx, u.server.session); err != nil {
		return nil, err
	}
	if events, err = u.find(ctx); err != nil {
		return nil, err
	}
	for _, note := range u.searchNotes {
		u.runner.Log.Warn(note)
	}
	e := events[0]
	u.result.Node = e.Node
	u.result.XID = e.XID
	u.result.Time = e.Time
	u.result.Database = e.Database
	u.result.Mistake = events
	u.result.Server = u.host.String()
	return events, nil
}

// enterDatabase connects to the mistake's database, under the name that it has now.
func (u *undo) enterDatabase(ctx context.Context) (err error) {
	name := u.copies[0].before.Part.Name
	if home := u.home(); home != nil {
		if name, err = queryValue[string](ctx, u.server.session, "SELECT coalesce((SELECT datname::text FROM pg_database WHERE oid = $1), $2)", home.database, name); err != nil {
			return err
		}
	}
	u.result.Database = name
	u.live, err = connectLive(ctx, u.host, name, u.LockTimeout)
	return err
}

// study finds out from the copies what the transaction did.
func (u *undo) study(ctx context.Context) (err error) {
	if err := u.assess(); err != nil {
		return err
	}
	if err := u.checkEntrance(ctx); err != nil {
		return err
	}
	if home := u.home(); home != nil {
		if u.largeObjects, err = home.findLargeObjects(ctx, u.result); err != nil {
			return err
		}
		if home.after == nil || home.changesCatalogs() {
			u.definitions, err = compareDefinitions(ctx, home, u.result)
		}
	}
	if err != nil {
		return err
	}
	if err := u.ignoreIndexes(ctx); err != nil {
		return err
	}
	if err := u.countDropped(ctx); err != nil {
		return err
	}
	return u.noteWorkersSequences(ctx)
}

// checkEntrance refuses a Citus worker as the way to a distributed table, and a server that
// took no part in a drop.
func (u *undo) checkEntrance(ctx context.Context) error {
	for _, d := range u.damage {
		if d.was().shard == nil {
			continue
		}
		group, err := queryValue[int32](ctx, u.live.session, "SELECT groupid FROM pg_dist_local_group")
		if err == nil && group != 0 {
			err = fmt.Errorf("%s is distributed, and --source is a worker; give it the coordinator", d.name)
		}
		if err == nil && u.home() == nil && (d.isDropped() || len(d.lostColumns()) > 0) {
			err = refusef("the coordinator's part of the change to %s is not found", d.name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (u *undo) nothingLost() error {
	err := fmt.Errorf("transaction %d of node %s dropped nothing and changed no rows that undo can put back; `tidemark drops` lists the ones that did", u.result.XID, u.result.Node)
	for _, note := range u.result.Notes {
		err = fmt.Errorf("%w; %s", err, note)
	}
	return err
}

// confirm reports whether the plan in the result is to be carried out.
func (u *undo) confirm() (proceed bool, err error) {
	switch {
	case u.result.ConflictCount > 0 && !u.SkipConflicts:
		return false, u.result.conflictError()
	case len(u.result.Actions) == 0 && u.result.ConflictCount > 0:
		u.result.State = Conflicting
		return false, fmt.Errorf("every change conflicts, so %w; --into SCHEMA puts the old data beside the new", ErrConflicts)
	case len(u.result.Actions) == 0:
		return false, u.nothingLost()
	case u.DryRun:
		return false, nil
	case u.Confirm != nil && !u.Confirm(u.result):
		return false, ErrDeclined
	}
	return true, nil
}

// audited runs the change to the live server. Its first record is written beforehand, so that
// the trail has even an undo that is killed as it commits.
func (u *undo) audited(ctx context.Context, change func() error) error {
	subject := cmp.Or(u.result.Mistake[0].Label, fmt.Sprint(u.result.XID))
	what := fmt.Sprintf("transaction %d of node %s, of %s, in database %s on %s", u.result.XID, u.result.Node, plan.Stamp(u.result.Time), u.result.Database, u.host)
	if u.Into != "" {
		what += ", into schema " + u.Into
	}
	u.trail.Record(ctx, repo.ActionUndo, subject, "began to undo %s", what)
	err := change()
	switch {
	case err != nil && errors.Is(err, ErrConflicts):
		u.trail.Record(ctx, repo.ActionUndo, subject, "failed: conflicts, so nothing was changed")
	case err != nil:
		// The server's message may quote a row.
		u.trail.Record(ctx, repo.ActionUndo, subject, "failed")
	case u.result.State != AlreadyDone:
		u.result.State = Done
		u.trail.Record(ctx, repo.ActionUndo, subject, "undid %s, with %d conflicts skipped", what, u.result.ConflictCount)
	}
	return err
}

// cleanUp ends the sessions, and removes the copies.
func (u *undo) cleanUp(ctx context.Context) {
	for _, l := range []*live{u.live, u.server} {
		if l != nil {
			l.close()
		}
	}
	var err error
	for _, c := range u.copies {
		err = errors.Join(err, c.remove(ctx))
	}
	if u.work != nil {
		err = errors.Join(err, u.work.remove(ctx))
	}
	if err != nil {
		u.runner.Log.Warn("could not remove the copies; the next undo tries again", "error", err)
	}
}
