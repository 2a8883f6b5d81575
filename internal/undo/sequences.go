package undo

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// sequence is one that the transaction dropped or restarted, as it was before. Its value is the
// one in the WAL, which may be a little past the last that was given out.
type sequence struct {
	OID                 wal.OID
	Name                string
	Increment, Min, Max int64
	// Table and Column are its owner, if it has one. Identity is set if it is that column's.
	Table    wal.OID
	Column   int16
	Identity bool

	last      int64
	called    bool
	restarted bool
}

const sequencesQuery = `SELECT seqrelid, seqrelid::regclass::text, seqincrement, seqmin, seqmax, coalesce(refobjid, 0), coalesce(refobjsubid, 0)::int2, coalesce(deptype = 'i', false)
	FROM pg_sequence LEFT JOIN pg_depend ON (classid, objid, refclassid) = ('pg_class'::regclass::oid, seqrelid, 'pg_class'::regclass::oid) AND deptype IN ('a', 'i')
	WHERE seqrelid = ANY ($1) ORDER BY 2`

// readSequences returns the sequences that a part dropped or restarted.
func (c *copies) readSequences(ctx context.Context) ([]sequence, error) {
	var oids []wal.OID
	for oid, t := range c.before.tables {
		if t.Kind == sequenceKind && (c.after == nil || c.after.tables[oid] == nil || c.after.tables[oid].File != t.File) {
			oids = append(oids, oid)
		}
	}
	sequences, err := query[sequence](ctx, c.before.session, sequencesQuery, oids)
	for i := range sequences {
		s := &sequences[i]
		s.restarted = c.after != nil && c.after.tables[s.OID] != nil
		if err == nil {
			err = c.before.conn.QueryRow(ctx, "SELECT last_value, is_called FROM "+s.Name).Scan(&s.last, &s.called)
		}
	}
	return sequences, err
}

func (d *definitions) sequenceOf(oid wal.OID) sequence {
	s, _ := first(d.sequences, func(s sequence) bool { return s.OID == oid })
	return s
}

// isIdentityOf reports whether the sequence was lost with an identity column of one of some tables.
func (s sequence) isIdentityOf(tables map[wal.OID]*table) bool {
	return s.Identity && !s.restarted && tables[s.Table] != nil
}

// standIn names the temporary sequence that numbers the newer rows of such a column. It can
// become an identity only once they all have values.
func (s sequence) standIn() string { return fmt.Sprint("pg_temp.tidemark_sequence_", s.OID) }

func (s sequence) createStandIn() []string {
	return []string{
		fmt.Sprintf("CREATE TEMP SEQUENCE %s INCREMENT %d MINVALUE %d MAXVALUE %d", s.standIn(), s.Increment, s.Min, s.Max),
		fmt.Sprintf("SELECT setval('%s', '%d', %t)", s.standIn(), s.last, s.called),
	}
}

// setValue returns the statement that gives a sequence which has just been made its value.
func (s sequence) setValue(altered map[wal.OID]*table) string {
	if s.isIdentityOf(altered) {
		return fmt.Sprintf("SELECT setval(%s, last_value, is_called) FROM %s", pg.QuoteLiteral(s.Name), s.standIn())
	}
	return fmt.Sprintf("SELECT setval(%s, '%d', %t)", pg.QuoteLiteral(s.Name), s.last, s.called)
}

// restarted returns the sequences that the transaction set back.
func (d *definitions) restarted() []sequence {
	return slices.DeleteFunc(slices.Clone(d.sequences), func(s sequence) bool { return !s.restarted })
}

// advance moves a live sequence on to where it was, unless it is past that.
func (s sequence) advance(ctx context.Context, l *live) error {
	now, err := queryRow[struct {
		Name      string
		Increment int64
	}](ctx, l.session, "SELECT seqrelid::regclass::text, seqincrement FROM pg_sequence WHERE seqrelid = coalesce((SELECT oid FROM pg_class WHERE oid = $1), to_regclass($2))", s.OID, s.Name)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	} else if err != nil {
		return err
	}
	var statements []string
	// ALTER gives the sequence a new file, and so makes setval part of the transaction. Citus does not allow it.
	if !l.hasCitus {
		statements = append(statements, fmt.Sprintf("ALTER SEQUENCE %s INCREMENT %d", now.Name, now.Increment))
	}
	statements = append(statements, fmt.Sprintf(`SELECT setval(%s, '%[2]d', %[3]t) FROM %[4]s
		WHERE sign(%[5]d) * ('%[2]d'::numeric - last_value + (%[3]t::int - is_called::int) * '%[5]d'::numeric) > 0`, pg.QuoteLiteral(now.Name), s.last, s.called, now.Name, now.Increment))
	return l.try(ctx, "sequence "+now.Name, statements...)
}
