package citus

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file moves a node's sequences past the values that other nodes have stored.
// The plan has those values from the node's own WAL. Where that WAL ends too soon, they
// are read from the other nodes' rows.

const (
	// groupShift is where a node's group is in the values of a bigint sequence.
	groupShift = 48
	// smallShard is the size up to which a shard is read whole, for want of an index.
	smallShard = "64MB"
)

// Used is the range of a column's values that one group's sequence can have given out.
type Used struct {
	// Sequence is the sequence's name in hex, since it may not be UTF-8.
	Sequence string     `json:"sequence"`
	Group    repo.Group `json:"group"`
	Low      int64      `json:"low"`
	High     int64      `json:"high"`
}

// sequenceColumnsQuery lists the columns of the local shards that a sequence fills, as a
// default or as an identity, and whether their extremes are cheap to find.
var sequenceColumnsQuery = fmt.Sprintf(`SELECT DISTINCT %s AS shard, %s AS "table", %s AS "column", %s AS sequence, `+
	`pg_relation_size(s.oid) <= pg_size_bytes('%s') OR EXISTS (SELECT FROM pg_index i WHERE i.indrelid = s.oid AND i.indkey[0] = own.attnum AND i.indpred IS NULL) AS cheap `+
	`FROM (%s) s JOIN pg_class c ON c.oid = s.oid AND c.relkind = 'r' AND c.relam = (SELECT oid FROM pg_am WHERE amname = 'heap') `+
	`JOIN (SELECT adrelid AS shell, adnum AS attnum, refobjid AS sequence FROM pg_attrdef JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid `+
	`UNION SELECT refobjid, refobjsubid, objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'i') d ON d.shell IN (s.shell, pg_partition_root(s.shell)) `+
	`JOIN pg_sequence q ON q.seqrelid = d.sequence JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.shell, d.attnum) `+
	`JOIN pg_attribute own ON (own.attrelid, own.attname) = (s.oid, a.attname) WHERE a.atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)`,
	pg.Hex("s.oid::regclass"), pg.Hex("d.shell::regclass"), pg.Hex("quote_ident(a.attname)"), pg.Hex("d.sequence::regclass"), smallShard, shardsQuery)

// InspectRows finds the values in the node's shards. It returns notes on the tables
// that would take too long to read.
func (s *State) InspectRows(run Runner) (notes []string, err error) {
	out, err := run(pg.Ask(sequenceColumnsQuery))
	if err != nil {
		return nil, err
	}
	columns, err := pg.Answer[struct {
		Shard, Table, Column pg.Bytes
		Sequence             string
		Cheap                bool
	}](out, 0)
	if err != nil {
		return nil, err
	}
	groups := []string{"0"}
	for _, m := range s.Members {
		groups = append(groups, fmt.Sprint(m.Group))
	}

	var queries []string
	for _, c := range columns {
		if !c.Cheap {
			note := fmt.Sprintf("a node's WAL ends before the others stop, so the sequence of %s in database %s may be behind its rows; compare it with max(%s) before inserting",
				human.Printable(string(c.Table)), s.Database, human.Printable(string(c.Column)))
			if !slices.Contains(notes, note) {
				notes = append(notes, note)
			}
			continue
		}
		// A statement for single-user mode must be one line, so such a name cannot be used.
		if strings.ContainsAny(string(c.Shard+c.Column), "\n\r") {
			continue
		}
		queries = append(queries, pg.Ask(fmt.Sprintf(`SELECT '%[1]s' AS sequence, g AS "group", low, high FROM (SELECT DISTINCT unnest(ARRAY[%[2]s]::int8[])) groups (g), `+
			`LATERAL (SELECT min(%[3]s) AS low, max(%[3]s) AS high FROM ONLY %[4]s WHERE %[3]s >= CASE g WHEN 0 THEN -9223372036854775807 ELSE g << %[5]d END AND %[3]s < (g + 1) << %[5]d) r WHERE low IS NOT NULL`,
			c.Sequence, strings.Join(groups, ", "), c.Column, c.Shard, groupShift)))
	}
	if len(queries) == 0 {
		return notes, nil
	}
	if out, err = run(queries...); err != nil {
		return nil, err
	}
	s.Used, err = pg.Answers[Used](out)
	return notes, err
}

// MoveSequences returns the query that advances the database's sequences, and whose result is
// the names of those that it advanced. It is empty if there is nothing to do.
func (s State) MoveSequences(planned []plan.Sequence, addresses Addresses) string {
	var rows []string
	for _, q := range planned {
		rows = append(rows, fmt.Sprintf("((SELECT pg_filenode_relation(%d, %d) FROM pg_database WHERE oid = %d AND datname = current_database()), '%d'::int8, '%d'::int8)",
			q.Tablespace, q.File, q.Database, q.Low, q.High))
	}
	for _, p := range addresses {
		if p.State == nil || p.Database != s.Database {
			continue
		}
		for _, u := range p.State.Used {
			if u.Group == s.Group {
				rows = append(rows, fmt.Sprintf("(to_regclass(convert_from(decode(%s, 'hex'), getdatabaseencoding())), '%d'::int8, '%d'::int8)", pg.QuoteLiteral(u.Sequence), u.Low, u.High))
			}
		}
	}
	if len(rows) == 0 {
		return ""
	}
	return pg.Ask(fmt.Sprintf(`SELECT %s AS name, setval(seqrelid, goal) FROM (SELECT seqrelid, seqincrement, seqstart, `+
		`CASE WHEN seqincrement > 0 THEN max(high) FILTER (WHERE high BETWEEN seqmin AND seqmax) ELSE min(low) FILTER (WHERE low BETWEEN seqmin AND seqmax) END AS goal `+
		`FROM (VALUES %s) v (sequence, low, high) JOIN pg_sequence ON seqrelid = sequence GROUP BY seqrelid, seqincrement, seqstart) g `+
		`WHERE sign(seqincrement) * (goal::numeric - coalesce(pg_sequence_last_value(seqrelid), seqstart::numeric - seqincrement)) > 0`,
		pg.Hex("seqrelid::regclass"), strings.Join(rows, ", ")))
}
