package undo

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file matches a damaged table with the live one, and has the SQL that both the
// search for conflicts and the changes are built from.
//
// The changes wait on the live server in a temporary table. Each has two images of a row:
// "was" from before the transaction and "became" from after it. One is null for a row that
// was inserted or deleted. An image is an array with the text of each of the target's slots.
// With a key, an update has nulls for the other columns that it did not change.

const changesTable = "pg_temp.tidemark_changes"

// target is a live table whose rows are to be changed.
type target struct {
	*damage
	// id marks its rows in changesTable.
	id   int
	live *table
	// slots are the columns that the table had then and still has. added are the live table's others.
	slots []slot
	added []column
	// key tells the rows apart. If it is nil, their whole values do.
	key *unique

	// inserts, updates and deletes count what is to be done to the live table.
	inserts, updates, deletes int64
}

// slot is a live column with its place in an image.
type slot struct {
	column
	// place counts from 1.
	place int
	// then is the column in the copies.
	then column
	// updated is set if any update changes it.
	updated bool
}

// newTarget finds a damaged table on the live server: under another name if it was renamed,
// and by its name if it was made again. It returns nil if the table is gone.
func (u *undo) newTarget(ctx context.Context, d *damage, id int) (*target, error) {
	sql := "SELECT coalesce((SELECT oid FROM pg_class WHERE oid = $1), to_regclass($2), 0)"
	var same any = d.oid
	if s := d.was().shard; s != nil {
		sql = "SELECT coalesce((SELECT logicalrelid::oid FROM pg_dist_shard WHERE shardid = $1), to_regclass($2), 0)"
		same = s.ID
	}
	oid, err := queryValue[wal.OID](ctx, u.live.session, sql, same, d.name)
	if err != nil {
		return nil, err
	}
	tables, err := readTables(ctx, u.live.session, []wal.OID{oid})
	if err != nil || tables[oid] == nil {
		return nil, err
	}
	t := &target{damage: d, id: id, live: tables[oid]}
	switch {
	case t.live.Kind != plainTable && t.live.Kind != partitionedTable:
		return nil, nil
	case t.live.Kind == partitionedTable:
		return nil, refusef("%s has been made again as a partitioned table", d.name)
	case d.oid != 0 && oid != d.oid:
		u.result.notef("%s has been dropped and made again since; the table that has its name now is taken for it", d.name)
	}
	if err := t.matchColumns(u.result); err != nil {
		return nil, err
	}
	t.chooseKey()
	return t, nil
}

// matchColumns fills in the slots. A column keeps its number through a change of name, but
// only within the same table.
func (t *target) matchColumns(result *Result) error {
	byNumber := t.live.OID == t.oid
	var gone []string
	for _, then := range t.was().columns {
		if _, survived := t.became().numbered(then.Number); !survived {
			continue
		}
		now, ok := t.live.numbered(then.Number)
		if !ok || !byNumber {
			now, ok = t.live.column(then.Name)
			// A column that was there already and has been given the name is not the same one.
			if _, older := t.became().numbered(now.Number); byNumber && older {
				ok = false
			}
		}
		if ok {
			t.slots = append(t.slots, slot{column: now, place: len(t.slots) + 1, then: then})
		} else {
			gone = append(gone, then.Name)
		}
	}
	for _, c := range t.live.columns {
		if _, known := t.slot(c.Name); !known {
			t.added = append(t.added, c)
		}
	}
	switch {
	case len(gone) > 0 && len(t.added) > 0 && !byNumber:
		return refusef("%s has lost the columns %s since and gained others, which may be the same under new names", t.name, human.FirstFew(gone))
	case len(gone) > 0:
		result.notef("%s no longer has the columns %s, so their values do not come back", t.name, human.FirstFew(gone))
	}
	return nil
}

// chooseKey takes the first of the live table's keys that told the rows apart then too.
func (t *target) chooseKey() {
	for i, candidate := range t.live.uniques {
		var then []string
		for _, name := range candidate.Expressions {
			if s, ok := t.slot(name); ok {
				then = append(then, s.then.Name)
			}
		}
		isWithin := func(old unique) bool {
			return old.IsKey && !slices.ContainsFunc(old.Expressions, func(name string) bool { return !slices.Contains(then, name) })
		}
		if candidate.IsKey && len(then) == len(candidate.Expressions) && slices.ContainsFunc(t.was().uniques, isWithin) {
			t.key = &t.live.uniques[i]
			return
		}
	}
}

// slot returns the slot of a live column.
func (t *target) slot(name string) (slot, bool) {
	return first(t.slots, func(s slot) bool { return s.Name == name })
}

// keySlots returns the slots that identify a row.
func (t *target) keySlots() []slot {
	if t.key == nil {
		return t.slots
	}
	var slots []slot
	for _, name := range t.key.Expressions {
		s, _ := t.slot(name)
		slots = append(slots, s)
	}
	return slots
}

// textOf is the SQL for a value as its type's output function writes it. A cast may write it
// otherwise, and IS NULL holds for a row of nulls.
func textOf(value string) string {
	return fmt.Sprintf(`(CASE WHEN num_nulls(%[1]s) = 0 THEN concat(%[1]s) END COLLATE "C")`, value)
}

// imageOf is the SQL for an image, from the text of each item.
func imageOf[T any](items []T, text func(T) string) string {
	return "ARRAY[" + join(items, ", ", func(_ int, item T) string { return text(item) }) + "]::text[]"
}

// liveImage is the SQL for the image of the live row l.
func (t *target) liveImage() string {
	return imageOf(t.slots, func(s slot) string { return textOf("l." + s.Name) })
}

// value is the SQL for the slot's value in an image. A null is not cast, since a domain may forbid it.
func (s slot) value(image string) string {
	return fmt.Sprintf("CASE WHEN %[1]s[%[2]d] IS NOT NULL THEN %[1]s[%[2]d]::%[3]s END", image, s.place, s.Type)
}

// differs is the SQL for whether a change is to the slot.
func (s slot) differs() string {
	return fmt.Sprintf("was[%[1]d] IS DISTINCT FROM became[%[1]d]", s.place)
}

// The conditions for the kinds of change, named for what the undo does.
const (
	toInsert = "became IS NULL"
	toDelete = "was IS NULL"
	toUpdate = "was IS NOT NULL AND became IS NOT NULL"
	toMatch  = "became IS NOT NULL"
)

// changes is the SQL for the target's changes that meet a condition, as the table c with some
// more columns. With a key, k0 and so on are that of the live row.
func (t *target) changes(condition string, more ...string) string {
	columns := "n"
	if t.key != nil {
		columns += ", " + join(t.keySlots(), ", ", func(i int, s slot) string { return fmt.Sprintf("%s AS k%d", s.value("became"), i) })
	}
	for _, column := range more {
		columns += ", " + column
	}
	// OFFSET keeps the casts from being tried on other targets' rows.
	return fmt.Sprintf("(SELECT %s FROM %s WHERE target = %d AND (%s) OFFSET 0) c", columns, changesTable, t.id, condition)
}

// sameKey is the SQL for whether the live row l has the key of the change c.
func (t *target) sameKey() string {
	return join(t.keySlots(), " AND ", func(i int, s slot) string { return fmt.Sprintf("l.%s %s c.k%d", s.Name, t.key.Operators[i], i) })
}

// restored returns columns for changes, and the SQL for the value that each of some slots
// has in the live row l once the change c is undone.
func restored(slots []slot) (more, values []string) {
	for _, s := range slots {
		more = append(more, fmt.Sprintf("%s AS f%d, %s AS v%[2]d", s.differs(), s.place, s.value("was")))
		values = append(values, fmt.Sprintf("CASE WHEN c.f%[1]d THEN c.v%[1]d ELSE l.%[2]s END", s.place, s.Name))
	}
	return more, values
}

// count finds out how many changes of each kind the target has, and which slots they update.
func (t *target) count(ctx context.Context, s *session) error {
	counts, err := queryRow[struct {
		Inserts, Updates, Deletes int64
		Updated                   []bool
	}](ctx, s, fmt.Sprintf("SELECT count(*) FILTER (WHERE %s), count(*) FILTER (WHERE %s), count(*) FILTER (WHERE %s), ARRAY[%s]::bool[] FROM %s WHERE target = %d",
		toInsert, toUpdate, toDelete,
		join(t.slots, ", ", func(_ int, s slot) string {
			return fmt.Sprintf("coalesce(bool_or(%s) FILTER (WHERE %s), false)", s.differs(), toUpdate)
		}),
		changesTable, t.id))
	t.inserts = counts.Inserts
	t.updates = counts.Updates
	t.deletes = counts.Deletes
	for i, updated := range counts.Updated {
		t.slots[i].updated = updated
	}
	return err
}
