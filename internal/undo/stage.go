package undo

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// This file streams the changes from the copies to the live server. The rows are joined in
// the later copy, so none is ever in this process's memory for long.

// createStaging makes the temporary tables on the live server.
func (l *live) createStaging(ctx context.Context) error {
	return l.transact(ctx, true, func() error {
		return l.exec(ctx,
			"CREATE TEMP TABLE "+changesTable+" (n int8 GENERATED ALWAYS AS IDENTITY (CACHE 1000), target int4, was text[], became text[])",
			"CREATE TEMP TABLE "+conflictsTable+" (n int8, reason text, slots int4[])")
	})
}

// finishStaging lets the planner know what has been staged.
func (l *live) finishStaging(ctx context.Context, targets int) error {
	return l.transact(ctx, true, func() error {
		if targets > 1 {
			if err := l.exec(ctx, "CREATE INDEX ON "+changesTable+" (target)"); err != nil {
				return err
			}
		}
		return l.exec(ctx, "ANALYZE "+changesTable)
	})
}

// stage sends a query's images of a target's rows to the live server.
func (u *undo) stage(ctx context.Context, t *target, from *scratch, images string) (int64, error) {
	return pipe(ctx, from.session, fmt.Sprintf("SELECT %d, was, became FROM (%s) images", t.id, images), u.live.session, changesTable+" (target, was, became)")
}

// earlierRows is the SQL that follows FROM for the rows that the transaction removed or
// changed in a piece, as the table t of the earlier copy.
func (p piece) earlierRows(ctx context.Context) (string, error) {
	if p.became == nil || p.isRewritten() {
		return p.was.from() + " t", nil
	}
	return fmt.Sprintf("%s t WHERE t.ctid IN (SELECT tid FROM pg_temp.links WHERE file = %d)", p.was.from(), p.was.File), p.link(ctx)
}

// stageRows stages what the transaction did to the rows of one piece.
func (u *undo) stageRows(ctx context.Context, t *target, p piece) error {
	rows, err := p.earlierRows(ctx)
	if err == nil {
		err = p.link(ctx)
	}
	if err != nil {
		return err
	}
	image := imageOf(t.slots, func(s slot) string { return textOf("t." + s.then.Name) })
	// Not every kind of table has places for its rows, and a rewritten one needs none.
	place := "NULL::tid"
	later := p.became.from() + " t"
	if !p.isRewritten() {
		place = "t.ctid"
		later += " WHERE t.xmin IN (TABLE pg_temp.xids)"
	}
	made, err := queryValue[int64](ctx, p.after.session, "SELECT count(*) FROM "+later)
	if err != nil {
		return err
	}

	var removed int64
	if made == 0 {
		removed, err = u.stage(ctx, t, p.before, fmt.Sprintf("SELECT %s AS was, NULL::text[] AS became FROM %s", image, rows))
	} else {
		removed, err = pipe(ctx, p.before.session, fmt.Sprintf("SELECT %s, %s FROM %s", place, image, rows), p.after.session, "pg_temp.earlier")
	}
	if err != nil {
		return err
	}
	written := p.files[p.was.File]
	if !p.isRewritten() && made-removed != written.inserted-written.deleted {
		return refusef("the WAL has %d rows inserted into %s and %d deleted, but the copies have %d new versions and %d old ones", written.inserted, p.was.Name, written.deleted, made, removed)
	}
	if made == 0 {
		return nil
	}
	if err := p.after.exec(ctx, "ANALYZE pg_temp.earlier"); err != nil {
		return err
	}
	onlyUpdates := !p.isRewritten() && written.inserted == 0 && written.deleted == 0
	if _, err := u.stage(ctx, t, p.after, t.pairsQuery(fmt.Sprintf("SELECT %s AS tid, %s AS image FROM %s", place, image, later), p, onlyUpdates)); err != nil {
		return err
	}
	return p.after.exec(ctx, "TRUNCATE pg_temp.earlier")
}

// pairsQuery is the SQL that pairs the old versions of a piece's rows with the new ones. The
// WAL links those of an update. A row that was deleted and inserted again is paired by its key.
func (t *target) pairsQuery(laterRows string, p piece, onlyUpdates bool) string {
	pairs := fmt.Sprintf(`SELECT e.image AS was, l.image AS became FROM pg_temp.earlier e
		LEFT JOIN pg_temp.links k ON k.file = %d AND k.tid = e.tid FULL JOIN (%s) l ON l.tid = k.next`, p.was.File, laterRows)
	if !onlyUpdates {
		single := func(image, other string) string {
			key := imageOf(t.keySlots(), func(s slot) string { return fmt.Sprintf("%s[%d]", image, s.place) })
			return fmt.Sprintf(`(SELECT %s, %s COLLATE "C" AS key, row_number() OVER (PARTITION BY %[2]s COLLATE "C") AS nth FROM linked WHERE %[3]s IS NULL)`, image, key, other)
		}
		pairs = fmt.Sprintf("WITH linked AS MATERIALIZED (%s) SELECT was, became FROM linked WHERE %s UNION ALL SELECT was, became FROM %s e FULL JOIN %s l USING (key, nth)",
			pairs, toUpdate, single("was", "became"), single("became", "was"))
	}
	return fmt.Sprintf("SELECT %s AS was, %s AS became FROM (%s OFFSET 0) pairs WHERE was IS DISTINCT FROM became", t.masked("was"), t.masked("became"), pairs)
}

// masked is the SQL for an image without the values that an update left as they were.
func (t *target) masked(image string) string {
	if t.key == nil {
		return image
	}
	return fmt.Sprintf("CASE WHEN %s THEN %s ELSE %s END", toUpdate, imageOf(t.slots, func(s slot) string {
		if slices.Contains(t.key.Expressions, s.Name) {
			return fmt.Sprintf("%s[%d]", image, s.place)
		}
		return fmt.Sprintf("CASE WHEN %s THEN %s[%d] END", s.differs(), image, s.place)
	}), image)
}

// checkTypes refuses a column whose type has changed since, unless every staged value reads
// the same in the new type.
func (u *undo) checkTypes(ctx context.Context, t *target) error {
	for _, s := range t.slots {
		if s.Type == s.then.Type {
			if t.mayBeConverted(s) {
				u.result.notef("column %s of %s has been altered and the table rewritten since; its old values come back as they were written, whatever a USING clause did to the others", s.Name, t.live.Name)
			}
			continue
		}
		var checks []string
		for _, image := range []string{"was", "became"} {
			checks = append(checks, fmt.Sprintf("%s IS DISTINCT FROM %s[%d]", textOf(s.value(image)), image, s.place))
		}
		counts, err := queryRow[struct{ Used, Changed int64 }](ctx, u.live.session, fmt.Sprintf("SELECT count(was[%d]), count(*) FILTER (WHERE %s) FROM %s WHERE target = %d",
			s.place, strings.Join(checks, " OR "), changesTable, t.id))
		what := fmt.Sprintf("column %s of %s was %s and is %s now", s.Name, t.live.Name, s.then.Type, s.Type)
		switch {
		case err != nil && ctx.Err() == nil:
			return refusef("%s, which does not take its old values (%w)", what, err)
		case err != nil:
			return err
		case counts.Changed > 0:
			return refusef("%s, in which its old values would not be the same", what)
		case counts.Used > 0:
			u.result.notef("%s; its old values come back as they were written, whatever a USING clause did to the others", what)
		}
	}
	return nil
}
