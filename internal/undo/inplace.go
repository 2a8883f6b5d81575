package undo

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"
)

// This file undoes a transaction in its own database. The plan is made without write locks,
// so that nobody waits while a person reads it. The undo then looks again under its locks.

const anotherUndo = "another undo is running"

func (u *undo) undoInPlace(ctx context.Context) error {
	if err := u.checkEnums(ctx); err != nil {
		return err
	}
	if err := u.stageAll(ctx); err != nil {
		return err
	}
	if err := u.live.transact(ctx, false, func() error { return u.review(ctx, false) }); err != nil {
		return err
	}
	if proceed, err := u.confirm(); !proceed {
		return err
	}
	return u.audited(ctx, func() error { return u.live.transact(ctx, true, func() error { return u.apply(ctx) }) })
}

// stageAll sends the old values of the surviving tables to the live server.
func (u *undo) stageAll(ctx context.Context) error {
	for _, d := range u.damage {
		if d.isDropped() || d.was().Kind != plainTable || d.was().Unlogged {
			continue
		}
		if d.hasChangedRows() {
			if err := u.stageTable(ctx, d, u.stageChanges); err != nil {
				return err
			}
		}
		if len(stored(d.lostColumns())) > 0 {
			err := u.stageTable(ctx, d, func(ctx context.Context, t *target) error {
				f, err := u.stageFill(ctx, t)
				u.fills = append(u.fills, f)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	if len(u.targets) == 0 {
		return nil
	}
	if err := u.live.finishStaging(ctx, len(u.targets)); err != nil {
		return err
	}
	for _, t := range u.targets {
		if err := u.checkTypes(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

// stageTable makes a target of a table, and has a function stage its rows.
func (u *undo) stageTable(ctx context.Context, d *damage, stage func(context.Context, *target) error) error {
	t, err := u.newTarget(ctx, d, len(u.targets))
	if t == nil {
		u.gone = append(u.gone, d.name)
		return err
	}
	if len(u.targets) == 0 {
		if err := u.live.createStaging(ctx); err != nil {
			return err
		}
	}
	u.targets = append(u.targets, t)
	if err := stage(ctx, t); err != nil {
		return fmt.Errorf("%s: %w", d.name, err)
	}
	return nil
}

func (u *undo) stageChanges(ctx context.Context, t *target) error {
	u.changed = append(u.changed, t)
	for _, p := range t.pieces {
		if p.hasChangedRows() {
			if err := u.stageRows(ctx, t, p); err != nil {
				return err
			}
		}
	}
	return nil
}

// review lists the actions and the conflicts afresh, and takes the conflicts out of the staged
// changes. With lock, what it finds holds until the transaction ends.
func (u *undo) review(ctx context.Context, lock bool) error {
	u.result.startOver()
	for _, t := range u.changed {
		if err := t.count(ctx, u.live.session); err != nil {
			return err
		}
	}
	var rules *constraints
	err := u.live.attempt(ctx, "the tables to change", func() (err error) {
		rules, err = u.lockTargets(ctx, lock)
		return err
	})
	if err != nil {
		return err
	}
	if u.definitions != nil {
		if err := u.definitions.check(ctx, u.live, u.result); err != nil {
			return err
		}
	}
	if err := u.reviewDefinitions(ctx); err != nil {
		return err
	}
	for _, name := range u.gone {
		u.result.addConflict(Conflict{Name: name, Reason: "it has been dropped since; undo that first"})
	}
	halves := u.countHalves()
	for _, t := range u.changed {
		if err := u.compare(ctx, t); err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
	}
	if err := u.enforce(ctx, rules); err != nil {
		return err
	}
	if u.SkipConflicts && u.countHalves() != halves {
		return refusef("the transaction moved rows between partitions, and skipping a conflict there could leave a row in both or in neither")
	}
	for _, t := range u.changed {
		u.result.Actions = append(u.result.Actions, t.actions()...)
		if err := u.noteSequencesBehind(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

// countHalves counts the staged inserts and deletes in the partitioned tables in which rows
// moved. Nothing ties the two halves of a move together.
func (u *undo) countHalves() (halves int64) {
	root := func(t *target) string {
		family := append([]string{t.name}, t.ancestors...)
		return family[len(family)-1]
	}
	moved := map[string]bool{}
	for _, t := range u.changed {
		for _, p := range t.pieces {
			if written := p.files[p.was.File]; written != nil && written.moves {
				moved[root(t)] = true
			}
		}
	}
	for _, t := range u.changed {
		if moved[root(t)] {
			halves += t.inserts + t.deletes
		}
	}
	return halves
}

// lockTargets locks the tables to change and those that their rows refer to, and returns their
// constraints. Without write, that makes nobody wait.
func (u *undo) lockTargets(ctx context.Context, write bool) (*constraints, error) {
	var locks []lock
	for _, t := range u.targets {
		locks = append(locks, lock{t.live.from(), againstDrops})
	}
	if err := u.live.lock(ctx, locks); err != nil {
		return nil, err
	}
	rules, err := readConstraints(ctx, u.live.session, u.changed)
	if err != nil || !write {
		return rules, err
	}

	locks = nil
	// If no live table changes before them, the definitions take their locks after their rows are loaded.
	if d := u.definitions; d != nil && len(u.targets)+len(d.altered) > 0 {
		if locks, err = d.locks(ctx, u.live); err != nil {
			return nil, err
		}
	}
	for _, t := range u.targets {
		locks = append(locks, lock{t.live.from(), toWrite})
	}
	for _, parent := range rules.parents() {
		locks = append(locks, lock{parent, againstWriters})
	}
	if err := u.live.lock(ctx, locks); err != nil {
		return nil, err
	}
	return rules, u.checkUnaltered(ctx, rules)
}

// checkUnaltered fails if a table to change is not as it was when its changes were staged and its constraints read.
func (u *undo) checkUnaltered(ctx context.Context, rules *constraints) error {
	now, err := readTables(ctx, u.live.session, liveOIDs(u.targets))
	if err != nil {
		return err
	}
	for _, t := range u.targets {
		current := now[t.live.OID]
		if current == nil || current.Name != t.live.Name || !reflect.DeepEqual(current.columns, t.live.columns) || !reflect.DeepEqual(current.uniques, t.live.uniques) {
			return fmt.Errorf("%s has been altered in the meantime, so nothing was changed; run this again", t.live.Name)
		}
	}
	again, err := readConstraints(ctx, u.live.session, u.changed)
	if err == nil && !reflect.DeepEqual(again.foreignKeys, rules.foreignKeys) {
		return errors.New("a foreign key has been altered in the meantime, so nothing was changed; run this again")
	}
	return err
}

// reviewDefinitions lists what is to be made again.
func (u *undo) reviewDefinitions(ctx context.Context) error {
	u.reviewUnlogged()
	if u.largeObjects > 0 {
		u.result.Actions = append(u.result.Actions, Action{Insert, "table", "pg_largeobject_metadata", u.largeObjects})
	}
	d := u.definitions
	if d == nil {
		return nil
	}
	rows := map[string]int64{}
	for _, table := range u.damage {
		rows[table.name] = table.droppedRows
	}
	for _, f := range u.fills {
		rows[f.name] = f.staged
		// Rows that the same transaction changed can be matched only once they are put back.
		if f.hasChangedRows() {
			continue
		}
		if err := f.review(ctx, u.live, u.result); err != nil {
			return err
		}
		rows[f.name] = f.matched
	}
	for _, t := range d.alteredTables() {
		for _, c := range d.lostColumnsOf(t) {
			u.result.Actions = append(u.result.Actions, Action{Create, "column", t.Name + "." + c.Name, rows[t.Name]})
		}
		u.result.notef("a column comes back as the last of its table, which cannot be read or written until the undo commits")
	}
	for _, o := range d.lost {
		if d.skipped[o.address] || o.Extension != "" && o.Type != "table" {
			continue
		}
		a := Action{Kind: Create, Type: o.Type, Name: o.Identity}
		switch o.Type {
		case "table":
			a.Rows = rows[o.Identity]
		case "materialized view":
			u.result.notef("%s is refreshed, so it has today's rows and not its old ones", o)
		}
		u.result.Actions = append(u.result.Actions, a)
	}
	for _, s := range d.restarted() {
		u.result.Actions = append(u.result.Actions, Action{Kind: Advance, Type: "sequence", Name: s.Name})
	}
	return nil
}

// reviewUnlogged lists the tables whose rows no archive has.
func (u *undo) reviewUnlogged() {
	for _, d := range u.damage {
		switch {
		case d.was().Unlogged && d.isWhollyAffected():
			u.result.addConflict(Conflict{Name: d.name, Reason: "it is unlogged, so the archive does not have its rows"})
		case d.was().Kind == materializedView && !d.isDropped():
			u.result.notef("the transaction also refreshed %s, which stays as it is", d.name)
		}
	}
}

// apply makes every change in the open transaction.
func (u *undo) apply(ctx context.Context) error {
	if err := u.live.try(ctx, anotherUndo, fmt.Sprint("SELECT pg_advisory_xact_lock(", undoLock, ")")); err != nil {
		return err
	}
	if done, err := u.isDoneMeanwhile(ctx, u.live); done || err != nil {
		return err
	}
	if slices.ContainsFunc(u.damage, func(d *damage) bool { return d.was().shard != nil }) {
		if err := u.live.useTwoPhases(ctx); err != nil {
			return err
		}
	}
	if err := u.review(ctx, true); err != nil {
		return err
	}
	if u.result.ConflictCount > 0 && !u.SkipConflicts {
		return u.result.conflictError()
	}
	if err := u.live.withoutTriggers(ctx, liveOIDs(u.changed), func() error { return u.changeRows(ctx) }); err != nil {
		return err
	}
	for _, f := range u.fills {
		if !f.hasChangedRows() {
			continue
		}
		if err := f.review(ctx, u.live, u.result); err != nil {
			return err
		}
	}
	if u.result.ConflictCount > 0 && !u.SkipConflicts {
		return u.result.conflictError()
	}
	if err := u.restoreDefinitions(ctx, u.live); err != nil {
		return err
	}
	if err := u.mark(ctx, u.live); err != nil || u.definitions == nil {
		return err
	}
	for _, s := range u.definitions.restarted() {
		if err := s.advance(ctx, u.live); err != nil {
			return err
		}
	}
	return nil
}

func (u *undo) changeRows(ctx context.Context) error {
	for _, t := range u.changed {
		err := u.live.attempt(ctx, t.live.Name, func() error { return t.apply(ctx, u.live) })
		if _, fatal := errors.AsType[*fatalError](err); fatal {
			return err
		} else if err != nil {
			return refusef("the rows of %s cannot be put back: %w", t.live.Name, err)
		}
	}
	return nil
}

// restoreDefinitions brings back the objects, large ones too.
func (u *undo) restoreDefinitions(ctx context.Context, l *live) error {
	if u.largeObjects > 0 {
		if err := u.home().restoreLargeObjects(ctx, l); err != nil {
			return err
		}
	}
	if u.definitions == nil {
		return nil
	}
	return u.rebuild(ctx, l)
}

// isDoneMeanwhile reports whether another undo of the same mistake has committed since this one began.
func (u *undo) isDoneMeanwhile(ctx context.Context, l *live) (done bool, err error) {
	if u.markers, err = readMarkers(ctx, l.session); err != nil {
		return false, err
	}
	m, done := u.markers.find(u.commits)
	if done {
		u.alreadyDone(m)
	}
	return done, nil
}

// mark records in the open transaction that the mistake is undone.
func (u *undo) mark(ctx context.Context, l *live) error {
	var windowStart time.Time
	if window := u.formation.Window(nil); len(window) > 0 {
		windowStart = window[0].From
	}
	return u.markers.mark(ctx, l.session, u.commits, windowStart)
}
